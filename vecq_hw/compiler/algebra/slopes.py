"""Encloses the derivative of an expression, to prove it monotone where its parts pull both ways.

SiLU and hard-swish are such products. Without the proof, every integer whose value float64
cannot tell from a boundary needs exact arithmetic, and a wide sum has millions of those.
"""

from __future__ import annotations

import numpy as np

from vecq_hw.compiler.algebra.expr import Affine, Apply, Clamp, Combine, Expr
from vecq_hw.ir import Array

#: Its ends are NaN where nothing is known.
Interval = tuple[Array, Array]


def is_monotone(expr: Expr, channel: Array, lo: Array, hi: Array) -> Array:
    least, most = slope(expr, channel, lo, hi)
    return np.asarray((least > 0) | (most < 0))


def _hull(*ends: Array) -> Interval:
    lo, hi = np.minimum.reduce(ends), np.maximum.reduce(ends)
    return lo - abs(lo) * 2.0**-38, hi + abs(hi) * 2.0**-38


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(u * v for u in a for v in b))


def slope(expr: Expr, channel: Array, lo: Array, hi: Array) -> Interval:
    def rate(operand: Expr) -> Interval:
        return slope(operand, channel, lo, hi)

    def value(operand: Expr) -> Interval:
        return operand.enclose(channel, lo, hi).ends

    match expr:
        case Affine():
            return _hull(*(end * expr.approximate[0][channel] for end in rate(expr.inner)))
        case Clamp():
            (a, b), (low, high) = value(expr.inner), (end[channel] for end in expr.approximate)
            always_inside, ever_inside = (a > low) & (b < high), (b >= low) & (a <= high)
            return _product(rate(expr.inner), (always_inside * 1.0, ever_inside * 1.0))
        case Apply():
            a, b = value(expr.inner)
            outer = _hull(*map(expr.function.derivative, (a, b, np.clip(0, a, b))))
            return _product(rate(expr.inner), outer)
        case Combine():
            left, right = rate(expr.left), rate(expr.right)
            if expr.kind == "mul":
                left, right = _product(left, value(expr.right)), _product(right, value(expr.left))
            return _hull(left[0] + right[0], left[1] + right[1])
    return np.ones(len(channel)), np.ones(len(channel))
