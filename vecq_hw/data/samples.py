"""Labelled samples, kept as stored and converted one batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vecq_hw.data.images import ImageFiles
from vecq_hw.errors import VecQError


@dataclass(frozen=True, eq=False)
class Samples:
    """Inputs and their targets, one row each.

    Args:
        inputs: Those of type uint8 are pixels, and a batch holds them as float32 in [0, 1]. Other
            integers are token numbers and come as int64; floats come as float32.
        labels: Class numbers, or the targets of a regression.

    Raises:
        VecQError: If there are no inputs, or not one label for each.

    Example:
        >>> train, held_out = Samples(np.zeros((10, 4)), np.arange(10) % 2).split(3)
        >>> len(train), len(held_out), train.shape
        (7, 3, (4,))
    """

    inputs: np.ndarray | ImageFiles
    labels: np.ndarray

    def __post_init__(self) -> None:
        if len(self.inputs) != len(self.labels) or not len(self.labels):
            raise VecQError(
                f"There are {len(self.inputs)} inputs and {len(self.labels)} labels. "
                "Give at least one input, and one label for each."
            )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one input."""
        return tuple(self.inputs.shape[1:])

    def batch(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and labels of `rows`, as a model and a loss take them."""
        x = np.asarray(self.inputs[rows])
        return scale_pixels(x) if x.dtype == np.uint8 else _widen(x), _widen(self.labels[rows])

    def batches(self, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self.batch(slice(start, start + size)) for start in range(0, len(self), size))

    def split(self, count: int, seed: int = 0) -> tuple[Samples, Samples]:
        """All but `count` samples drawn at random, and those `count`."""
        if not 0 < count < len(self):
            raise VecQError(f"Cannot hold out {count} of {len(self)} samples. Give more samples.")
        order = np.random.default_rng(seed).permutation(len(self))
        return self.take(np.sort(order[count:])), self.take(np.sort(order[:count]))

    def take(self, rows: np.ndarray | slice) -> Samples:
        inputs = (
            self.inputs.take(rows) if isinstance(self.inputs, ImageFiles) else self.inputs[rows]
        )
        return Samples(inputs, self.labels[rows])


def scale_pixels(pixels: np.ndarray) -> np.ndarray:
    return np.divide(pixels, 255, dtype=np.float32)


def _widen(values: np.ndarray) -> np.ndarray:
    return np.array(values, np.float32 if values.dtype.kind == "f" else np.int64)
