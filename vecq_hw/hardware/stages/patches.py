"""The stage that gives a convolution a whole window in each beat."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.plumbing import Convert
from vecq_hw.hardware.steps import Steps
from vecq_hw.hardware.streams import Layout, Stream
from vecq_hw.hardware.structure import Structure, log2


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

    def timing(self) -> Steps:
        w, inside, complete = self.window, [], []
        for axis in (0, 1):
            at = np.arange(self.extent(axis))
            inside.append((at >= w.padding[axis]) & (at < w.padding[axis] + self.size[axis]))
            ends = np.arange(self.out_size[axis]) * w.stride[axis] + w.span[axis] - 1
            complete.append(np.isin(at, ends))
        reads, writes = (np.outer(*marks).repeat(self.pixel_beats) for marks in (inside, complete))
        return Steps.dense(self.cycles, (reads,), (writes,))

    def structure(self) -> Structure:
        it = super().structure()
        it.add(counter=4 * log2(self.cycles), padding=self.inputs[0].width)
        for line in zip(("down", "across"), self.delays, self.delayed_bits, strict=True):
            it.delay_line(*line)
        return it


def reads_in_order(x: ir.Tensor, op: ir.Conv) -> bool:
    """Whether one window is the whole input, which then comes in the order of its taps."""
    return op.window.kernel == x.shape[:2] and op.groups == 1 and not any(op.window.padding)


def has_whole_window(node: ir.Node) -> bool:
    """Whether a Patches stage can feed the node. It must give nothing before a frame begins."""
    if not isinstance(node.op, ir.Conv) or reads_in_order(node.inputs[0], node.op):
        return False
    w = node.op.window
    return w.taps > 1 and w.padding[0] < w.span[0] and w.padding[1] < w.span[1]


def patch_stages(
    node: ir.Node, op: ir.Conv, name: str, source: Stream, lanes: int, run: int
) -> list[Stage]:
    """Whole windows in runs of `run` values, and a converter if they come at other `lanes`."""
    x, y, taps = source.tensor, node.output, op.window.taps
    values = replace(x, shape=(*y.shape[:2], x.channels * taps))
    given, wanted = (Stream(values, Layout.of(n, run)) for n in (source.lanes * taps, lanes))
    wires = (f"{name}_patches", node.name, (source,), (given,))
    chain: list[Stage] = [Patches(*wires, x.shape[:2], y.shape[:2], op.window)]
    if given.layout != wanted.layout:
        chain.append(Convert(f"{name}_taps", node.name, (given,), (wanted,)))
    return chain
