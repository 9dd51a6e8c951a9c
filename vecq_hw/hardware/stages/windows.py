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
    def load_pace(self) -> int:
        """The steps from one load to the next while it emits. A burst would need a deeper FIFO."""
        return max(1, self.row_steps // max(1, int(self.phases[0][1:].max())))

    @cached_property
    def cycles(self) -> int:
        return int(np.maximum(np.maximum(*self.phases), 1).sum())

    def sources(self) -> tuple[Array, Array]:
        """The input row and the beat in it that each step of each output row reads, or -1."""
        raise NotImplementedError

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

    def sources(self) -> tuple[Array, Array]:
        w, beats = self.window, self.pixel_beats // self.groups
        order = (self.out_size[1], self.groups, *w.kernel, beats)
        column, group, down, across, beat = np.indices(order).reshape(5, -1)
        top = np.arange(self.out_size[0])[:, None] * w.stride[0] - w.padding[0]
        y, x = top + down * w.dilation[0], column * w.stride[1] + across * w.dilation[1]
        x -= w.padding[1]
        inside = (y >= 0) & (y < self.size[0]) & (x >= 0) & (x < self.size[1])
        return np.where(inside, y, -1), x * self.pixel_beats + group * beats + beat

    @property
    def pipeline_cycles(self) -> int:
        return 4


@dataclass(eq=False)
class Patches(Stage):
    """A whole window a beat: every tap of each lane of the input, lane by lane.

    It takes a step for each beat of the padded image, and pushes that through delay lines. They
    hold the rows between a window's first and its last, and no more.
    """

    size: tuple[int, int]
    out_size: tuple[int, int]
    window: ir.Window

    @property
    def pixel_beats(self) -> int:
        return self.inputs[0].beats // math.prod(self.size)

    def extent(self, axis: int) -> int:
        """The positions that it steps over: the padding before, the image, and what is reached."""
        w = self.window
        reached = (self.out_size[axis] - 1) * w.stride[axis] + w.span[axis]
        return max(reached, w.padding[axis] + self.size[axis])

    @property
    def delays(self) -> tuple[int, int]:
        """The steps from one row of taps to the next, and from one column to the next."""
        down, across = self.window.dilation
        return down * self.extent(1) * self.pixel_beats, across * self.pixel_beats

    @property
    def delayed_bits(self) -> tuple[int, int]:
        """The widths of the two delay lines."""
        (rows, columns), width = self.window.kernel, self.inputs[0].width
        return (rows - 1) * width, rows * (columns - 1) * width

    @property
    def cycles(self) -> int:
        return self.extent(0) * self.extent(1) * self.pixel_beats

    @property
    def memory_bits(self) -> int:
        return sum(n * bits for n, bits in zip(self.delays, self.delayed_bits, strict=True))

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

    def sources(self) -> tuple[Array, Array]:
        rows, columns = self.row_taps or ir.Taps.picking(np.arange(self.size[0])), self.column_taps
        order = (self.out_size[1], self.pixel_beats, rows.index.shape[1], columns.index.shape[1])
        column, beat, down, across = np.indices(order).reshape(4, -1)
        used = (rows.weight[:, down] > 0) & (columns.weight[column, across] > 0)
        beats = columns.index[column, across] * self.pixel_beats + beat
        return np.where(used, rows.index[:, down], -1), beats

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
