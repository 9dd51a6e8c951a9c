"""Lists of fractions, and the irrational functions to far more bits than any code needs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_BITS = 320
#: Past this exponent only the sign of a tail can matter, and that is kept.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Rationals:
    """The numbers `table[which]`. Ties come in crowds, and equal ones are computed only once."""

    table: Array
    which: Array

    @classmethod
    def of(cls, numbers: Array) -> Rationals:
        if numbers.dtype == object:
            return cls(numbers, np.arange(len(numbers)))
        distinct, which = np.unique(numbers, return_inverse=True)
        return cls(each(_fraction, distinct.astype(object)), which)

    @classmethod
    def merged(cls, count: int, parts: Iterable[tuple[Array, Rationals]]) -> Rationals:
        """A list of `count` numbers, from parts and the places that each fills."""
        which, tables = np.empty(count, np.intp), [np.empty(0, object)]
        for places, part in parts:
            which[places] = part.which + sum(map(len, tables))
            tables.append(part.table)
        return cls(np.concatenate(tables), which)

    def __getitem__(self, index: Array) -> Rationals:
        return Rationals(self.table, self.which[index])

    @property
    def values(self) -> Array:
        return self.table[self.which]


def each(function: Callable[..., Any], *arrays: Array) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def combined(function: Callable[..., Any], *operands: Rationals) -> Rationals:
    """`function` of the operands, element by element."""
    key = np.zeros(len(operands[0].which), np.int64)
    for operand in operands:
        key = key * len(operand.table) + operand.which
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    return Rationals(each(function, *(x[first].values for x in operands)), which)


def sums_of_products(a: Rationals, b: Rationals, length: int) -> Array:
    """The sum of `a * b` over each run of `length`; in integers, if they have a common unit."""
    (left, unit), (right, other_unit) = _whole(a.table), _whole(b.table)
    sums = (left[a.which] * right[b.which]).reshape(-1, length).sum(axis=1)
    return np.asarray(sums * (unit * other_unit))


def _whole(table: Array) -> tuple[Array, Fraction]:
    common = 1
    for denominator in {number.denominator for number in table}:
        common = math.lcm(common, denominator)
        if common.bit_length() > 4 * _BITS:
            return table, Fraction(1)
    return each(lambda v: v.numerator * (common // v.denominator), table), Fraction(1, common)


def _fraction(number: float) -> Fraction | float:
    """An infinite limit of a clip stays a float, which compares well with fractions."""
    return Fraction(number) if math.isfinite(number) else number


@functools.lru_cache(1 << 14)
def irrational(name: str, x: Fraction) -> Fraction:
    """The function that mpmath has by that name."""
    import mpmath

    with mpmath.workprec(_BITS):
        y = getattr(mpmath, name)(mpmath.fdiv(x.numerator, x.denominator))
        mantissa, exponent = mpmath.frexp(y)
        return int(mpmath.ldexp(mantissa, _BITS)) * Fraction(2) ** (exponent - _BITS)


def clamped(x: Fraction, lo: int, hi: int) -> Fraction:
    return Fraction(lo) if x < lo else Fraction(hi) if x > hi else x


def root(x: Fraction) -> Fraction:
    top, bottom = math.isqrt(max(x.numerator, 0)), math.isqrt(x.denominator)
    rational = Fraction(top, bottom)
    return rational if x <= 0 or rational * rational == x else irrational("sqrt", x)


def exp(x: Fraction) -> Fraction:
    return irrational("exp", clamped(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def tanh(x: Fraction) -> Fraction:
    tail = exp(-2 * abs(x))
    return (1 - tail) / (1 + tail) * (1 if x > 0 else -1)


def erf(x: Fraction) -> Fraction:
    return (1 - irrational("erfc", clamped(abs(x), 0, 26))) * (1 if x > 0 else -1)


def softplus(x: Fraction) -> Fraction:
    return max(x, Fraction(0)) + irrational("log1p", exp(-abs(x)))


def power(base: Fraction, exponent: Fraction) -> Fraction:
    if exponent.denominator > 2 or abs(exponent) > 64:
        return exp(exponent * irrational("log", base)) if base else base
    return (root(base) if exponent.denominator == 2 else base) ** exponent.numerator
