"""From one node and its folding to stages."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware import stages
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.streams import Layout, Stream, folds

#: Vitis HLS takes hours over a loop that is unrolled much further than this.
MAX_UNROLL = 1024


@dataclass(frozen=True)
class Folding:
    """Output channels a beat, input channels a beat (Conv), and the form of a requantizer."""

    pe: int = 1
    simd: int = 1
    thresholds: bool = False


def is_depthwise(op: ir.Conv) -> bool:
    return op.groups == op.out_channels > 1 and op.weights.values.shape[3] == 1


def has_two_forms(node: ir.Node) -> bool:
    """Whether a search among thresholds can take the place of the node's multiplier."""
    op = node.op
    return isinstance(op, ir.Rescale | ir.Piecewise) and op.direction(node.inputs[0]) is not None


def limits(node: ir.Node) -> tuple[int, int]:
    """The PE and SIMD beyond which a node gets no faster."""
    match op := node.op:
        case ir.Conv() if not is_depthwise(op):
            return op.out_channels // op.groups, op.weights.values.shape[3]
        case ir.MatMul():
            return op.matrix_shape(node.inputs[1])[::-1]
        case ir.Shuffle():
            return _moved_together(op), 1
        case ir.Concat() | ir.Scan():
            return max(x.channels for x in node.inputs), 1
    return node.output.channels, 1


def pixel_stream(x: ir.Tensor, lanes: int) -> Stream:
    return Stream(x, Layout.of(lanes, x.channels))


def lower(node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    """A chain of stages, whose first has the input streams that it would like to be given."""
    op, lanes = node.op, folding.pe
    inputs = tuple(pixel_stream(x, lanes) for x in node.inputs)
    outputs = (pixel_stream(node.output, lanes),)
    wires = (name, node.name, inputs, outputs)
    match op:
        case ir.Conv():
            return _conv(node, op, name, folding)
        case ir.MatMul():
            return [_matmul(node, op, name, folding)]
        case ir.Pool():
            return _pool(node, op, name, lanes)
        case ir.Resample():
            size, out_size = node.inputs[0].shape[:2], node.output.shape[:2]
            if size[0] == out_size[0] == 1:
                size, out_size = size[::-1], out_size[::-1]
                return [stages.Resample(*wires, size, out_size, op.columns, op.rows, op.fill)]
            return [stages.Resample(*wires, size, out_size, op.rows, op.columns, op.fill)]
        case ir.Shuffle():
            return [_shuffle(node, op, name, lanes)]
        case ir.Rescale() if not folding.thresholds:
            return [stages.Rescale(*wires, op)]
        case ir.Piecewise() if not (folding.thresholds and has_two_forms(node)):
            return [stages.Piecewise(*wires, op)]
        case ir.Threshold() | ir.Rescale() | ir.Piecewise():
            return [stages.Threshold(*wires, op)]
        case ir.Table():
            return [stages.Table(*wires, op)]
        case ir.Add():
            return [stages.Add(*wires, op)]
        case ir.Mul():
            return [stages.Mul(*wires)]
        case ir.Concat():
            a, b = (x.channels for x in node.inputs)
            joined = (Stream(node.output, Layout.of(lanes, a, b)),)
            beats = (folds(a, lanes), folds(b, lanes))
            return [stages.Concat(name, node.name, inputs, joined, beats)]
        case ir.Embedding():
            tokens = (pixel_stream(node.inputs[0], 1),)
            return [stages.Embedding(name, node.name, tokens, outputs, op)]
    raise NotImplementedError(type(op).__name__)


def _conv(node: ir.Node, op: ir.Conv, name: str, folding: Folding) -> list[Stage]:
    (x,), y, window = node.inputs, node.output, op.window
    pe, simd, depthwise = folding.pe, folding.simd, is_depthwise(op)
    if depthwise:
        source, result, groups = pixel_stream(x, pe), pixel_stream(y, pe), folds(x.channels, pe)
    else:
        source, groups = Stream(x, Layout.of(simd, x.channels // op.groups)), op.groups
        result = Stream(y, Layout.of(pe, y.channels // groups))
    whole = window.kernel == x.shape[:2] and groups == 1
    chain: list[Stage] = []
    if any(window.padding) or not (window.taps == 1 or whole):
        chain = [_window(node, name, window, source, groups)]
    elif window.taps == 1 and x.pixels > y.pixels:
        kept = Stream(replace(x, shape=(*y.shape[:2], x.channels)), source.layout)
        wires = (f"{name}_stride", node.name, (source,), (kept,))
        chain = [stages.Pool(*wires, "max", x.shape[:2], (1, 1), window.stride)]
    inputs = chain[0].outputs if chain else (source,)
    return [*chain, stages.Mac(name, node.name, inputs, (result,), op, pe, simd, depthwise)]


def _matmul(node: ir.Node, op: ir.MatMul, name: str, folding: Folding) -> Stage:
    (a, b), pe, simd = node.inputs, folding.pe, folding.simd
    terms, results = op.matrix_shape(b)
    by_term, by_result = Layout.of(simd, terms), Layout.of(pe, results)
    inputs = Stream(a, by_term), Stream(b, by_term if op.transposed else by_result)
    outputs = (Stream(node.output, by_result),)
    return stages.MatMul(name, node.name, inputs, outputs, op, pe, simd, terms, results, a.pixels)


def _pool(node: ir.Node, op: ir.Pool, name: str, lanes: int) -> list[Stage]:
    (x,), y, window = node.inputs, node.output, op.window
    source, outputs = pixel_stream(x, lanes), (pixel_stream(y, lanes),)
    rows, columns = (window.stride[i] if y.shape[i] > 1 else x.shape[i] for i in (0, 1))
    apart = window.kernel[0] <= rows and window.kernel[1] <= columns
    if apart and window.span == window.kernel and not any(window.padding):
        geometry = (x.shape[:2], window.kernel, (rows, columns))
        return [stages.Pool(name, node.name, (source,), outputs, op.kind, *geometry)]
    slide = _window(node, name, window, source, folds(x.channels, lanes))
    size, row = (outputs[0].beats, window.taps), (1, window.taps)
    return [slide, stages.Pool(name, node.name, slide.outputs, outputs, op.kind, size, row, row)]


def _window(node: ir.Node, name: str, window: ir.Window, source: Stream, groups: int) -> Stage:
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
    return stages.Window(*wires, size, out_size, window, groups)


def _moved_together(op: ir.Shuffle) -> int:
    """The longest aligned run of values that a Shuffle never takes apart."""
    starts = np.flatnonzero(np.diff(op.index, prepend=-2) != 1)
    return math.gcd(op.block, len(op.index), *map(int, starts), *map(int, op.index[starts]))


def _shuffle(node: ir.Node, op: ir.Shuffle, name: str, lanes: int) -> Stage:
    """A Shuffle picks columns of an image whose rows are its blocks and whose pixels its runs."""
    run, blocks = _moved_together(op), node.inputs[0].size // op.block
    source, result = (Stream(t, Layout.of(lanes, run)) for t in (*node.inputs, node.output))
    sizes = (blocks, op.block // run), (blocks, len(op.index) // run)
    columns = ir.Taps.picking(op.index[::run] // run)
    return stages.Resample(name, node.name, (source,), (result,), *sizes, None, columns, 0)
