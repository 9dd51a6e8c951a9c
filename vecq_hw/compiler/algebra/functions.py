"""The functions of one real number from which every elementwise operator is composed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from vecq_hw.compiler.algebra import exact
from vecq_hw.ir import Array

#: Beyond this argument exp is far outside every code range, and float64's too.
_FAR = 600


@dataclass(frozen=True)
class Function:
    name: str
    approximate: Callable[[Array], Array]
    exact: Callable[[Fraction], Fraction]
    #: 1 or -1 if monotone; NaN otherwise, and then the slope is at most 1.
    direction: float = 1
    #: Given only if it is itself monotone on each side of zero.
    derivative: Callable[[Array], Array] = lambda x: x * np.nan
    defined: Callable[[Array, Array], Array | bool] = lambda lo, hi: True
    #: Its largest step, which the least error in the argument can cause.
    jump: int = 0

    def steepest(self, lo: Array, hi: Array) -> Array:
        """To carry error bounds through. That of a root is taken a little way from zero."""
        lo = np.maximum(lo, hi * 1e-6) + 1e-30 if self.name == "Sqrt" else lo
        slopes = [abs(self.derivative(x)) for x in (lo, hi, np.clip(0, lo, hi))]
        return np.nan_to_num(np.maximum.reduce(slopes), nan=1.0)


def _precise(name: str, value: Fraction) -> Fraction:
    import mpmath

    with mpmath.workprec(exact.PRECISION):
        result = getattr(mpmath, name)(mpmath.mpf(value.numerator) / value.denominator)
    mantissa, exponent = abs(int(result.man)), int(result.exp)
    return (-mantissa if result < 0 else mantissa) * Fraction(2) ** exponent


def _exp(value: Fraction) -> Fraction:
    return _precise("exp", max(Fraction(-_FAR), min(Fraction(_FAR), value)))


def _sigmoid(value: Fraction) -> Fraction:
    return 1 / (1 + _exp(-value))


def _erfc(value: Fraction) -> Fraction:
    """Computed from the near tail, so that the result never collapses onto its limit."""
    tail = _precise("erfc", min(abs(value), Fraction(24)))
    return tail if value >= 0 else 2 - tail


def _softplus(value: Fraction) -> Fraction:
    return max(value, Fraction(0)) + _precise("log1p", _exp(-abs(value)))


def _scipy(name: str, limit: float) -> Callable[[Array], Array]:
    def call(x: Array) -> Array:
        from scipy import special

        return np.asarray(getattr(special, name)(np.clip(x, -limit, limit)))

    return call


def _near(x: Array) -> Array:
    return np.clip(x, -_FAR, _FAR)


def _logistic(x: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-_near(x))))


def _logistic_slope(x: Array) -> Array:
    return _logistic(x) * _logistic(-x)


def _erf_slope(x: Array) -> Array:
    return np.asarray(np.exp(-_near(x * x)) * 2 / math.sqrt(math.pi))


FUNCTIONS = {
    function.name: function
    for function in (
        Function("Sigmoid", _logistic, _sigmoid, 1, _logistic_slope),
        Function(
            "Tanh",
            np.tanh,
            lambda v: 2 * _sigmoid(2 * v) - 1,
            1,
            lambda x: 4 * _logistic_slope(2 * x),
        ),
        Function("Erf", _scipy("erf", 24), lambda v: 1 - _erfc(v), 1, _erf_slope),
        Function("Erfc", _scipy("erfc", 24), _erfc, -1, lambda x: -_erf_slope(x)),
        Function("Exp", lambda x: np.exp(_near(x)), _exp, 1, lambda x: np.exp(_near(x))),
        Function(
            "Softplus", lambda x: np.logaddexp(0, np.maximum(x, -_FAR)), _softplus, 1, _logistic
        ),
        Function(
            "Log", np.log, lambda v: _precise("log", v), 1, np.reciprocal, lambda lo, _: lo > 0
        ),
        Function(
            "Sqrt",
            lambda x: np.sqrt(np.maximum(x, 0)),
            lambda v: exact.sqrt(max(v, Fraction(0))),
            derivative=lambda x: 0.5 / np.sqrt(x),
            defined=lambda lo, hi: lo >= -1e-13 * hi,
        ),
        Function(
            "Reciprocal",
            np.reciprocal,
            lambda v: 1 / v,
            -1,
            lambda x: -(x**-2),
            lambda lo, hi: lo * hi > 0,
        ),
        Function("Atan", np.arctan, lambda v: _precise("atan", v), 1, lambda x: 1 / (1 + x * x)),
        Function("Sin", np.sin, lambda v: _precise("sin", v), math.nan),
        Function("Cos", np.cos, lambda v: _precise("cos", v), math.nan),
        Function("Sign", np.sign, lambda v: Fraction((v > 0) - (v < 0)), jump=2),
        Function("Floor", np.floor, lambda v: Fraction(math.floor(v)), jump=1),
        Function("Ceil", np.ceil, lambda v: Fraction(math.ceil(v)), jump=1),
        Function("Round", np.rint, lambda v: Fraction(round(v)), jump=1),
    )
}
