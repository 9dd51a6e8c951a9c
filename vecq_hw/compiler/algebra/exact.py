"""Exact arithmetic on numpy arrays of fractions.

Roots and transcendental values are rational where the true value is, and otherwise stand as
fractions that are right to `PRECISION` bits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from vecq_hw.ir import Array
from vecq_hw.ir.edges import SIGN

PRECISION = 256
_HALF = Fraction(1, 2)


def each(function: Callable[..., Any], *arrays: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def fractions(values: Any) -> Array:
    """The exact values of an array. Infinities stay floats, which compare well with fractions."""
    plain = np.asarray(values).astype(object)
    return each(lambda v: v if isinstance(v, float) and math.isinf(v) else Fraction(v), plain)


def floats(values: Any) -> Array:
    return np.asarray(values).astype(np.float64)


def is_integer(values: Array) -> bool:
    return all(value.denominator == 1 for value in values.flat)


def integers(values: Array) -> Array:
    return each(int, values).astype(np.int64)


def sqrt(value: Fraction) -> Fraction:
    scaled = value.numerator * value.denominator << 2 * PRECISION
    return Fraction(math.isqrt(scaled), value.denominator << PRECISION)


def round_exactly(value: Fraction, mode: str) -> int:
    sign = -1 if value < 0 else 1
    match mode:
        case "ROUND":
            return round(value)
        case "CEIL":
            return math.ceil(value)
        case "FLOOR":
            return math.floor(value)
        case "UP":
            return sign * math.ceil(abs(value))
        case "DOWN":
            return math.trunc(value)
        case "HALF_UP":
            return sign * math.floor(abs(value) + _HALF)
        case "HALF_DOWN":
            return sign * math.ceil(abs(value) - _HALF)
    assert mode == SIGN, mode
    return int(value >= 0)


def exact_unit(gains: Iterable[Fraction]) -> tuple[Fraction, list[int]] | None:
    """The largest unit of which `gains` are whole multiples, and those, unless they are vast."""
    gains, denominator = list(gains), 1
    for gain in gains:
        denominator = math.lcm(denominator, gain.denominator)
        if denominator.bit_length() > 8 * PRECISION:
            return None
    numerators = [gain.numerator * (denominator // gain.denominator) for gain in gains]
    divisor = math.gcd(*numerators) or denominator
    return Fraction(divisor, denominator), [n // divisor for n in numerators]


def common_unit(
    gains: Sequence[Fraction], sizes: Sequence[int], bits: int
) -> tuple[Fraction, list[int]]:
    """A positive unit, and `gains` as multiples of it, so that sum(gain * size) fits in `bits`.

    The multiples are exact if they can be. Otherwise they are rounded, with room left for
    a later sum, and the gain of the widest term is kept exact.
    """
    gains = [gain if size else Fraction(0) for gain, size in zip(gains, sizes, strict=True)]
    found = exact_unit(gains)
    if found and not sum(abs(m) * size for m, size in zip(found[1], sizes, strict=True)) >> bits:
        return found
    # In floats, since a sum of many unrelated fractions grows without end.
    largest = Fraction(max(map(abs, gains)))
    shares = (float(abs(gain) / largest) * size for gain, size in zip(gains, sizes, strict=True))
    total = largest * Fraction(math.fsum(shares) * (1 + 2.0**-40))
    _, anchor = max((size, abs(gain)) for gain, size in zip(gains, sizes, strict=True) if gain)
    unit = total / (1 << max(bits - 6, 1))
    if total < anchor * (1 << bits):
        unit = Fraction(anchor) / max(1, math.floor(anchor / unit))
    return unit, [round(gain / unit) for gain in gains]
