"""From one node and its folding to stages."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware import circuits, stages
from vecq_hw.hardware.loadable import is_loaded
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.mac import ADDER_WEIGHT_BITS, most_per_dsp
from vecq_hw.hardware.streams import MAX_WORD_BITS, Layout, Stream, folds

#: Vitis HLS takes hours over a loop that is unrolled much further than this.
MAX_UNROLL = 1024
#: The most lanes that a stream's word can have.
MAX_LANES = MAX_WORD_BITS


@dataclass(frozen=True)
class Folding:
    """Output channels per beat, inputs per beat (Conv, MatMul), and the form of a requantizer."""

    pe: int = 1
    simd: int = 1
    thresholds: bool = False
    #: A Conv's `simd` counts over all taps and channels, and not over the channels of one tap.
    whole_window: bool = False
    #: A Conv's products in one DSP, or 0 for adders alone. None leaves it to the weights' width.
    per_dsp: int | None = None
    #: If not 0, the node is a Circuit with this many adders between registers.
    unrolled: int = 0


def is_depthwise(op: ir.Conv) -> bool:
    return op.groups == op.out_channels > 1 and op.weights.values.shape[3] == 1


def has_whole_window(node: ir.Node) -> bool:
    """Whether a Patches stage can feed the node. It must give nothing before a frame begins."""
    if not isinstance(node.op, ir.Conv) or _reads_in_order(node.inputs[0], node.op):
        return False
    w = node.op.window
    return w.taps > 1 and w.padding[0] < w.span[0] and w.padding[1] < w.span[1]


def can_unroll(node: ir.Node) -> bool:
    if isinstance(op := node.op, ir.Conv):
        pointwise = op.window.taps == 1 and not any(op.window.padding)
        if not (pointwise or has_whole_window(node) or _reads_in_order(node.inputs[0], op)):
            return False
    return not is_loaded(op) and circuits.can_unroll(node)


def vector_size(node: ir.Node) -> int:
    """The inputs that one pixel of an unrolled node reads."""
    return node.inputs[0].channels * (node.op.window.taps if isinstance(node.op, ir.Conv) else 1)


def products_per_dsp(node: ir.Node, op: ir.Conv, folding: Folding) -> int:
    """What the folding asks for, as far as there are PEs that share an input, and bits."""
    bits = op.weights.grid.bits
    wanted = int(bits > ADDER_WEIGHT_BITS) if folding.per_dsp is None else folding.per_dsp
    sharing = 1 if is_depthwise(op) else folding.pe
    return min(wanted, sharing, most_per_dsp(bits, node.inputs[0]))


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
    if folding.unrolled and can_unroll(node):
        return _unrolled(node, name, folding)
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


def _reads_in_order(x: ir.Tensor, op: ir.Conv) -> bool:
    """Whether one window is the whole input, which then comes in the order of its taps."""
    return op.window.kernel == x.shape[:2] and op.groups == 1 and not any(op.window.padding)


def _conv(node: ir.Node, op: ir.Conv, name: str, folding: Folding) -> list[Stage]:
    (x,), y, window = node.inputs, node.output, op.window
    pe, simd, depthwise = folding.pe, folding.simd, is_depthwise(op)
    whole = folding.whole_window and has_whole_window(node)
    if depthwise:
        source, result, groups = pixel_stream(x, pe), pixel_stream(y, pe), folds(x.channels, pe)
        simd = window.taps if whole else 1
    else:
        lanes, groups = folds(simd, window.taps) if whole else simd, op.groups
        source = Stream(x, Layout.of(lanes, x.channels // groups))
        result = Stream(y, Layout.of(pe, y.channels // groups))
    chain: list[Stage] = []
    if whole:
        wanted = (pe * simd, x.channels * simd) if depthwise else (simd, op.fan_in)
        chain = _patches(node, op, name, source, *wanted)
    elif any(window.padding) or not (
        window.taps == 1 or (window.kernel == x.shape[:2] and groups == 1)
    ):
        chain = [_window(node, name, window, source, groups)]
    elif window.taps == 1 and x.pixels > y.pixels:
        chain = [_strided(node, op, name, source)]
    inputs = chain[-1].outputs if chain else (source,)
    form = (pe, simd, depthwise, whole, products_per_dsp(node, op, folding))
    return [*chain, stages.Mac(name, node.name, inputs, (result,), op, *form)]


def _strided(node: ir.Node, op: ir.Conv, name: str, source: Stream) -> Stage:
    """Drops the pixels that a 1 x 1 kernel steps over."""
    x = source.tensor
    kept = Stream(replace(x, shape=(*node.output.shape[:2], x.channels)), source.layout)
    wires = (f"{name}_stride", node.name, (source,), (kept,))
    return stages.Pool(*wires, "max", x.shape[:2], (1, 1), op.window.stride)


def _unrolled(node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    """Lanes beyond the vector's size stay empty. They let a port feed it with no converter."""
    (x,), y, op, values = node.inputs, node.output, node.op, vector_size(node)
    wanted = folding.simd if isinstance(op, ir.Conv) else folding.pe
    source, chain = Stream(x, Layout.of(max(wanted, values), values)), []
    if isinstance(op, ir.Conv) and has_whole_window(node):
        chain = _patches(node, op, name, pixel_stream(x, x.channels), values, values)
    elif isinstance(op, ir.Conv) and op.window.taps == 1 and x.pixels > y.pixels:
        chain = [_strided(node, op, name, source)]
    inputs = chain[-1].outputs if chain else (source,)
    wires = (name, node.name, inputs, (pixel_stream(y, max(folding.pe, y.channels)),))
    form = ((node,), values, has_whole_window(node), folding.unrolled)
    return [*chain, stages.Circuit(*wires, *form)]


def _patches(
    node: ir.Node, op: ir.Conv, name: str, source: Stream, lanes: int, run: int
) -> list[Stage]:
    """Whole windows in runs of `run` values, and a converter if they come at other `lanes`."""
    x, y, taps = source.tensor, node.output, op.window.taps
    values = replace(x, shape=(*y.shape[:2], x.channels * taps))
    given, wanted = (Stream(values, Layout.of(n, run)) for n in (source.lanes * taps, lanes))
    wires = (f"{name}_patches", node.name, (source,), (given,))
    chain: list[Stage] = [stages.Patches(*wires, x.shape[:2], y.shape[:2], op.window)]
    if given.layout != wanted.layout:
        chain.append(stages.Convert(f"{name}_taps", node.name, (given,), (wanted,)))
    return chain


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
