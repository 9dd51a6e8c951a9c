"""An expression as straight lines over runs of integers, as ReLU, LeakyReLU and clips give."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from vecq_hw import ir
from vecq_hw.compiler.algebra.expr import Affine, Apply, Clamp, Combine, Expr


class Line(NamedTuple):
    """`gain * x + offset` for the integers from `first` to `last`."""

    first: int
    last: int
    gain: Fraction
    offset: Fraction

    def at(self, x: int) -> Fraction:
        return self.gain * x + self.offset

    def flat(self, value: Fraction | int) -> Line:
        return Line(self.first, self.last, Fraction(0), Fraction(value))

    def cut(self, starts: Iterable[int]) -> list[Line]:
        """The same line in parts that begin at those of `starts` which lie within it."""
        ends = sorted({self.first, *(x for x in starts if self.first < x <= self.last)})
        pairs = zip(ends, [*ends[1:], self.last + 1], strict=True)
        return [Line(first, stop - 1, self.gain, self.offset) for first, stop in pairs]

    def cut_at_value(self, value: Fraction | float) -> list[Line]:
        """Parts that lie wholly on one side of `value`; they may touch it."""
        if not self.gain or abs(value) == math.inf:
            return [self]
        return self.cut([math.ceil((value - self.offset) / self.gain)])


class _CurvedError(Exception):
    pass


def straight_lines(expr: Expr, x: ir.Tensor, channels: int) -> list[list[Line]] | None:
    """For each channel, lines in order that cover the range of `x`. None for a curve."""
    whole = Line(x.lo, x.hi, Fraction(1), Fraction(0))
    try:
        return [list(_lines(expr, channel, whole)) for channel in range(channels)]
    except _CurvedError:
        return None


def _lines(expr: Expr, c: int, span: Line) -> Iterator[Line]:
    """`span` is the integer itself, over the range to cover."""
    match expr:
        case Affine(inner, gain, offset) if not gain[c]:
            yield span.flat(offset[c])
        case Affine(inner, gain, offset):
            for a in _lines(inner, c, span):
                yield Line(a.first, a.last, a.gain * gain[c], a.offset * gain[c] + offset[c])
        case Clamp(inner, lo, hi):
            for whole in _lines(inner, c, span):
                for a in (
                    p for half in whole.cut_at_value(lo[c]) for p in half.cut_at_value(hi[c])
                ):
                    middle = a.gain * Fraction(a.first + a.last, 2) + a.offset
                    clamped = min(max(middle, lo[c]), hi[c])
                    yield a if clamped == middle else a.flat(clamped)
        case Combine(kind, left, right):
            for a in _lines(left, c, span):
                for b in _lines(right, c, span._replace(first=a.first, last=a.last)):
                    yield _combined(kind, a, b)
        case Apply(inner, function):
            for a in _lines(inner, c, span):
                if a.gain and function.name != "Sign":
                    raise _CurvedError
                root = -a.offset / (a.gain or 1)
                for part in a.cut([math.ceil(root), math.floor(root) + 1] if a.gain else []):
                    yield part.flat(function.exact(part.at(part.first)))
        case _:
            yield span


def _combined(kind: str, a: Line, b: Line) -> Line:
    """Over the range of `b`."""
    if kind == "add":
        return Line(b.first, b.last, a.gain + b.gain, a.offset + b.offset)
    if a.gain and b.gain:
        raise _CurvedError
    return Line(b.first, b.last, a.gain * b.offset + b.gain * a.offset, a.offset * b.offset)
