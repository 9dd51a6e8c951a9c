"""The stage that takes the maximum or the sum of windows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.lowering import Folding, lower, pixel_stream
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.line_buffers import window_stage
from vecq_hw.hardware.steps import EVERY, Steps
from vecq_hw.hardware.streams import Stream, folds
from vecq_hw.hardware.structure import Structure, log2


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

    def timing(self) -> Steps:
        rows, columns = (
            np.arange(size) % stride == kernel - 1
            for size, kernel, stride in zip(self.size, self.kernel, self.stride, strict=True)
        )
        return Steps.dense(
            self.cycles, (EVERY,), (np.outer(rows, columns).repeat(self.pixel_beats),)
        )

    def structure(self) -> Structure:
        it = super().structure()
        width = self.outputs[0].width
        it.add(counter=log2(self.inputs[0].beats))
        lines = zip(("down", "across"), self.kernel, (self.out_size[1], 1), strict=True)
        for role, kernel, inner in lines:
            it.add(**{f"pool_{self.reduction}": width * (kernel > 1)})
            it.delay_line(role, inner * self.pixel_beats - 1, width * (kernel > 1))
        return it


@lower.register
def _lower_pool(op: ir.Pool, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    (x,), y, window, lanes = node.inputs, node.output, op.window, folding.pe
    source, outputs = pixel_stream(x, lanes), (pixel_stream(y, lanes),)
    rows, columns = (window.stride[i] if y.shape[i] > 1 else x.shape[i] for i in (0, 1))
    apart = window.kernel[0] <= rows and window.kernel[1] <= columns
    if apart and window.span == window.kernel and not any(window.padding):
        geometry = (x.shape[:2], window.kernel, (rows, columns))
        return [Pool(name, node.name, (source,), outputs, op.kind, *geometry)]
    slide = window_stage(node, name, window, source, folds(x.channels, lanes))
    size, row = (outputs[0].beats, window.taps), (1, window.taps)
    return [slide, Pool(name, node.name, slide.outputs, outputs, op.kind, size, row, row)]


def strided(node: ir.Node, op: ir.Conv, name: str, source: Stream) -> Stage:
    """Drops the pixels that a 1 x 1 kernel steps over."""
    x = source.tensor
    kept = Stream(replace(x, shape=(*node.output.shape[:2], x.channels)), source.layout)
    wires = (f"{name}_stride", node.name, (source,), (kept,))
    return Pool(*wires, "max", x.shape[:2], (1, 1), op.window.stride)
