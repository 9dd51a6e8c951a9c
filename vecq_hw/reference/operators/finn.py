"""The operators of FINN's dialect, as qonnx executes them."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw.reference.moves import reshaped, transposed
from vecq_hw.reference.operators.call import OPERATORS, NodeCall, array_of, operator
from vecq_hw.reference.operators.quantizers import rounded, value_of
from vecq_hw.reference.operators.windows import Axis, windows
from vecq_hw.reference.primitives import FLOAT64, Bounds, Operand, Precision, Primitive
from vecq_hw.reference.products import product
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.values import Real, apply, constant


def _counter(table: Array) -> Primitive:
    """From a value and the number of a row: how many of that row's thresholds it reaches."""
    table = np.sort(table.astype(np.float64))
    lists = table.tolist()

    def floats(x: Array, row: Array) -> Array:
        x, row = np.broadcast_arrays(x, row.astype(np.intp))
        least, most = np.zeros(x.shape, np.intp), np.full(x.shape, table.shape[1])
        while (open_ := least < most).any():
            middle = (least + most - 1) // 2
            reached = x >= table[row, middle]
            least = np.where(open_ & reached, middle + 1, least)
            most = np.where(open_ & ~reached, middle, most)
        return least.astype(x.dtype)

    def bounds(precision: Precision, x: Operand, row: Operand) -> Bounds:
        size = np.full((1,) * len(x.shape), float(table.shape[1]))
        if precision is FLOAT64 and isinstance(x, Real) and x.quantum:
            return Bounds(size, 0 * size)
        off = x.bounds(precision).error
        return Bounds(size, floats(x.floats + off, row.floats) - floats(x.floats - off, row.floats))

    def exactly(x: Fraction, row: Fraction) -> Fraction:
        return Fraction(bisect.bisect_right(lists[int(row)], x))

    return Primitive(floats, exactly, bounds, standard=True)


@operator("MultiThreshold")
def _multi_threshold(call: NodeCall) -> Real:
    x, table = call[0], array_of(call[1])
    rank, layout = len(x.dims), call.get("data_layout", "")
    if "C" in layout:
        after = max(rank - 1 - layout.index("C"), 0)
    else:
        after = 0 if rank == 3 and x.dims[2] == len(table) else max(rank - 2, 0)
    rows = constant(np.arange(len(table), dtype=np.float32).reshape(-1, *[1] * after))
    limits = 0, table.shape[1]
    codes = rounded(call, (apply(_counter(table), x, rows), None, None), "ROUND", limits)
    scale, bias = call.number("out_scale", 1), call.number("out_bias", 0)
    if scale.floats.all():
        return value_of(call, codes, limits, -bias / scale, scale)
    return value_of(call, codes, limits, None, scale) + bias


@operator("Im2Col")
def _im2col(call: NodeCall) -> Real:
    x, pads = transposed(call[0], (0, 3, 1, 2)), call.get("pad_amount", [0] * 4)
    settings = call.get("kernel_size"), call.get("stride"), call.get("dilations", [1, 1])
    axes = [Axis(*column) for column in zip(x.dims[2:], *settings, pads[:2], pads[2:], strict=True)]
    patches = transposed(windows(x, axes, call.get("pad_value", 0)), (0, 4, 5, 2, 3, 1))
    return reshaped(patches, (*patches.dims[:3], -1))


@operator("XnorPopcountMatMul")
def _popcount(call: NodeCall) -> Real:
    signs = call.once(1, lambda: call[1] * 2 - 1)
    return (product(call[0] * 2 - 1, signs) + signs.dims[0]) / 2


@operator("QuantAvgPool2d")
def _quantized_average(call: NodeCall) -> Real:
    """A window's sum, rounded, and then shifted down to `obits`: a Trunc of version 1."""
    size, last = call.get("kernel"), call.get("data_layout") == "NHWC"

    def run(kind: str, *inputs: Real, **attributes: object) -> Real:
        node = replace(call.node, kind=kind, attributes=attributes)
        result = OPERATORS[kind](replace(call, node=node, inputs=inputs))
        assert isinstance(result, Real)
        return result

    x = transposed(call[0], (0, 3, 1, 2)) if last else call[0]
    mean = run("AveragePool", x, kernel_shape=[size] * 2, strides=[call.get("stride")] * 2)
    total = (transposed(mean, (0, 2, 3, 1)) if last else mean) * size**2
    needed = math.floor(math.log2((2 ** call.get("ibits") - 1) * size**2)) + 1
    return run("Trunc", total, *map(constant, (1, 0, max(needed - call.get("obits"), 0), 0)))


@operator("DebugMarker")
def _marker(call: NodeCall) -> Real:
    return call[0]
