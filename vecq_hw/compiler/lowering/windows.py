"""Pooling and reductions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
import onnx

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import line
from vecq_hw.compiler.lowering.early import integer_operand, quantized_early
from vecq_hw.compiler.lowering.resizing import weighted, with_spatial_axes
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import Activation, Value


def read_window(
    cx: Context, x: ir.Tensor, kernel: Sequence[int], automatic: bool = True
) -> ir.Window:
    """The node's window, with a 1-D one as a single row."""
    rank = len(kernel)

    def pair(values: Sequence[int], default: int) -> tuple[int, int]:
        rows, columns = [default] * (2 - rank) + list(values or [default] * rank)
        return rows, columns

    pads = cx.attribute("pads", [0] * 2 * rank)
    padding = (*pair(pads[:rank], 0), *pair(pads[rank:], 0))
    strides, dilations = (pair(cx.attribute(name), 1) for name in ("strides", "dilations"))
    window = ir.Window(pair(kernel, 1), strides, dilations, padding)
    auto = cx.attribute("auto_pad", "NOTSET")
    if automatic and auto.startswith("SAME"):
        rows, columns = (
            max(0, (x.shape[i] - 1) // strides[i] * strides[i] + window.span[i] - x.shape[i])
            for i in (0, 1)
        )
        top, left = ((total + (auto == "SAME_LOWER")) // 2 for total in (rows, columns))
        window = replace(window, padding=(top, left, rows - top, columns - left))
    cx.check_size([x.shape[i] + sum(window.padding[i::2]) for i in (0, 1)])
    return window


def _with_ceil_mode(cx: Context, x: ir.Tensor, window: ir.Window) -> ir.Window:
    """Pad the end for a last, partial window, unless that would start past the input."""
    padding = list(window.padding)
    for i in (0, 1) if cx.attribute("ceil_mode") else ():
        room = x.shape[i] + padding[i] + padding[i + 2] - window.span[i]
        last_start = -(-room // window.stride[i]) * window.stride[i]
        if last_start < x.shape[i] + padding[i]:
            padding[i + 2] += last_start - room
    top, left, bottom, right = padding
    return replace(window, padding=(top, left, bottom, right))


def _maximum(cx: Context, x: Activation, window: ir.Window) -> Activation:
    """Pool the integers, negated in channels where a larger one means a smaller value."""
    if np.isnan(x.bounds.direction).any():
        x = linear.linearize(cx, x)[0]
    tensor, expr = x.tensor, x.expr
    if (falling := x.bounds.direction < 0).any():
        sign = np.where(falling, -1, 1)
        addend = np.where(falling, tensor.lo + tensor.hi, 0)
        tensor = cx.emit(ir.Rescale(sign, addend, 0, tensor.lo, tensor.hi), tensor)
        back = line(exact.fractions(sign), exact.fractions(addend))
        expr = back.affine(x.line.gain, x.line.offset) if x.line else expr.of(back)
    pool = ir.Pool("max", replace(window, pad_value=tensor.lo))
    return replace(x, tensor=cx.emit(pool, tensor), expr=expr)


def _sum(cx: Context, x: Activation, window: ir.Window, divisor: int) -> Activation:
    if any(window.padding):
        x, zero = linear.with_code_for(cx, x, Fraction(0), x.tensor.channels)
        window = replace(window, pad_value=zero)
    x, form = linear.linearize(cx, x)
    share = Fraction(window.taps, divisor)
    result = replace(x, tensor=cx.emit(ir.Pool("sum", window), x.tensor))
    meaning = line(form.gain / divisor, form.offset * share)
    errors = x.errors.scaled(float(share))
    return result.derive(meaning, errors, float_roundings=4 + math.sqrt(window.taps))


def _average(cx: Context, x: Activation, declared: ir.Window, window: ir.Window) -> Activation:
    """Where windows differ in how many values they count, each axis gets weights of its own."""
    counted = declared.padding if cx.attribute("count_include_pad") else (0, 0, 0, 0)
    if counted == window.padding:
        return _sum(cx, x, window, window.taps)
    size = replace(window, pad_value=x.tensor.lo).output_size(x.tensor)
    axes = []
    for i in (0, 1):
        starts = np.arange(size[i])[:, None] * window.stride[i] - window.padding[i]
        places = starts + np.arange(window.kernel[i]) * window.dilation[i]
        count = ((places >= -counted[i]) & (places < x.tensor.shape[i] + counted[i + 2])).sum(
            axis=1
        )
        real = (places >= 0) & (places < x.tensor.shape[i])
        axes.append(
            (places * real, exact.fractions(real.astype(int)) / count[:, None].astype(object))
        )
    return weighted(cx, x, axes)


def _operand(cx: Context) -> Activation:
    """A maximum needs a monotone function of integers, which a later quantizer can make."""
    if "Max" not in cx.node.op_type:
        return cx.activation()
    x = integer_operand(cx)
    return cx.integer(quantized_early(cx)) if np.isnan(x.bounds.direction).any() else x


def _pool(cx: Context) -> Value:
    x = _operand(cx)
    cx.across(x.shape, range(2, len(x.shape)))
    x, seen = layout.view(cx, x, range(2, len(x.shape)))
    declared = read_window(cx, x.tensor, cx.attribute("kernel_shape"))
    window = _with_ceil_mode(cx, x.tensor, declared)
    y = (
        _maximum(cx, x, window)
        if cx.node.op_type == "MaxPool"
        else _average(cx, x, declared, window)
    )
    return replace(y, index=seen.resized(y.tensor).index)


def reduced(cx: Context, x: Activation, kind: str, axes: Sequence[int]) -> Activation:
    """A ReduceMax, ReduceMean or ReduceSum as a part of the node at hand."""
    node = onnx.helper.make_node(kind, ["x"], ["y"], cx.node.name, axes=axes)
    return cx.integer(_reduce(replace(cx, node=node, values={"x": x}, batch_axes={}, ahead={})))


def _reduce(cx: Context) -> Value:
    x, kind = _operand(cx), cx.node.op_type
    axes = range(2, len(x.shape)) if kind.startswith("Global") else cx.numbers("axes", 1)
    if not axes and cx.attribute("noop_with_empty_axes"):
        return x
    axes = sorted(cx.across(x.shape, axes or range(len(x.shape))))
    pending = [axis for axis in axes if x.shape[axis] > 1]
    while pending:
        pending, chosen = pending[:-2], pending[-2:]
        if along := layout.along_channels(cx, x, chosen):
            x, index = along
            window = ir.Window((1, x.tensor.shape[1]))
        else:
            x, seen = with_spatial_axes(cx, x, chosen)
            rows, columns = (1, 1, *(x.shape[a] if a in chosen else 1 for a in seen.spatial))[-2:]
            window = ir.Window((rows, columns))
        if "Max" in kind:
            x = _maximum(cx, x, window)
        else:
            x = _sum(cx, x, window, 1 if kind == "ReduceSum" else window.taps)
        x = replace(x, index=index if along else seen.resized(x.tensor).index)
    return x if cx.attribute("keepdims", 1) else replace(x, index=x.index.squeeze(tuple(axes)))


HANDLERS: dict[str, Handler] = {
    "MaxPool": _pool,
    "AveragePool": _pool,
    "GlobalMaxPool": _reduce,
    "GlobalAveragePool": _reduce,
    "ReduceMax": _reduce,
    "ReduceMean": _reduce,
    "ReduceSum": _reduce,
}
