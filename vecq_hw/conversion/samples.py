"""Takes as many of a user's samples as memory allows, in batches of a good size."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import nn

from vecq_hw.quant.batches import Batch, EvenSample, first_sample, joined
from vecq_hw.quant.running import evaluating, output_tensors, run_example

#: The values of one layer's output that are held, for all samples and for one batch.
_ALL_VALUES = 2**27
_BATCH_VALUES = 2**21
_MOST_SAMPLES = 1024
#: Small samples, such as the rows of a table, come in larger numbers.
_SMALL_VALUES = 2**22
_LEAST_SAMPLES = 8
_HELD_OUT = 8


class Split(NamedTuple):
    fitting: list[Batch]
    #: An eighth of the samples, to judge the result on. Of very few samples, none.
    held_out: list[Batch]


class ValueCounts(NamedTuple):
    """How many values a model makes for one sample: in its largest layer, and in all."""

    largest: int
    total: int

    @classmethod
    def of(cls, model: nn.Module, batch: Batch) -> ValueCounts:
        row = first_sample(batch)
        sizes = [x.numel() for x in row]

        def note(module: nn.Module, args: Any, result: Any) -> None:
            sizes.extend(x.numel() for x in output_tensors(result).values())

        with contextlib.ExitStack() as stack, evaluating(model):
            for module in model.modules():
                if hasattr(module, "weight") or hasattr(module, "hidden_size"):
                    stack.enter_context(module.register_forward_hook(note))
            run_example(model, row)
        return cls(max(1, *sizes), max(1, sum(sizes)))

    @property
    def samples(self) -> int:
        wanted = max(_MOST_SAMPLES, _SMALL_VALUES // self.total)
        return max(_LEAST_SAMPLES, min(wanted, 2**13, _ALL_VALUES // self.largest))

    def batches(self, rows: list[Batch], least: int = 4) -> list[Batch]:
        """At least `least` of them, if there are enough rows."""
        return joined(rows, max(1, min(_BATCH_VALUES // self.largest, len(rows) // least)))


def split_samples(model: nn.Module, batches: Iterable[Batch]) -> Split:
    """Reads all of `batches`, and keeps an evenly spread part."""
    batches = iter(batches)
    first = next(batches)
    footprint = ValueCounts.of(model, first)
    sample = EvenSample(footprint.samples)
    for batch in itertools.chain([first], batches):
        sample.add(batch)
    rows = sample.rows()
    if len(rows) < 2 * _HELD_OUT:
        return Split(footprint.batches(rows), [])
    # The place among each eight moves on, since data often repeats its classes in turn.
    held = [(i + i // _HELD_OUT) % _HELD_OUT == 0 for i in range(len(rows))]
    parts = (
        [row for row, out in zip(rows, held, strict=True) if out == side] for side in (False, True)
    )
    return Split(*map(footprint.batches, parts))
