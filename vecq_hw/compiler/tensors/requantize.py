"""Realises the staircase between two integer tensors as the cheapest op that is exact."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact, multiply_shift, piecewise, shared_steps, staircase
from vecq_hw.compiler.algebra.expr import Expr, channel_classes
from vecq_hw.compiler.algebra.lines import straight_lines
from vecq_hw.compiler.tensors import linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation
from vecq_hw.ir import Array
from vecq_hw.ir.edges import SIGN
from vecq_hw.ir.source import RoundingRule
from vecq_hw.ir.types import LIMIT

#: Thresholds and tables of fewer bytes per channel than this are not worth replacing.
_SHORT_LIST_BYTES = 60
#: Above this many bytes per channel, a list for all channels is worth a wide multiplier before it.
_LONG_LIST_BYTES = 64


def requantize(cx: Context, x: Activation, rounding: RoundingRule) -> ir.Tensor:
    """The codes that `rounding` gives for `x`, which is measured in steps of one code."""
    bound = float(x.errors.integer.max())
    distinct, classes = channel_classes(x.expr)
    try:
        ops = _exact_ops(x.expr.take(distinct), rounding, x.tensor, len(distinct), bool(bound))
    except staircase.TooManyStepsError:
        x, classes, ops, bound = _approximate(cx, x, rounding)
    result = x.tensor
    for op in ops:
        if not _changes_nothing(op, result):
            result = cx.emit_rows(op, classes, result)
    if bound >= 1:
        raise cx.refusal(
            "its input has no exact integer form, and its codes could be wrong by more than one",
            "give it fewer bits, and quantize each activation and each branch of a sum",
        )
    if bound:
        cx.findings.note_inexact(
            ("Node", cx.node.name),
            bound,
            f"a code can be off by one where the value lies within {bound:.1e} of a step from a "
            "rounding boundary",
        )
    return result


def _integer_line(expr: Expr, rounding: RoundingRule, x: ir.Tensor) -> ir.Rescale | None:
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


def _exact_ops(
    expr: Expr, rounding: RoundingRule, x: ir.Tensor, rows: int, already_inexact: bool
) -> list[ir.Pointwise]:
    """A chain of ops with one row for each of the `rows` channels of `expr`."""
    if whole := _integer_line(expr, rounding, x):
        return [whole]
    levels = rounding.hi - rounding.lo
    quick = levels < 16 or (levels < 256 and (x.hi - x.lo < 1024 or expr.clamped_line()))
    listed = _listed(expr, rounding, x, rows) if quick else None
    if listed and isinstance(listed[0], ir.Rescale):
        return listed
    if (lines := straight_lines(expr, x, rows)) is not None:
        op = piecewise.fit(lines, rounding, x, may_cut=not already_inexact)
        if op and (not listed or _beats(op, listed, rows if rows > 1 else x.channels)):
            return [op]
        if already_inexact and not listed:
            raise staircase.TooManyStepsError
    return listed or _listed(expr, rounding, x, rows)


def _beats(op: ir.Piecewise | ir.Rescale, listed: list[ir.Pointwise], channels: int) -> bool:
    """Short lists run faster than a Piecewise, so they stay, unless a shift does the same."""
    size, first = _size(listed), listed[0]
    searches = isinstance(first, ir.Threshold) and first.thresholds.shape[1] > 3
    is_shift = np.abs(op.multiplier).max() <= 1
    wanted = size >= _SHORT_LIST_BYTES * channels or (searches and is_shift)
    return bool(wanted and op.constant_bytes < size)


def _listed(expr: Expr, rounding: RoundingRule, x: ir.Tensor, rows: int) -> list[ir.Pointwise]:
    """Find every step, and hit them with a Rescale, or else keep them as thresholds or a table."""
    try:
        steps = staircase.find(expr, rounding, x, rows)
    except staircase.TooManyStepsError:
        return [ir.Table(staircase.tabulate(expr, rounding, x, rows))]
    if isinstance(steps, ir.Threshold) and (op := multiply_shift.fit(steps, x)):
        return [op]
    own = _as_ops(steps, x)
    if _size(own) <= _LONG_LIST_BYTES * rows or straight_lines(expr, x, rows) is not None:
        return own
    if (found := shared_steps.find(expr, steps, x)) is None:
        return own
    line, steps = found
    shared = [line, *_as_ops(steps, ir.Tensor(x.name, x.shape, *shared_steps.limits(line)))]
    return shared if 2 * _size(shared) < _size(own) else own


def _as_ops(steps: ir.Threshold | staircase.Staircase, x: ir.Tensor) -> list[ir.Pointwise]:
    if isinstance(steps, ir.Threshold):
        count, values = steps, None
    else:
        count, values = ir.Threshold(steps.at, np.ones(len(steps.at), np.int64), 0), steps.values
    if x.hi - x.lo < 4 * (count.thresholds.shape[1] + 1):
        table = count.as_table(x).values
        return [ir.Table(table if values is None else np.take_along_axis(values, table, axis=1))]
    return [count] if values is None else [count, ir.Table(values)]


def _size(ops: list[ir.Pointwise]) -> int:
    return sum(op.constant_bytes for op in ops)


def _changes_nothing(op: ir.Pointwise, x: ir.Tensor) -> bool:
    if not isinstance(op, ir.Rescale) or (op.lo, op.hi) != (x.lo, x.hi):
        return False
    return bool((op.multiplier == 1 << op.shift).all() and not (op.addend >> op.shift).any())


def _approximate(
    cx: Context, x: Activation, rounding: RoundingRule
) -> tuple[Activation, Array, list[ir.Pointwise], float]:
    """Where no exact form is in reach: the widest multipliers, with the bound on their error."""
    distinct, classes = channel_classes(x.expr)
    lines = straight_lines(x.expr.take(distinct), x.tensor, len(distinct))
    if lines is None:
        return _approximate(cx, linear.linearize(cx, x)[0], rounding)
    lines, error = piecewise.shortened(lines, rounding)
    if (op := piecewise.fit(lines, rounding, x.tensor)) is None:
        raise cx.refusal("it has too many steps to find", "use 16 bits or fewer")
    return x, classes, [op], error + float(x.errors.integer.max())
