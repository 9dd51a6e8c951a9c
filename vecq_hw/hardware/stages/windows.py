"""Stages that work across pixels: line buffers and pools."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.ir import Array


@dataclass(eq=False)
class LineBuffer(Stage):
    """A ring of `rows` input rows. It loads for the next output row while it emits this one."""

    #: Height and width, before and after. An image of one row is turned into one column.
    size: tuple[int, int]
    out_size: tuple[int, int]

    @property
    def pixel_beats(self) -> int:
        return self.inputs[0].beats // math.prod(self.size)

    @property
    def rows(self) -> int:
        raise NotImplementedError

    @property
    def rows_needed(self) -> Array:
        """For each output row, how many input rows must have been loaded."""
        raise NotImplementedError

    @property
    def row_steps(self) -> int:
        """The steps that emit one output row."""
        return self.outputs[0].beats // self.out_size[0]

    @cached_property
    def phases(self) -> tuple[Array, Array]:
        """The beats loaded and the steps emitted in each phase. The first phase only loads."""
        loads = np.diff(self.rows_needed, prepend=0, append=self.size[0])
        emits = np.full(len(loads), self.row_steps)
        emits[0] = 0
        return loads * self.size[1] * self.pixel_beats, emits

    @property
    def cycles(self) -> int:
        return int(np.maximum(np.maximum(*self.phases), 1).sum())

    @property
    def memory_bits(self) -> int:
        return self.rows * self.size[1] * self.pixel_beats * self.inputs[0].width


@dataclass(eq=False)
class Window(LineBuffer):
    """For each output pixel, group, kernel row and kernel column: that group's beats."""

    window: ir.Window
    groups: int

    @property
    def rows(self) -> int:
        return min(self.size[0], self.window.span[0] + self.window.stride[0])

    @property
    def rows_needed(self) -> Array:
        first = np.arange(self.out_size[0]) * self.window.stride[0] - self.window.padding[0]
        return np.clip(first + self.window.span[0], 0, self.size[0])

    @property
    def pipeline_cycles(self) -> int:
        return 4


@dataclass(eq=False)
class Resample(LineBuffer):
    """One step for each pair of taps of each output beat. Without `row_taps`, rows map 1:1."""

    row_taps: ir.Taps | None
    column_taps: ir.Taps
    fill: int

    @property
    def taps(self) -> int:
        return math.prod(t.index.shape[1] for t in (self.row_taps, self.column_taps) if t)

    @property
    def rows(self) -> int:
        if self.row_taps is None:
            return min(self.size[0], 2)
        used = np.where(self.row_taps.weight > 0, self.row_taps.index, self.size[0])
        oldest = np.minimum.accumulate(used.min(axis=1)[::-1])[::-1]
        return int((np.append(self.rows_needed[1:], self.size[0]) - oldest).max())

    @property
    def rows_needed(self) -> Array:
        if self.row_taps is None:
            return np.arange(self.size[0]) + 1
        used = np.where(self.row_taps.weight > 0, self.row_taps.index + 1, 0)
        return np.maximum.accumulate(used.max(axis=1))

    @property
    def row_steps(self) -> int:
        return super().row_steps * self.taps

    @property
    def pipeline_cycles(self) -> int:
        return 10


@dataclass(eq=False)
class Pool(Stage):
    """Reduces windows that do not overlap as their beats arrive, and drops the pixels between.

    Overlapping or padded windows come from a Window stage, as an image with one in each row.
    """

    reduction: Literal["max", "sum"]
    size: tuple[int, int]
    kernel: tuple[int, int]
    stride: tuple[int, int]

    @property
    def pixel_beats(self) -> int:
        return self.inputs[0].beats // math.prod(self.size)

    @property
    def out_size(self) -> tuple[int, int]:
        rows, columns = ((self.size[i] - self.kernel[i]) // self.stride[i] + 1 for i in (0, 1))
        return rows, columns

    @property
    def memory_bits(self) -> int:
        pixels = (self.kernel[1] > 1) + (self.kernel[0] > 1) * self.out_size[1]
        return pixels * self.pixel_beats * self.outputs[0].width

    @property
    def pipeline_cycles(self) -> int:
        return 4
