"""A smooth function of a wide integer as straight pieces, where no table or staircase will do.

Over an interval in which the slope stays within [m, M], the chord is at most (M - m) / 4 times
the interval's length from the function. Intervals are halved until that bound is small.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact, slopes
from vecq_hw.compiler.algebra.expr import Affine, Apply, Enclosure, Expr, channel_classes, line
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation
from vecq_hw.ir import Array

#: The error that is aimed at, as a share of 1 or of the function's size if that is less.
_TOLERANCE = 2.0**-14
_MOST_PIECES = 2048


def interpolated(cx: Context, x: Activation, bits: int) -> Activation | None:
    """`x` as a line on a new tensor, with its error bound; None if it is not smooth."""
    functions = [part.function for part in x.expr.parts() if isinstance(part, Apply)]
    if not functions or any(f.jump or np.isnan(f.direction) for f in functions):
        return None
    x = _on_one_curve(cx, x)
    size = min(float(x.bounds.magnitude.max()), 1)
    for tolerance in _TOLERANCE * size * 4.0 ** np.arange(4):
        if result := in_chords(cx, x, bits, lambda _, most=tolerance: most):  # type: ignore[misc]
            return replace(result, errors=result.errors.plus_integer_error(tolerance))
    return None


def in_chords(
    cx: Context, x: Activation, bits: int, tolerance: Callable[[Enclosure], Array | float]
) -> Activation | None:
    """`x` as a line on a new tensor. Its error bound lacks the `tolerance` of each piece."""
    distinct, classes = channel_classes(x.expr)
    rows = [_corners(x.expr, channel, x.tensor, tolerance) for channel in distinct]
    count = max(map(len, rows))
    if not all(map(len, rows)):
        return None
    corners = np.array([np.pad(row, (0, count - len(row)), "edge") for row in rows])
    found = x.expr.enclose(np.repeat(distinct, count), corners.ravel(), corners.ravel())
    # The steepest piece must stay within 62 bits, however far it is drawn.
    rise = np.abs(np.diff(found.lo.reshape(corners.shape))) / np.maximum(np.diff(corners), 1)
    reach = rise.max() * (x.tensor.hi - x.tensor.lo)
    least = max(found.magnitude.max() * 2.0 ** (1 - min(bits, 30)), reach * 2.0**-59)
    unit = Fraction(2) ** int(np.frexp(least)[1])
    if not np.isfinite(least):
        return None
    values = np.rint(found.lo / float(unit)).astype(np.int64).reshape(corners.shape)

    length = np.maximum(np.diff(corners), 1).astype(object)
    shift = exact.each(int.bit_length, length)
    multiplier = (np.diff(values).astype(object) << shift) // length
    addend = (values[:, :-1].astype(object) << shift) - multiplier * corners[:, :-1].astype(object)
    constants = multiplier.astype(np.int64), addend, shift.astype(np.int64)
    ends = values.min(axis=1), values.max(axis=1)
    op = ir.Piecewise(corners[:, 1:-1], *constants, 0 * constants[0], *ends)
    gain = np.full(x.tensor.channels, unit, object)
    errors = x.errors.plus_integer_error(2.5 * float(unit) + (found.hi - found.lo).max())
    tensor = cx.emit_rows(op, classes, x.tensor)
    return replace(x, tensor=tensor, expr=line(gain, 0 * gain), errors=errors)


def _corners(
    expr: Expr, channel: int, x: ir.Tensor, tolerance: Callable[[Enclosure], Array | float]
) -> Array:
    """Where the pieces meet, from end to end; empty if too many are needed."""
    corners, a, b = [x.lo, x.hi], np.array([x.lo]), np.array([x.hi])
    while len(a) and len(corners) <= _MOST_PIECES:
        channels = np.full(len(a), channel)
        least, most = slopes.slope(expr, channels, a, b)
        close = (most - least) * (b - a) / 4 <= tolerance(expr.enclose(channels, a, b))
        a, b = (end[~close & (b - a > 1)] for end in (a, b))
        corners += (middle := a + (b - a) // 2).tolist()
        a, b = np.concatenate([a, middle]), np.concatenate([middle, b])
    return np.sort(corners if not len(a) else [])


def _on_one_curve(cx: Context, x: Activation) -> Activation:
    """If the channels differ only in a gain and an offset ahead of the function, apply those."""
    first = x.expr.first_line()
    assert first is not None
    if len(channel_classes(x.expr)[0]) == 1 or not first.gain.all() or x.tensor.bits > 28:
        return x
    reach = replace(x, expr=first).bounds.magnitude.max()
    unit = Fraction(2) ** (int(np.frexp(reach)[1]) - 28)
    curve = _simplified(x.expr.of(line(unit / first.gain, -first.offset / first.gain)))
    if len(channel_classes(curve)[0]) > 1:
        return x
    gain, offset = (exact.each(round, c / unit * 2**32) for c in (first.gain, first.offset))
    op = ir.Rescale(exact.integers(gain), exact.integers(offset) + (1 << 31), 32, 0, 0)
    lo, hi = (end >> 32 for end in op.sum_range(x.tensor))
    channels = np.arange(x.tensor.channels)
    steepest = np.abs(slopes.slope(curve, channels, 0 * channels + lo, 0 * channels + hi)).max()
    if not np.isfinite(steepest):
        return x
    tensor = cx.emit(replace(op, lo=lo, hi=hi), x.tensor)
    return replace(x, tensor=tensor, expr=curve, errors=x.errors.plus_integer_error(steepest))


def _simplified(expr: Expr) -> Expr:
    """With each line of a line as one."""
    if type(expr) is Expr:
        return expr
    operands = {name: _simplified(v) for name, v in vars(expr).items() if isinstance(v, Expr)}
    if isinstance(expr, Affine):
        return operands["inner"].affine(expr.gain, expr.offset)
    return replace(expr, **operands)
