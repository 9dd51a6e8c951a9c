"""Arrays of fractions, and irrational functions of them to 256 bits.

A rational result (the root of a square, the sigmoid of zero) is exact. A function that saturates
never reaches its limit, so that rounding downward sees it on the right side.
"""

import math
from fractions import Fraction
from functools import cache, partial

import mpmath
import numpy as np

BITS = 256
_MP = mpmath.MPContext()
_MP.prec = BITS


def each(function, *arrays):
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def exact(x):
    x = np.asarray(x)
    return x if x.dtype == object else each(Fraction, x)


def over_one_denominator(x):
    """Integer numerators, which multiply and add much faster than fractions do."""
    denominator = math.lcm(*{v.denominator for v in x.flat})
    return each(lambda v: v.numerator * (denominator // v.denominator), x), denominator


def _precisely(function, *arguments):
    y = function(*(_MP.mpf(v.numerator) / v.denominator for v in arguments))
    return int(_MP.sign(y)) * int(y.man) * Fraction(2) ** int(y.exp)


@cache
def sqrt(x):
    return Fraction(math.isqrt(x.numerator * x.denominator << 2 * BITS), x.denominator << BITS)


@cache
def exp(x):
    return _precisely(_MP.exp, min(max(x, -1000), 1000))


def log(x):
    return _precisely(_MP.log, x)


atan, cos, sin = (partial(_precisely, function) for function in (_MP.atan, _MP.cos, _MP.sin))


def sigmoid(x):
    return 1 / (1 + exp(-x))


def tanh(x):
    return 2 * sigmoid(2 * x) - 1


def erf(x):
    return -erf(-x) if x < 0 else 1 - _precisely(_MP.erfc, min(x, 30))


def power(x, exponent):
    if exponent.denominator == 1:
        return x**exponent.numerator
    if exponent.denominator == 2:
        return sqrt(x) ** exponent.numerator
    return _precisely(_MP.power, x, exponent)


def gelu(x, approximate="none"):
    if approximate == "none":
        return x * (1 + erf(x / sqrt(Fraction(2)))) / 2
    inner = sqrt(2 / _precisely(lambda: +_MP.pi)) * (x + Fraction("0.044715") * x**3)
    return x * (1 + tanh(inner)) / 2
