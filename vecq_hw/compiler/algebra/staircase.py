"""Finds exactly where the code of a quantized expression changes, channel by channel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra.exact import each, floats, integers, round_exactly
from vecq_hw.compiler.algebra.expr import Affine, Expr
from vecq_hw.compiler.algebra.slopes import is_monotone
from vecq_hw.ir import Array
from vecq_hw.ir.edges import SIGN
from vecq_hw.ir.source import RoundingRule
from vecq_hw.sim.edges import round_codes

#: The most steps, over all channels, that one quantizer may have.
MAX_STEPS = 1 << 25


class TooManyStepsError(Exception):
    pass


@dataclass(frozen=True)
class Staircase:
    """A staircase of any shape: the code is `values[c, i]` once x reaches i of `at[c]`."""

    at: Array
    values: Array


def find(
    expr: Expr, rounding: RoundingRule, x: ir.Tensor, channels: int
) -> ir.Threshold | Staircase:
    """The code of `expr` for every value of `x`, as thresholds if each channel is monotone."""
    if (line := expr.clamped_line()) is not None:
        return _solve_line(*line, rounding, x)
    steps = _search(expr, rounding, x, channels)
    return as_threshold(steps, x) or steps


def tabulate(expr: Expr, rounding: RoundingRule, x: ir.Tensor, channels: int) -> Array:
    """The code of every value of `x` in every channel, for when codes outnumber values."""
    if channels * (x.hi - x.lo + 1) > MAX_STEPS >> 3:
        raise TooManyStepsError
    c, values = np.meshgrid(np.arange(channels), np.arange(x.lo, x.hi + 1), indexing="ij")
    return _codes_at(expr, rounding, c.ravel(), values.ravel()).reshape(channels, -1)


def exact_code(value: Fraction, rounding: RoundingRule) -> int:
    limited = min(max(value, Fraction(rounding.lo - 1)), Fraction(rounding.hi + 1))
    return min(max(round_exactly(limited, rounding.mode), rounding.lo), rounding.hi)


def exact_codes(values: Array, rounding: RoundingRule) -> Array:
    return integers(each(lambda value: exact_code(value, rounding), values))


def float_codes(values: Array, rounding: RoundingRule) -> Array:
    return np.clip(round_codes(values, rounding.mode), rounding.lo, rounding.hi).astype(np.int64)


def boundaries(levels: Array, mode: str) -> tuple[Array, Array]:
    """The value from which rounding gives each level or more, and whether it counts itself."""
    positive = levels > 0
    always = np.ones(len(levels), bool)
    below, counts = {
        "ROUND": (0.5, levels % 2 == 0),
        "HALF_UP": (0.5, positive),
        "HALF_DOWN": (0.5, ~positive),
        "FLOOR": (0, always),
        "CEIL": (1, ~always),
        "DOWN": (~positive, positive),
        "UP": (positive, ~positive),
        SIGN: (1, always),
    }[mode]
    return levels - floats(below), counts


def _span(sign: Array, x: ir.Tensor) -> tuple[Array, Array]:
    """The least and the greatest `sign * x`, as columns."""
    return np.where(sign > 0, x.lo, -x.hi)[:, None], np.where(sign > 0, x.hi, -x.lo)[:, None]


def _solve_line(
    gain: Array, offset: Array, lo: Array, hi: Array, rounding: RoundingRule, x: ir.Tensor
) -> ir.Threshold:
    sign = np.where(gain < 0, -1, 1)
    slope = np.abs(gain)
    first, last = _span(sign, x)
    lowest, highest = (
        exact_codes(np.minimum(np.maximum(slope * end[:, 0] + offset, lo), hi), rounding)[:, None]
        for end in (first.astype(object), last.astype(object))
    )
    base, top = int(lowest.min()), int(highest.max())
    if (top - base) * len(gain) > MAX_STEPS or top - base > MAX_STEPS >> 4:
        raise TooManyStepsError
    levels = np.arange(base + 1, max(top, base + 1) + 1)
    boundary, counts = boundaries(levels, rounding.mode)
    a, b = floats(np.where(slope == 0, 1, slope))[:, None], floats(offset)[:, None]
    crossing = (boundary - b) / a
    inside = (levels > lowest) & (levels <= highest)
    doubt = (np.abs(boundary) + np.abs(b)) / a * 2.0**-48
    at = np.ceil(np.clip(crossing, first, last)).astype(np.int64)
    c, j = np.nonzero(inside & (np.abs(crossing - np.rint(crossing)) <= doubt))
    if len(c):
        at[c, j] = _exact_crossings(slope, offset, c, boundary[j], counts[j])
    at = np.where(inside, at, np.where(levels > highest, last + 1, first))
    return ir.Threshold(at, sign, base)


def _exact_crossings(
    slope: Array, offset: Array, c: Array, boundary: Array, counts: Array
) -> Array:
    """The least x with `slope * x + offset` at or past the boundary, in integers alone."""
    unit = each(lambda a, b: 2 * math.lcm(a.denominator, b.denominator), slope, offset)
    a, b = each(int, slope * unit)[c], each(int, offset * unit)[c]
    need = (2 * boundary).astype(np.int64).astype(object) * (unit // 2)[c] - b
    return (-(-(need + (~counts).astype(int).astype(object)) // a)).astype(np.int64)


def _enclosed_codes(
    expr: Expr, rounding: RoundingRule, channel: Array, lo: Array, hi: Array
) -> tuple[Array, Array, Array]:
    """The least and the greatest code from `lo` to `hi`, and the direction."""
    least, most, direction = expr.enclose(channel, lo, hi)
    unsure = np.flatnonzero(float_codes(least, rounding) != float_codes(most, rounding))
    if isinstance(expr, Affine) and len(unsure):
        # The tail of a SiLU is far closer to a zero point than float64 can tell, but has a sign.
        on_boundary = each(lambda offset: offset.denominator <= 2, expr.offset).astype(bool)
        i = unsure[on_boundary[channel[unsure]]]
        rest = expr.inner.enclose(channel[i], lo[i], hi[i])
        gain, offset = (constant[channel[i]] for constant in expr.approximate)
        side = np.sign(gain) * ((rest.lo > 0).astype(int) - (rest.hi < 0))
        floor = np.where(side > 0, offset + 0.25, -np.inf)
        ceiling = np.where(side < 0, offset - 0.25, np.inf)
        least[i], most[i] = (np.clip(end[i], floor, ceiling) for end in (least, most))
    return float_codes(least, rounding), float_codes(most, rounding), direction


def _codes_at(expr: Expr, rounding: RoundingRule, channel: Array, x: Array) -> Array:
    codes, most, _ = _enclosed_codes(expr, rounding, channel, x, x)
    unsure = codes != most
    codes[unsure] = exact_codes(expr.exact(channel[unsure], x[unsure]), rounding)
    return codes


def _search(expr: Expr, rounding: RoundingRule, x: ir.Tensor, channels: int) -> Staircase:
    """Halve every interval until it is proven to hold no step, or is one step."""
    c = np.arange(channels)
    a, b = np.full(channels, x.lo), np.full(channels, x.hi)
    ya, yb = _codes_at(expr, rounding, c, a), _codes_at(expr, rounding, c, b)
    first, monotone = ya, np.zeros(channels, bool)
    found = []
    while len(c):
        if len(c) > MAX_STEPS >> 2:
            raise TooManyStepsError
        open_ = ~monotone
        least, most, direction = _enclosed_codes(expr, rounding, c[open_], a[open_], b[open_])
        monotone[open_] = (least == most) | ~np.isnan(direction)
        open_ = ~monotone & (b - a > 1)
        monotone[open_] = is_monotone(expr, c[open_], a[open_], b[open_])
        step = (b - a == 1) & (ya != yb)
        found.append((c[step], b[step], yb[step]))
        split = (b - a > 1) & ~(monotone & (ya == yb))
        c, a, b, ya, yb, monotone = (v[split] for v in (c, a, b, ya, yb, monotone))
        middle = a + (b - a) // 2
        y = _codes_at(expr, rounding, c, middle)
        halves = ((c, c), (a, middle), (middle, b), (ya, y), (y, yb), (monotone, monotone))
        c, a, b, ya, yb, monotone = map(np.concatenate, halves)
    c, position, code = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((position, c))
    counts = np.bincount(c, minlength=channels)
    used = np.arange(max(1, counts.max())) < counts[:, None]
    at, values = np.full(used.shape, x.hi + 1), np.zeros(used.shape, np.int64)
    at[used], values[used] = position[order], code[order]
    values = np.column_stack([first, values])
    latest = np.minimum(np.arange(len(values.T)), counts[:, None])
    return Staircase(at, np.take_along_axis(values, latest, axis=1))


def as_threshold(steps: Staircase, x: ir.Tensor) -> ir.Threshold | None:
    change = np.diff(steps.values)
    sign = np.where((change < 0).any(axis=1), -1, 1)
    base, top = int(steps.values.min()), int(steps.values.max())
    if (change * sign[:, None] < 0).any() or (top - base) * len(sign) > MAX_STEPS:
        return None
    levels = np.arange(base + 1, max(top, base + 1) + 1)
    rows = []
    for at, values, direction in zip(steps.at, steps.values, sign, strict=True):
        starts = np.concatenate([[x.lo], at, [x.hi + 1]])
        if direction < 0:
            starts, values = 1 - starts[::-1], values[::-1]
        rows.append(starts[np.searchsorted(values, levels)])
    return ir.Threshold(np.array(rows), sign, base)
