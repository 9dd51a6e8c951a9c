"""FINN's MultiThreshold, and the helper nodes that reading/finn.py writes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact, multiply_shift
from vecq_hw.compiler.algebra.expr import channel_classes
from vecq_hw.compiler.lowering import quantizers
from vecq_hw.compiler.lowering.arithmetic import Term, number
from vecq_hw.compiler.lowering.movement import moved
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.formula import Formula
from vecq_hw.compiler.tensors.values import Activation, Constant, Unquantized, Value
from vecq_hw.ir import Array
from vecq_hw.ir.source import RoundingRule

#: Longer lists of thresholds become a multiply-shift, if one hits them all.
_SHORT_LIST = 15


def _multi_threshold(cx: Context) -> Value:
    """`out_scale * (how many of its channel's thresholds the value reaches) + out_bias`"""
    x, table = cx.operand(0), np.sort(cx.constant(1).value)
    if table.ndim != 2 or not table.size or np.isnan(table).any():
        raise cx.refusal("its thresholds are no matrix of numbers", "streamline the model again")
    rows = _rows(cx, x.shape, len(table))
    if isinstance(x, Unquantized) and not x.has_format:
        placed = np.asarray(x.filled_with(rows).formula.right, np.intp)
        counted = replace(x, formula=Formula("count", x.formula, _as_float32(table)[placed]))
        codes = quantizers.codes_of(Term(cx, counted), RoundingRule("ROUND", 0, table.shape[1]))
    else:
        codes = Term(cx, _counted(cx, quantizers.to_be_rounded(Term(cx, x)), table, rows))
    scale, bias = cx.attribute("out_scale", 1), cx.attribute("out_bias", 0)
    return quantizers.real_value(codes * scale + bias, number(1))


def _rows(cx: Context, shape: tuple[int, ...], count: int) -> Array:
    """The row of thresholds for each element. With no stated layout, qonnx goes by the rank."""
    if count == 1:
        return np.zeros((), np.intp)
    stated = cx.attribute("data_layout", "")
    guessed = 2 if len(shape) == 3 and shape[2] == count else 1
    axis = min(stated.index("C"), len(shape) - 1) if "C" in stated else guessed
    if shape[axis] != count:
        raise ValueError(f"{count} rows of thresholds meet {shape[axis]} channels")
    return np.arange(count).reshape(-1, *[1] * (len(shape) - axis - 1))


def _as_float32(table: Array) -> Array:
    """Thresholds that a float32 value reaches just when it reaches those of `table`."""
    near = table.astype(np.float32)
    return np.where(near < table, np.nextafter(near, np.float32(np.inf)), near)


def _counted(cx: Context, x: Activation, table: Array, rows: Array) -> Activation:
    x, (row,) = layout.per_channel(cx, x, rows)
    x, form = linear.linearize(cx, x)
    if x.errors.integer.any():
        raise cx.refusal(
            "the value that it compares has no exact integer form",
            "put a quantizer before each sum and each smooth function ahead of it",
        )
    distinct, classes = channel_classes(form)
    if row.any():
        distinct = classes = np.arange(len(row))
    gain, offset = form.gain[distinct, None], form.offset[distinct, None]
    sign = np.where(gain[:, 0] < 0, -1, 1)
    first = np.where(sign > 0, x.tensor.lo, -x.tensor.hi)[:, None]
    past = first + (x.tensor.hi - x.tensor.lo + 1)
    thresholds = table[row[distinct]].astype(np.float64)
    if (gain != 1).any() or offset.any():
        thresholds = exact.each(_crossing, exact.fractions(thresholds), abs(gain), offset)
    at = exact.each(math.ceil, np.clip(thresholds.astype(object), first, past)).astype(np.int64)
    op = ir.Threshold(at, sign, 0)
    shorter = multiply_shift.fit(op, x.tensor) if at.shape[1] > _SHORT_LIST else None
    tensor = cx.emit_rows(shorter or op, classes, x.tensor)
    return quantizers.probed(cx, Activation.of_codes(tensor, x.index), x.layer)


def _crossing(threshold: float, slope: float, offset: float) -> float:
    """From where on `slope * x + offset` reaches the threshold."""
    if slope:
        return (threshold - offset) / slope
    return -math.inf if offset >= threshold else math.inf


def _bits(cx: Context) -> Array:
    bits = cx.constant(0).value
    if not np.isin(bits, (0, 1)).all():
        raise cx.refusal("its weights are not all 0 or 1", "use MatMul")
    return bits.astype(np.float32)


def _patches(cx: Context) -> Value:
    """Each window of a channels-last image as one pixel, in the order (row, column, channel)."""
    names = "kernel_shape", "strides", "dilations"
    rows, columns = (
        np.arange(0, size - (kernel - 1) * gap, stride)[:, None] + np.arange(kernel) * gap
        for size, kernel, stride, gap in zip(
            cx.operand(0).shape[1:3], *map(cx.attribute, names), strict=True
        )
    )
    cx.check_size([rows.size, columns.size, cx.operand(0).shape[3]])
    places = rows[:, None, :, None], columns[None, :, None, :]
    return moved(
        cx.operand(0), lambda x: x[:, *places].reshape(len(x), len(rows), len(columns), -1)
    )


HANDLERS: dict[str, Handler] = {
    "MultiThreshold": _multi_threshold,
    "SignsOfBits": lambda cx: Constant(2 * _bits(cx) - 1),
    "CountOfZeros": lambda cx: Constant((1 - _bits(cx)).sum(axis=0)),
    "Patches": _patches,
}
