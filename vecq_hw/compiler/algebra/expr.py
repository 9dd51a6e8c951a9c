"""Real-valued functions of one integer, with constants for each channel.

An expression is evaluated in two ways: exactly, and in float64 as an enclosure that is sure to
hold the exact value. The second is quick and settles all but the values next to a boundary.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from vecq_hw.compiler.algebra.exact import each, floats, fractions
from vecq_hw.compiler.algebra.functions import Function
from vecq_hw.ir import Array

#: Enclosures widen by this share at each step, which covers float64's rounding.
_MARGIN = 2.0**-49


class Enclosure(NamedTuple):
    lo: Array
    hi: Array
    #: 1 if the function never falls, -1 if it never rises, 0 if constant, NaN if unknown.
    direction: Array

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.lo, self.hi

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.lo), np.abs(self.hi))

    @property
    def sign(self) -> Array:
        known = np.where(self.lo >= 0, np.sign(self.hi), np.nan)
        return np.where((self.hi <= 0) & (self.lo < 0), -1, known)


class ClampedLine(NamedTuple):
    """`clamp(gain * x + offset, lo, hi)`. An absent bound is infinite."""

    gain: Array
    offset: Array
    lo: Array
    hi: Array


@dataclass(frozen=True, eq=False)
class Expr:
    """The integer itself. Subclasses hold operands (Expr) and per-channel constants (arrays)."""

    def exact(self, channel: Array, x: Array) -> Array:
        return fractions(x)

    def enclose(self, channel: Array, lo: Array, hi: Array) -> Enclosure:
        return Enclosure(floats(lo), floats(hi), np.ones(len(channel)))

    def constants(self) -> Iterator[Array]:
        for value in (getattr(self, field.name) for field in dataclasses.fields(self)):
            if isinstance(value, Expr):
                yield from value.constants()
            elif isinstance(value, np.ndarray):
                yield value

    def parts(self) -> Iterator[Expr]:
        """This expression, and all within it."""
        yield self
        for value in (getattr(self, field.name) for field in dataclasses.fields(self)):
            if isinstance(value, Expr):
                yield from value.parts()

    def first_line(self) -> Affine | None:
        """The first gain and offset that act on the integer itself."""
        lines = (p for p in self.parts() if isinstance(p, Affine) and type(p.inner) is Expr)
        return next(lines, None)

    def take(self, channels: Array) -> Expr:
        return self._rebuilt(lambda e: e.take(channels), lambda constant: constant[channels])

    def of(self, inner: Expr) -> Expr:
        """This function applied to `inner` in place of the integer."""
        if type(self) is Expr:
            return inner
        return self._rebuilt(lambda e: e.of(inner), lambda constant: constant)

    def affine(self, gain: Array, offset: Array) -> Affine:
        return Affine(self, gain, offset)

    def clamped_line(self) -> ClampedLine | None:
        """The expression in that form, if it has it."""
        return None

    def _rebuilt(self, operand: Callable[[Expr], Expr], constant: Callable[[Array], Array]) -> Expr:
        def changed(value: object) -> object:
            if isinstance(value, Expr):
                return operand(value)
            return constant(value) if isinstance(value, np.ndarray) else value

        return type(self)(*(changed(getattr(self, f.name)) for f in dataclasses.fields(self)))


CODE = Expr()


@dataclass(frozen=True, eq=False)
class Affine(Expr):
    inner: Expr
    gain: Array
    offset: Array

    @cached_property
    def approximate(self) -> tuple[Array, Array]:
        return floats(self.gain), floats(self.offset)

    def exact(self, channel: Array, x: Array) -> Array:
        return self.inner.exact(channel, x) * self.gain[channel] + self.offset[channel]

    def enclose(self, channel: Array, lo: Array, hi: Array) -> Enclosure:
        inner = self.inner.enclose(channel, lo, hi)
        gain, offset = (constant[channel] for constant in self.approximate)
        a, b = inner.lo * gain, inner.hi * gain
        a, b = np.minimum(a, b), np.maximum(a, b)
        return Enclosure(
            a + offset - (abs(a) + abs(offset)) * _MARGIN,
            b + offset + (abs(b) + abs(offset)) * _MARGIN,
            _times(np.sign(gain), inner.direction),
        )

    def affine(self, gain: Array, offset: Array) -> Affine:
        return Affine(self.inner, self.gain * gain, self.offset * gain + offset)

    def clamped_line(self) -> ClampedLine | None:
        if type(self.inner) is Expr:
            far = np.full(len(self.gain), math.inf, object)
            return ClampedLine(self.gain, self.offset, -far, far)
        if (line := self.inner.clamped_line()) is None:
            return None

        def moved(end: Array) -> Array:
            """An infinite bound times a gain of zero is zero."""
            return each(lambda v, g, o: v * g + o if g else o, end, self.gain, self.offset)

        a, b = moved(line.lo), moved(line.hi)
        gain, offset = line.gain * self.gain, line.offset * self.gain + self.offset
        return ClampedLine(gain, offset, np.minimum(a, b), np.maximum(a, b))


@dataclass(frozen=True, eq=False)
class Clamp(Expr):
    """`min(max(inner, lo), hi)`; an absent bound is infinite."""

    inner: Expr
    lo: Array
    hi: Array

    @cached_property
    def approximate(self) -> tuple[Array, Array]:
        return floats(self.lo), floats(self.hi)

    def exact(self, channel: Array, x: Array) -> Array:
        inner = self.inner.exact(channel, x)
        return np.minimum(np.maximum(inner, self.lo[channel]), self.hi[channel])

    def enclose(self, channel: Array, lo: Array, hi: Array) -> Enclosure:
        inner = self.inner.enclose(channel, lo, hi)
        low, high = (bound[channel] for bound in self.approximate)
        flat = (inner.hi < low) | (inner.lo > high)
        ends = (np.clip(end, low, high) for end in inner.ends)
        return _outward(*ends, direction=np.where(flat, 0, inner.direction))

    def clamped_line(self) -> ClampedLine | None:
        if (line := self.inner.clamped_line()) is None:
            return None
        lo, hi = (np.minimum(np.maximum(end, self.lo), self.hi) for end in (line.lo, line.hi))
        return ClampedLine(line.gain, line.offset, lo, hi)


@dataclass(frozen=True, eq=False)
class Apply(Expr):
    inner: Expr
    function: Function

    def exact(self, channel: Array, x: Array) -> Array:
        return each(self.function.exact, self.inner.exact(channel, x))

    def enclose(self, channel: Array, lo: Array, hi: Array) -> Enclosure:
        inner = self.inner.enclose(channel, lo, hi)
        a, b = (self.function.approximate(end) for end in inner.ends)
        if math.isnan(self.function.direction):
            a, b = a - (inner.hi - inner.lo), a + (inner.hi - inner.lo)
        direction = _times(np.float64(self.function.direction), inner.direction)
        return _outward(a, b, direction=direction, margin=2.0**-40)


@dataclass(frozen=True, eq=False)
class Combine(Expr):
    kind: Literal["add", "mul"]
    left: Expr
    right: Expr

    def exact(self, channel: Array, x: Array) -> Array:
        left, right = self.left.exact(channel, x), self.right.exact(channel, x)
        return left + right if self.kind == "add" else left * right

    def enclose(self, channel: Array, lo: Array, hi: Array) -> Enclosure:
        a, b = self.left.enclose(channel, lo, hi), self.right.enclose(channel, lo, hi)
        if self.kind == "add":
            return _outward(a.lo + b.lo, a.hi + b.hi, direction=_plus(a.direction, b.direction))
        direction = _plus(_times(a.sign, b.direction), _times(b.sign, a.direction))
        return _outward(*(u * v for u in a.ends for v in b.ends), direction=direction)


def line(gain: Array, offset: Array) -> Affine:
    return Affine(CODE, gain, offset)


def channel_classes(expr: Expr) -> tuple[Array, Array]:
    """One channel for each distinct function, and every channel's position among those."""
    seen: dict[tuple[object, ...], int] = {}
    rows = zip(*([_key(v) for v in constant] for constant in expr.constants()), strict=True)
    classes = np.array([seen.setdefault(row, len(seen)) for row in rows])
    return np.unique(classes, return_index=True)[1], classes


def _key(value: float) -> object:
    return value if isinstance(value, float) else value.as_integer_ratio()


def _outward(*ends: Array, direction: Array, margin: float = _MARGIN) -> Enclosure:
    lo, hi = np.minimum.reduce(ends), np.maximum.reduce(ends)
    return Enclosure(lo - abs(lo) * margin, hi + abs(hi) * margin, direction)


def _times(a: Array | np.float64, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0, a * b)


def _plus(a: Array, b: Array) -> Array:
    return np.where(a * b < 0, np.nan, np.sign(a + b))
