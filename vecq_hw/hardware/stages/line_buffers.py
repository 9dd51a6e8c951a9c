"""Stages that keep rows of their input in a ring: sliding windows, Resample and Shuffle."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.lowering import Folding, FoldingOptions, folding_options, lower, pixel_wires
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.steps import Steps
from vecq_hw.hardware.streams import Layout, Stream
from vecq_hw.hardware.structure import Structure, log2, with_sign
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
        return self.outputs[0].beats // self.out_size[0] * self.beat_steps

    @property
    def beat_steps(self) -> int:
        """The steps that emit one beat."""
        return 1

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

    def timing(self) -> Steps:
        writes = np.zeros(self.cycles, bool)
        writes[self._emitting_steps()[:, self.beat_steps - 1 :: self.beat_steps]] = True
        return Steps.dense(self.cycles, (self._loading_steps(),), (writes,))

    def read_distance(self) -> int:
        """The fewest steps from the loading of a beat into the ring to a reading of it."""
        rows, beats = self.sources()
        written = self._loading_steps().reshape(self.size[0], -1)
        waited = self._emitting_steps() - written[rows, beats.clip(0, written.shape[1] - 1)]
        return int(waited[rows >= 0].min(initial=self.cycles))

    def _phase_starts(self) -> Array:
        lengths = np.maximum(np.maximum(*self.phases), 1)
        return np.asarray(lengths.cumsum() - lengths)

    def _loading_steps(self) -> Array:
        loads, emits = self.phases
        beat = np.arange(loads.sum()) - (loads.cumsum() - loads).repeat(loads)
        pace = np.where(emits > 0, self.load_pace, 1).repeat(loads)
        return np.asarray(self._phase_starts().repeat(loads) + beat * pace)

    def _emitting_steps(self) -> Array:
        """One row for each output row."""
        return np.add.outer(self._phase_starts()[1:], np.arange(self.row_steps))

    def _add_ring(self, it: Structure, rows: int, padded: bool) -> None:
        x, y = self.inputs[0], self.outputs[0]
        it.add(ring_position=log2(x.beats) + 2, counter=log2(y.beats), padding=x.width * padded)
        it.ram("ring", rows * self.size[1] * self.pixel_beats, x.width)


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

    def structure(self) -> Structure:
        it = super().structure()
        self._add_ring(it, self.window.span[0] + self.window.stride[0], any(self.window.padding))
        return it


def window_stage(node: ir.Node, name: str, window: ir.Window, source: Stream, groups: int) -> Stage:
    """The stage that gives the windows of a Conv or a Pool, a tap at a time."""
    x, y = source.tensor, node.output
    size, out_size = x.shape[:2], y.shape[:2]
    if size[0] == out_size[0] == window.kernel[0] == 1:
        top, left, bottom, right = window.padding
        turned = (window.kernel[::-1], window.stride[::-1], window.dilation[::-1])
        window = ir.Window(*turned, (left, top, right, bottom), window.pad_value)
        size, out_size = size[::-1], out_size[::-1]
    shape = (y.pixels, window.taps, source.beats // x.pixels * source.lanes)
    taps = Stream(replace(x, shape=shape), Layout.of(source.lanes, source.lanes))
    wires = (f"{name}_window", node.name, (source,), (taps,))
    return Window(*wires, size, out_size, window, groups)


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
    def beat_steps(self) -> int:
        return self.taps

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

    def structure(self) -> Structure:
        it = super().structure()
        if self.taps > 1:
            it.multipliers(self.lanes, with_sign(self.inputs[0].tensor), 7)
            it.add(pool_sum=self.outputs[0].width)
        self._add_ring(it, self.rows, padded=True)
        return it


@lower.register
def _lower_resample(op: ir.Resample, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    wires = pixel_wires(node, name, folding.pe)
    size, out_size = node.inputs[0].shape[:2], node.output.shape[:2]
    if size[0] == out_size[0] == 1:
        return [Resample(*wires, size[::-1], out_size[::-1], op.columns, op.rows, op.fill)]
    return [Resample(*wires, size, out_size, op.rows, op.columns, op.fill)]


def _moved_together(op: ir.Shuffle) -> int:
    """The longest aligned run of values that a Shuffle never takes apart."""
    starts = np.flatnonzero(np.diff(op.index, prepend=-2) != 1)
    return math.gcd(op.block, len(op.index), *map(int, starts), *map(int, op.index[starts]))


@folding_options.register
def _shuffle_options(op: ir.Shuffle, node: ir.Node) -> FoldingOptions:
    return FoldingOptions(_moved_together(op))


@lower.register
def _lower_shuffle(op: ir.Shuffle, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    """A Shuffle picks columns of an image whose rows are its blocks and whose pixels its runs."""
    run, blocks = _moved_together(op), node.inputs[0].size // op.block
    source, result = (Stream(t, Layout.of(folding.pe, run)) for t in (*node.inputs, node.output))
    sizes = (blocks, op.block // run), (blocks, len(op.index) // run)
    columns = ir.Taps.picking(op.index[::run] // run)
    return [Resample(name, node.name, (source,), (result,), *sizes, None, columns, 0)]
