"""Reads users' batches, and keeps an evenly spread part of them."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vecq_hw.errors import VecQError
from vecq_hw.quant.running import as_inputs, run_example, unwrapped

#: One tensor for each input of a model, each with the batch axis first.
Batch = tuple[Tensor, ...]

_ROWS = 64


def input_count(model: nn.Module) -> int:
    model = unwrapped(model)
    parameters = inspect.signature(model.forward).parameters.values()
    required = sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)
    return getattr(model, "input_count", max(1, required))


def read_batches(model: nn.Module, batches: Any) -> Iterator[Batch]:
    """The inputs in `batches`: an iterable of inputs or of (input, ..., label), or one array.

    For a model of several inputs, a tuple with one array for each is a single batch.
    """
    count = input_count(model)
    arrays = (batches,) if isinstance(batches, Tensor | np.ndarray) else ()
    if count > 1 and isinstance(batches, tuple | list) and all(map(_is_array, batches)):
        arrays = tuple(batches[:count])
    if arrays:
        pieces = max(1, len(arrays[0]) // _ROWS)
        batches = zip(*(torch.as_tensor(x).tensor_split(pieces) for x in arrays), strict=True)
    elif not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise VecQError(
            f"Data must be an array of samples, a list of batches or a DataLoader, "
            f"not {type(batches).__name__}."
        )
    rows = 0
    for batch in batches:
        inputs = as_inputs(model, batch[:count] if isinstance(batch, tuple | list) else batch)
        if any(not x.is_meta and not x.isfinite().all() for x in inputs):
            raise VecQError("A batch of data holds NaN or infinity. Remove those samples.")
        if inputs[0].numel():
            rows += len(inputs[0])
            yield inputs
    if not rows:
        raise VecQError("There is no data to measure on. Pass at least one batch of inputs.")


def run_batches(model: nn.Module, batches: Any) -> None:
    for inputs in read_batches(model, batches):
        run_example(unwrapped(model), inputs)


def _is_array(x: object) -> bool:
    return isinstance(x, Tensor | np.ndarray)


class EvenSample:
    """At most `limit` samples, spread evenly over all that were added, as data is often sorted."""

    def __init__(self, limit: int) -> None:
        self.limit, self.seen = limit, 0
        self._stride = 1
        self._rows: list[Batch] = []

    def add(self, batch: Batch) -> None:
        for row in range(-self.seen % self._stride, len(batch[0])):
            if (self.seen + row) % self._stride == 0:
                self._rows.append(tuple(_row(x, row, len(batch[0])) for x in batch))
                if len(self._rows) == 2 * self.limit:
                    self._rows, self._stride = self._rows[::2], 2 * self._stride
        self.seen += len(batch[0])

    def passing(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self.add(batch)
            yield batch

    def rows(self) -> list[Batch]:
        """Each sample as a batch of one."""
        count = min(self.limit, len(self._rows))
        return [self._rows[i * len(self._rows) // count] for i in range(count)]


def first_sample(batch: Batch) -> Batch:
    return tuple(_row(x, 0, len(batch[0])) for x in batch)


def _row(x: Tensor, row: int, count: int) -> Tensor:
    """An input with no batch axis, such as a mask, goes with every sample."""
    return x[row : row + 1].clone() if x.dim() and len(x) == count else x


def joined(rows: list[Batch], size: int) -> list[Batch]:
    """Batches of up to `size` of `rows`. Samples of different shapes stay apart."""
    alike: dict[tuple[torch.Size, ...], list[Batch]] = {}
    for row in rows:
        alike.setdefault(tuple(x.shape for x in row), []).append(row)
    return [
        tuple(
            torch.cat(parts) if parts[0].shape[:1] == (1,) else parts[0]
            for parts in zip(*group[start :: -(-len(group) // size)], strict=True)
        )
        for group in alike.values()
        for start in range(-(-len(group) // size))
    ]
