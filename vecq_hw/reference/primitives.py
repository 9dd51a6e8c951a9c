"""The elementwise steps of which every operator is made: in floats, exactly, and their errors."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import numpy as np

from vecq_hw.reference import rationals
from vecq_hw.reference.rationals import Array, irrational


@dataclass(frozen=True)
class Precision:
    """The arithmetic of a run. `unit` is the relative error of one operation."""

    unit: float
    #: Whether a sum's errors may all point one way. Otherwise they grow like a random walk.
    worst_case: bool = False

    def of_sum(self, terms: int) -> float:
        return self.unit * (2 + terms if self.worst_case else 4 + math.sqrt(terms) / 4)


#: The reference's own arithmetic. Its bounds are safe: they decide what is settled in fractions.
FLOAT64 = Precision(2.0**-52, worst_case=True)
#: What a float32 run by another program can be expected to keep to.
FLOAT32 = Precision(2.0**-24)


class Bounds(NamedTuple):
    """Limits on a value's magnitude and on its error. Both broadcast against it."""

    size: Array
    error: Array


class Operand(Protocol):
    shape: tuple[int, ...]
    varying: bool

    @property
    def floats(self) -> Array: ...

    def bounds(self, precision: Precision) -> Bounds: ...


@dataclass(frozen=True)
class Primitive:
    floats: Callable[..., Array]
    exactly: Callable[..., Any]
    #: From the precision and the operands.
    bounds: Callable[..., Bounds]
    #: Whether IEEE 754 fixes every bit of its float32 result.
    standard: bool = False


def _sum_bounds(p: Precision, a: Operand, b: Operand) -> Bounds:
    x, y = a.bounds(p), b.bounds(p)
    size = x.size + y.size
    return Bounds(size, x.error + y.error + p.unit * size)


def _product_bounds(p: Precision, a: Operand, b: Operand) -> Bounds:
    x, y = a.bounds(p), b.bounds(p)
    size = x.size * y.size
    return Bounds(size, x.error * (y.size + y.error) + x.size * y.error + p.unit * size)


def _quotient_bounds(p: Precision, a: Operand, b: Operand) -> Bounds:
    x, y = a.bounds(p), b.bounds(p)
    least = np.maximum(np.abs(b.floats) - y.error, 0)
    size = x.size / least
    return Bounds(size, (x.error + size * y.error) / least + p.unit * size)


def _choice_bounds(direction: int, p: Precision, a: Operand, b: Operand) -> Bounds:
    x, y = a.bounds(p), b.bounds(p)
    if b.varying:
        return Bounds(np.maximum(x.size, y.size), np.maximum(x.error, y.error))
    # A limit that is never reached, such as the largest float, adds nothing.
    return Bounds(np.maximum(x.size, direction * b.floats), np.maximum(x.error, y.error))


def _power_bounds(p: Precision, a: Operand, b: Operand) -> Bounds:
    base, exponent = np.abs(a.floats), b.floats
    y, off = base**exponent, a.bounds(p).error
    spread = np.abs((base + off) ** exponent - np.maximum(base - off, 0) ** exponent)
    by_exponent = np.nan_to_num(y * np.abs(np.log(base))) * b.bounds(p).error
    return Bounds(y + spread, spread + by_exponent + 8 * p.unit * y)


def _bounded(
    floats: Callable[[Array], Array], exactly: Any, slope: float, size: float
) -> Primitive:
    """A function that is nowhere steeper than `slope`, nor larger than `size`."""

    def bounds(p: Precision, a: Operand) -> Bounds:
        return Bounds(np.full((1,) * len(a.shape), size), slope * a.bounds(p).error + 8 * p.unit)

    return Primitive(floats, exactly, bounds)


def _rising(floats: Callable[[Array], Array], exactly: Any, roundings: int = 8) -> Primitive:
    """A function that never falls, so that the ends of an interval bound it."""

    def bounds(p: Precision, a: Operand) -> Bounds:
        x, off = a.floats, a.bounds(p).error
        low, high = floats(x - off), floats(x + off)
        size = np.maximum(np.abs(low), np.abs(high))
        return Bounds(size, high - low + roundings * p.unit * size)

    return Primitive(floats, exactly, bounds, standard=roundings <= 1)


def _erf(x: Array) -> Array:
    from scipy import special

    return np.asarray(special.erf(x))


PRIMITIVES = {
    "add": Primitive(np.add, operator.add, _sum_bounds, True),
    "sub": Primitive(np.subtract, operator.sub, _sum_bounds, True),
    "mul": Primitive(np.multiply, operator.mul, _product_bounds, True),
    "div": Primitive(np.divide, operator.truediv, _quotient_bounds, True),
    "max": Primitive(np.maximum, max, functools.partial(_choice_bounds, 1), True),
    "min": Primitive(np.minimum, min, functools.partial(_choice_bounds, -1), True),
    "pow": Primitive(np.power, rationals.power, _power_bounds),
    "abs": Primitive(np.abs, abs, lambda p, a: a.bounds(p), True),
    "sigmoid": _bounded(
        lambda x: 1 / (1 + np.exp(-x)), lambda v: 1 / (1 + rationals.exp(-v)), 0.25, 1.0
    ),
    "tanh": _bounded(np.tanh, rationals.tanh, 1, 1.0),
    "erf": _bounded(_erf, rationals.erf, 1.13, 1.0),
    "atan": _bounded(np.arctan, functools.partial(irrational, "atan"), 1, 1.6),
    "sin": _bounded(np.sin, functools.partial(irrational, "sin"), 1, 1.0),
    "cos": _bounded(np.cos, functools.partial(irrational, "cos"), 1, 1.0),
    "exp": _rising(np.exp, rationals.exp),
    "log": _rising(np.log, functools.partial(irrational, "log")),
    "softplus": _rising(lambda x: np.logaddexp(x, 0), rationals.softplus),
    "sqrt": _rising(lambda x: np.sqrt(np.maximum(x, 0)), rationals.root, 1),
    "sign": _rising(np.sign, lambda v: Fraction((v > 0) - (v < 0)), 0),
    "floor": _rising(np.floor, lambda v: Fraction(math.floor(v)), 0),
    "ceil": _rising(np.ceil, lambda v: Fraction(math.ceil(v)), 0),
    "round": _rising(np.rint, lambda v: Fraction(round(v)), 0),
}
