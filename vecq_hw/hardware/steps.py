"""In which of its steps a stage reads and writes. No stage's pattern depends on the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw.ir import Array

#: A mask over steps, their numbers, or a slice of them.
Selection = Array | slice
EVERY = slice(None)


@dataclass(frozen=True)
class Steps:
    """`at` numbers the steps that touch a stream; the selections pick each stream's from it."""

    at: Array
    reads: tuple[Selection, ...]
    writes: tuple[Selection, ...]

    @classmethod
    def dense(
        cls, cycles: int, reads: tuple[Selection, ...], writes: tuple[Selection, ...]
    ) -> Steps:
        """The selections pick from all steps of a frame."""
        return cls(np.arange(cycles), reads, writes)

    @classmethod
    def repeated(cls, cycles: int, beats: int, reads: Array, writes: Array) -> Steps:
        """A frame that repeats one pattern of reading and writing steps, until `beats` are read."""
        count = beats // len(reads)
        at = np.union1d(reads, writes)
        starts = np.arange(count) * (cycles // count)
        read, write = (np.tile(np.isin(at, steps), count) for steps in (reads, writes))
        return cls(np.add.outer(starts, at).ravel(), (read,), (write,))
