"""Turns activations into integers that are proportional to their real values, as sums need.

All is exact unless the integers would outgrow 62 bits, or the real values are irrational. Then
they are rounded, and `ErrorBounds.integer` carries the bound.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact, piecewise
from vecq_hw.compiler.algebra.expr import Affine, Clamp, Combine, channel_classes, line
from vecq_hw.compiler.algebra.lines import Line, straight_lines
from vecq_hw.compiler.tensors import chords
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation
from vecq_hw.ir import Array
from vecq_hw.ir.source import RoundingRule

_TABLE_ENTRIES = 1 << 17


def linearize(cx: Context, x: Activation, bits: int = 48) -> tuple[Activation, Affine]:
    """The same values as a gain and an offset on an integer tensor."""
    if x.line is None:
        x = replace(_linear_form(cx, x, bits), index=x.index, layer=x.layer)
    assert x.line is not None
    return x, x.line


def integer_multiples(
    cx: Context, x: Activation, groups: int, bits: int = 48, keep: Array | None = None
) -> Activation:
    """The same values as `unit * code + keep`, with one unit for each group of channels."""
    x, form = linearize(cx, x, bits)
    keep = 0 * form.offset if keep is None else keep
    gains, offsets = form.gain.reshape(groups, -1), (form.offset - keep).reshape(groups, -1)
    if (gains == gains[:, :1]).all() and not offsets.any():
        return x
    depth = gains.shape[1]
    sizes = [x.tensor.magnitude] * depth + [1] * depth
    solved = [exact.common_unit([*g, *o], sizes, bits) for g, o in zip(gains, offsets, strict=True)]
    unit = np.repeat(np.array([unit for unit, _ in solved], object), depth)
    multiplier, addend = np.hsplit(np.array([multiples for _, multiples in solved]), 2)
    return _rescaled(cx, x, multiplier.ravel(), addend.ravel(), line(unit, keep))


def with_code_for(
    cx: Context, x: Activation, real: Fraction, groups: int, bits: int = 48
) -> tuple[Activation, int]:
    """An integer form in which one code, within its range, means `real` in every channel."""
    x, form = linearize(cx, x, bits)
    gains = form.gain.reshape(groups, -1)
    code = (real - form.offset[0]) / (form.gain[0] or 1)
    fits = code.denominator == 1 and x.tensor.lo <= code <= x.tensor.hi
    if fits and (gains == gains[:, :1]).all() and (form.gain * code + form.offset == real).all():
        return x, int(code)
    x = integer_multiples(cx, x, groups, bits, keep=0 * form.offset + real)
    if not x.tensor.lo <= 0 <= x.tensor.hi:
        ones = np.ones(x.tensor.channels, np.int64)
        wider = ir.Rescale(ones, 0 * ones, 0, min(x.tensor.lo, 0), max(x.tensor.hi, 0))
        x = replace(x, tensor=cx.emit(wider, x.tensor))
    return x, 0


def add(cx: Context, a: Activation, b: Activation) -> Activation:
    """The sum of two activations that are laid out alike."""
    (a, left), (b, right) = linearize(cx, a), linearize(cx, b)
    sizes = a.tensor.magnitude, b.tensor.magnitude
    both = Combine("add", line(left.gain, 0 * left.gain), line(right.gain, 0 * left.gain))
    distinct, classes = channel_classes(both)
    solved = [exact.common_unit((left.gain[c], right.gain[c]), sizes, 61) for c in distinct]
    unit = np.array([unit for unit, _ in solved], object)[classes]
    factors = np.array([multiples for _, multiples in solved], np.int64)[classes].T
    errors = a.errors + b.errors
    for form, factor, size in zip((left, right), factors, sizes, strict=True):
        wrong = abs(form.gain - unit * factor.astype(object)) * size
        errors = errors.plus_integer_error(exact.floats(wrong))
    tensor = cx.emit(ir.Add(factors[0].copy(), factors[1].copy()), a.tensor, b.tensor)
    result = replace(a, tensor=tensor, layer=a.layer or b.layer)
    return result.derive(line(unit, left.offset + right.offset), errors)


def shared_bits(a: Activation, b: Activation, total: int) -> tuple[int, int]:
    """The widths of two factors: equal, unless one needs more than its half of `total`."""
    half = total // 2
    narrow = min(a.tensor.bits, b.tensor.bits, half)
    if max(a.tensor.bits, b.tensor.bits) <= half:
        return half, half
    return (total - narrow, narrow) if a.tensor.bits >= b.tensor.bits else (narrow, total - narrow)


def multiply(cx: Context, a: Activation, b: Activation) -> Activation:
    """The product of two activations that are laid out alike."""
    bits = shared_bits(a, b, 60)
    a, b = (
        integer_multiples(cx, x, x.tensor.channels, n) for x, n in zip((a, b), bits, strict=True)
    )
    gain = linearize(cx, a)[1].gain * linearize(cx, b)[1].gain
    result = replace(a, tensor=cx.emit(ir.Mul(), a.tensor, b.tensor), layer=a.layer or b.layer)
    return result.derive(line(gain, 0 * gain), a.errors * b.errors)


def _rescaled(
    cx: Context,
    x: Activation,
    multiplier: Array,
    addend: Array,
    meaning: Affine,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Activation:
    """`multiplier * code + addend`, read as `meaning`, in place of the line `x`."""
    form = linearize(cx, x)[1]
    m, c = multiplier.astype(object), addend.astype(object)
    wrong = abs(form.gain - meaning.gain * m) * x.tensor.magnitude
    wrong += abs(form.offset - meaning.offset - meaning.gain * c)
    errors = x.errors.plus_integer_error(exact.floats(wrong))
    op = ir.Rescale(multiplier.astype(np.int64), addend.astype(np.int64), 0, 0, 0)
    lo, hi = (int(min(max(end, limits[0]), limits[1])) for end in op.sum_range(x.tensor))
    tensor = cx.emit(replace(op, lo=lo, hi=hi), x.tensor)
    return replace(x, tensor=tensor, expr=meaning, errors=errors)


def _linear_form(cx: Context, x: Activation, bits: int) -> Activation:
    expr = x.expr
    distinct, classes = channel_classes(expr)
    small = len(distinct) * (x.tensor.hi - x.tensor.lo + 1) <= _TABLE_ENTRIES
    if small and not _is_clamped_once(x) and not _is_wide_square(x):
        if x.tensor.bits > 8 and (straight := _in_pieces(cx, x, distinct, classes, bits)):
            return straight
        return _tabulated(cx, x, distinct, classes, bits)
    if curve := chords.interpolated(cx, x, bits):
        return curve
    # The parts start without error, and what their rounding adds is put on top of the whole's.
    match expr:
        case Affine():
            inner = linearize(cx, x.subexpression(expr.inner), bits)[0]
            result = inner.affine(expr.gain, expr.offset)
        case Clamp():
            result = _clamped(cx, x.subexpression(expr.inner), expr, bits)
        case Combine():
            a, b = x.subexpression(expr.left), x.subexpression(expr.right)
            result = (add if expr.kind == "add" else multiply)(cx, a, b)
        case _:
            raise cx.refusal(
                "it needs integers, but reads a nonlinear function of a wide sum",
                "put an activation quantizer before it",
            )
    return replace(result, errors=x.errors.plus_integer_error(result.errors.integer))


def _is_clamped_once(x: Activation) -> bool:
    """As ReLU is, with any gain and offset after it: a Rescale does that with no table."""
    form = x.expr.clamped_line()
    if form is None:
        return False
    return bool((np.isinf(exact.floats(form.lo)) | np.isinf(exact.floats(form.hi))).all())


def _is_wide_square(x: Activation) -> bool:
    """A Mul does that exactly, where a table would be long."""
    if not isinstance(x.expr, Combine) or x.expr.kind != "mul" or x.tensor.bits <= 8:
        return False
    factors = (replace(x, expr=part).line for part in (x.expr.left, x.expr.right))
    return all(form and not form.offset.any() for form in factors)


def _in_pieces(
    cx: Context, x: Activation, distinct: Array, classes: Array, bits: int
) -> Activation | None:
    """What `_tabulated` gives, without the table, for a function made of straight lines."""
    channels = straight_lines(x.expr.take(distinct), x.tensor, len(distinct))
    if channels is None:
        return None
    every = [a for lines in channels for a in lines]
    largest = max(abs(a.at(end)) for a in every for end in (a.first, a.last))
    found, errors = exact.exact_unit(v for a in every for v in (a.gain, a.offset)), x.errors
    if found and largest < found[0] * (1 << bits):
        unit = found[0]
    else:
        unit = _rounding_unit(float(largest), bits)
        errors = errors.plus_integer_error(float(unit) / 2)
    scaled = [[Line(a.first, a.last, a.gain / unit, a.offset / unit) for a in c] for c in channels]
    op = piecewise.fit(scaled, RoundingRule("ROUND", -(1 << bits), 1 << bits), x.tensor)
    if op is None:
        return None
    gain = np.full(x.tensor.channels, unit, object)
    tensor = cx.emit_rows(op, classes, x.tensor)
    return replace(x, tensor=tensor, expr=line(gain, 0 * gain), errors=errors)


def _rounding_unit(largest: float, bits: int) -> Fraction:
    return Fraction(2) ** (math.frexp(largest)[1] - min(bits - 1, 40))


def _tabulated(
    cx: Context, x: Activation, distinct: Array, classes: Array, bits: int
) -> Activation:
    codes = np.arange(x.tensor.lo, x.tensor.hi + 1)
    points = np.repeat(distinct, len(codes)), np.tile(codes, len(distinct))
    errors, found = x.errors, None
    # A few entries show at little cost that most smooth functions have no exact table.
    for step in (len(points[0]) // 61 + 1, 1):
        found = exact.exact_unit(x.expr.exact(*(p[::step] for p in points)))
        if found and max(map(abs, found[1])) >> bits:
            found = None
        if not found:
            break
    if found:
        unit, multiples = found[0], np.array(found[1], np.int64)
    else:
        value = x.expr.enclose(*points, points[1])
        unit = _rounding_unit(value.magnitude.max(), bits)
        multiples = np.rint(value.lo / float(unit)).astype(np.int64)
        errors = errors.plus_integer_error(float(unit) / 2 + (value.hi - value.lo).max())
    table = multiples.reshape(len(distinct), -1)
    tensor = cx.emit(ir.Table(table if len(distinct) == 1 else table[classes]), x.tensor)
    gain = np.full(x.tensor.channels, unit, object)
    return replace(x, tensor=tensor, expr=line(gain, 0 * gain), errors=errors)


def _clamped(cx: Context, x: Activation, clamp: Clamp, bits: int) -> Activation:
    """One bound at a time: moved to code zero, it is the same for every channel."""
    for bound, limits in ((clamp.lo, (0, np.inf)), (clamp.hi, (-np.inf, 0))):
        x, form = linearize(cx, x, bits)
        absent = np.isinf(exact.floats(bound))
        if absent.all():
            continue
        beyond = abs(form.gain) * x.tensor.magnitude + abs(form.offset)
        bound = np.where(absent, -beyond if limits[0] == 0 else beyond, bound)
        sizes = x.tensor.magnitude, 1
        pairs = zip(form.gain, form.offset - bound, strict=True)
        solved = [exact.common_unit(pair, sizes, max(bits, x.tensor.bits + 2)) for pair in pairs]
        unit = np.array([unit for unit, _ in solved], object)
        multiplier, addend = np.array([multiples for _, multiples in solved]).T
        x = _rescaled(cx, x, multiplier, addend, line(unit, bound), limits)
    return x
