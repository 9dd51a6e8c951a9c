"""Stages that only carry values: ports, forks, width converters and Concat."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.lowering import Folding, FoldingOptions, folding_options, lower, pixel_stream
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.steps import EVERY, Steps
from vecq_hw.hardware.streams import Layout, Port, Stream, folds
from vecq_hw.hardware.structure import Structure, log2
from vecq_hw.ir import Array


@dataclass(eq=False)
class AtPort(Stage):
    """An Input or an Output."""

    port: Port

    @property
    def widest_word(self) -> int:
        return max(super().widest_word, self.port.width)


class Input(AtPort):
    """Cuts each slot of a port down to its value. In a Scan's body, reads the pixel or a state."""


class Output(AtPort):
    """Extends values to slots, zeroes spare lanes and sets TLAST. In a body, writes a state."""

    def structure(self) -> Structure:
        it = super().structure()
        it.add(counter=log2(self.inputs[0].beats))
        return it


class Drain(Stage):
    """Discards a stream that nothing reads."""


class Fork(Stage):
    """Copies a stream to two."""


class Convert(Stage):
    """The same values in another layout.

    A step reads a beat if the values held do not fill the next output beat, and then writes
    that beat if they do.
    """

    @property
    def pattern(self) -> tuple[Array, Array]:
        """Whether each step reads and whether it writes, until the pattern repeats."""
        return _convert_pattern(self.inputs[0].layout, self.outputs[0].layout)

    @property
    def cycles(self) -> int:
        reads, _ = self.pattern
        return self.inputs[0].beats // int(reads.sum()) * len(reads)

    def timing(self) -> Steps:
        reads, writes = map(np.flatnonzero, self.pattern)
        return Steps.repeated(self.cycles, self.inputs[0].beats, reads, writes)

    def structure(self) -> Structure:
        it = super().structure()
        x, y = self.inputs[0], self.outputs[0]
        unit = math.gcd(x.lanes, y.lanes, *x.layout.runs, *y.layout.runs)
        held, bits = x.lanes + y.lanes - unit, x.tensor.bits
        shifts = log2((held - y.layout.counts[-1]) // unit + 1)
        moved = sum(min(held, y.lanes + unit * ((1 << shift) - 1)) for shift in range(shifts))
        it.add(convert_fill=log2(held // unit + 1), convert_shift=moved * bits)
        for layout in (x.layout, y.layout):
            it.add(counter=sum(log2(folds(run, layout.lanes)) for run in layout.runs))
        it.add(convert_load=held * bits * (not x.layout.full))
        return it


@lru_cache(maxsize=256)
def _convert_pattern(source: Layout, target: Layout) -> tuple[Array, Array]:
    period = math.lcm(sum(source.runs), sum(target.runs))
    have, want = (np.tile(x.counts, period // sum(x.runs)).cumsum() for x in (source, target))
    fresh = np.diff(np.searchsorted(have, want), prepend=-1)
    steps = np.maximum(fresh, 1)
    writes = np.zeros(steps.sum(), bool)
    writes[steps.cumsum() - 1] = True
    return np.repeat(fresh > 0, steps), writes


@dataclass(eq=False)
class Concat(Stage):
    """For each pixel, passes on `beats[0]` beats of one input, then `beats[1]` of the other."""

    beats: tuple[int, int]

    def timing(self) -> Steps:
        first = np.arange(self.cycles) % sum(self.beats) < self.beats[0]
        return Steps.dense(self.cycles, (first, ~first), (EVERY,))

    def structure(self) -> Structure:
        it = super().structure()
        it.add(counter=sum(map(log2, self.beats)), select=self.outputs[0].width)
        return it


@folding_options.register
def _concat_options(op: ir.Concat, node: ir.Node) -> FoldingOptions:
    return FoldingOptions(max(x.channels for x in node.inputs))


@lower.register
def _lower_concat(op: ir.Concat, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    (a, b), lanes = node.inputs, folding.pe
    inputs = pixel_stream(a, lanes), pixel_stream(b, lanes)
    joined = Stream(node.output, Layout.of(lanes, a.channels, b.channels))
    beats = folds(a.channels, lanes), folds(b.channels, lanes)
    return [Concat(name, node.name, inputs, (joined,), beats)]
