"""Realises the staircase between two integer tensors as the cheapest op that is exact."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact, multiply_shift, staircase
from vecq_hw.compiler.algebra.expr import Expr, channel_classes
from vecq_hw.compiler.tensors import linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation
from vecq_hw.ir import Array
from vecq_hw.ir.edges import SIGN
from vecq_hw.ir.source import Rounding
from vecq_hw.ir.types import LIMIT


def requantize(cx: Context, x: Activation, rounding: Rounding) -> ir.Tensor:
    """The codes that `rounding` gives for `x`, which is measured in steps of one code."""
    distinct, classes = channel_classes(x.expr)
    expr = x.expr.take(distinct)
    bound = float(x.errors.integer.max())
    if op := _integer_line(expr, rounding, x.tensor):
        result = _emit_rescale(cx, op, classes, x.tensor)
    else:
        try:
            result = _emit_exactly(cx, expr, rounding, classes, x.tensor)
        except staircase.TooManyStepsError:
            result, bound = _approximate(cx, x, rounding)
    if bound >= 1:
        raise cx.refusal(
            "the sums before it outgrow 62 bits, so its codes could be wrong by more than one",
            "give it fewer bits, and quantize each activation and each branch of a sum",
        )
    if bound:
        cx.findings.inexact.append(
            f"Node {cx.node.name!r} is not exact: a code can be off by one where the value lies "
            f"within {bound:.1e} of a step from a rounding boundary."
        )
    return result


def _integer_line(expr: Expr, rounding: Rounding, x: ir.Tensor) -> ir.Rescale | None:
    """Where nothing is left to round, however many codes there are."""
    form = expr.clamped_line()
    if form is None or rounding.mode == SIGN or not all(map(exact.is_integer, form[:2])):
        return None
    lo, hi = (staircase.exact_codes(end, rounding) for end in form[2:])
    if np.ptp(lo) or np.ptp(hi) or (abs(form[0]) * (x.magnitude + 1) + abs(form[1])).max() >= LIMIT:
        return None
    op = ir.Rescale(exact.integers(form[0]), exact.integers(form[1]), 0, 0, 0)
    first, last = (int(min(max(end, lo[0]), hi[0])) for end in op.sum_range(x))
    return replace(op, lo=first, hi=last)


def _emit_exactly(
    cx: Context, expr: Expr, rounding: Rounding, classes: Array, x: ir.Tensor
) -> ir.Tensor:
    count = int(classes.max()) + 1
    try:
        return _emit_steps(cx, staircase.find(expr, rounding, x, count), classes, x)
    except staircase.TooManyStepsError:
        table = staircase.tabulate(expr, rounding, x, count)
        return cx.emit(ir.Table(table[classes] if count > 1 else table), x)


def _emit_rescale(cx: Context, op: ir.Rescale, classes: Array, x: ir.Tensor) -> ir.Tensor:
    unchanged = (op.multiplier == 1 << op.shift).all() and not (op.addend >> op.shift).any()
    if unchanged and (op.lo, op.hi) == (x.lo, x.hi):
        return x
    return cx.emit(replace(op, multiplier=op.multiplier[classes], addend=op.addend[classes]), x)


def _emit_steps(
    cx: Context, steps: ir.Threshold | staircase.Staircase, classes: Array, x: ir.Tensor
) -> ir.Tensor:
    if isinstance(steps, ir.Threshold):
        if op := multiply_shift.fit(steps, x):
            return _emit_rescale(cx, op, classes, x)
        count, values = steps, None
    else:
        count, values = ir.Threshold(steps.at, np.ones(len(steps.at), np.int64), 0), steps.values
    rows = classes if len(count.sign) > 1 else classes[:1]
    if x.hi - x.lo < 4 * (count.thresholds.shape[1] + 1):
        table = count.as_table(x).values
        table = table if values is None else np.take_along_axis(values, table, axis=1)
        return cx.emit(ir.Table(table[rows]), x)
    result = cx.emit(ir.Threshold(count.thresholds[rows], count.sign[rows], count.base), x)
    return result if values is None else cx.emit(ir.Table(values[rows]), result)


def _approximate(cx: Context, x: Activation, rounding: Rounding) -> tuple[ir.Tensor, float]:
    """For quantizers with too many steps to list: the widest multiply-add-shift."""
    x, form = linear.linearize(cx, x)
    shift = 60 - int(x.bounds.magnitude.max() + 2).bit_length()
    nudge = {"FLOOR": 0, "CEIL": 1, "UP": None, "DOWN": None}.get(rounding.mode, Fraction(1, 2))
    if shift < 0 or nudge is None:
        raise cx.refusal("it has too many steps to find", "use 16 bits or fewer")
    wanted = form.gain * (1 << shift), (form.offset + nudge) * (1 << shift)
    multiplier, addend = (exact.each(round, w) for w in wanted)
    wrong = abs(wanted[0] - multiplier) * x.tensor.magnitude + abs(wanted[1] - addend)
    ties = rounding.mode not in ("FLOOR", "CEIL")
    bound = float(wrong.max() + ties) / (1 << shift) + float(x.errors.integer.max())
    addend = exact.integers(addend) - (rounding.mode == "CEIL")
    op = ir.Rescale(exact.integers(multiplier), addend, shift, rounding.lo, rounding.hi)
    return cx.emit(op, x.tensor), bound
