"""Fits multiply-add-shifts to rounded straight lines, exactly, however many steps they have.

A multiply-add-shift must reach each level at its step, and miss it one input before. Both
conditions are linear in the step's position and level, so they hold for all steps if they hold at
the corners of the steps' convex hull. A line with 65,535 steps has about thirty corners.
"""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra.exact import each
from vecq_hw.compiler.algebra.lattice import hull_corners
from vecq_hw.compiler.algebra.lines import Line
from vecq_hw.compiler.algebra.staircase import boundaries, exact_code
from vecq_hw.ir.source import RoundingRule
from vecq_hw.ir.types import LIMIT, InvalidGraphError

#: A line whose multiplier outgrows 62 bits is cut in so many parts. Halving it saves two bits.
_PARTS = (1, 4, 16, 64)
_ALIKE_ACROSS_ZERO = ("ROUND", "FLOOR", "CEIL")
_WIDEST_SHIFT = 124

#: An input and a level.
Point = tuple[int, int]


class _Piece(NamedTuple):
    start: int
    multiplier: int
    addend: int
    shift: int
    tie: int


def fit(
    channels: list[list[Line]], rounding: RoundingRule, x: ir.Tensor, *, may_cut: bool = True
) -> ir.Piecewise | ir.Rescale | None:
    """An op with one row for each of `channels` that gives the code of every value of `x`."""
    if rounding.mode not in _ALIKE_ACROSS_ZERO:
        channels = [[part for line in c for part in line.cut_at_value(0)] for c in channels]
    codes = [[_end_codes(line, rounding) for line in lines] for lines in channels]
    base = min(min(ends) for lines in codes for ends in lines)
    top = max(base + 1, *(max(ends) for lines in codes for ends in lines))
    rows, clamps = [], []
    for lines, ends in zip(channels, codes, strict=True):
        clamps.append(clamp := _clamp(lines, ends, base, top))
        attempts = (_pieces(lines, rounding, clamp, n) for n in (_PARTS if may_cut else (1,)))
        if (pieces := next(filter(None, attempts), None)) is None:
            return None
        rows.append(pieces)
    return _valid(_assembled(rows, clamps, x), x)


def _valid(op: ir.Piecewise, x: ir.Tensor) -> ir.Piecewise | ir.Rescale | None:
    """The quicker form of `op` whose sums stay within their limits, if any."""
    rescale = _as_rescale(op)
    candidates: list[ir.Piecewise | ir.Rescale] = [rescale, op] if rescale else [op]
    for candidate in candidates:
        with contextlib.suppress(InvalidGraphError):
            candidate.infer(replace(x, shape=(1, 1, len(op.lo))))
            return candidate
    return None


def shortened(channels: list[list[Line]], rounding: RoundingRule) -> tuple[list[list[Line]], float]:
    """Lines with 60-bit gains, which always fit, and how far those are from the given ones."""

    def short(line: Line) -> Line:
        if not line.gain:
            return line
        unit = Fraction(2) ** (1 - _widest_shift(line.gain, max(-rounding.lo, rounding.hi)))
        gain, offset = round(line.gain / unit) * unit, (line.offset // unit * 2 + 1) * unit / 2
        return Line(line.first, line.last, gain, offset)

    result = [list(map(short, lines)) for lines in channels]
    pairs = (
        pair for both in zip(channels, result, strict=True) for pair in zip(*both, strict=True)
    )
    return result, float(max(abs(a.at(x) - b.at(x)) for a, b in pairs for x in (a.first, a.last)))


def _end_codes(line: Line, rounding: RoundingRule) -> tuple[int, int]:
    return exact_code(line.at(line.first), rounding), exact_code(line.at(line.last), rounding)


def _clamp(lines: list[Line], codes: list[tuple[int, int]], base: int, top: int) -> tuple[int, int]:
    """A channel has limits of its own only where they save it a flat piece."""
    lo, hi = min(map(min, codes)), max(map(max, codes))
    flat = {ends[0] for line, ends in zip(lines, codes, strict=True) if not line.gain and lo < hi}
    return lo if lo in flat else base, hi if hi in flat else top


def _widest_shift(slope: Fraction, largest_level: int) -> int:
    """The shift at which the multiplier or the addend is as wide as it may be."""
    slope_bits = slope.numerator.bit_length() - slope.denominator.bit_length() + 1
    return max(0, min(61 - slope_bits, _WIDEST_SHIFT - (largest_level + 1).bit_length()))


@dataclass(frozen=True)
class _Conditions:
    """What one multiply-add-shift must do from the input `start` on."""

    start: int
    reach: list[Point]
    miss: list[Point]
    #: That of the line with the most steps. The search for a multiplier starts there.
    slope: Fraction
    steps: int
    #: Whether the points hold the corners of the odd levels and those of the even levels.
    by_parity: bool

    def __add__(self, later: _Conditions) -> _Conditions:
        main = later if later.steps > self.steps else self
        reach, miss = self.reach + later.reach, self.miss + later.miss
        return replace(self, reach=reach, miss=miss, slope=main.slope, steps=main.steps)

    def widest(self) -> _Piece | None:
        shift = _widest_shift(self.slope, max(abs(level) for _, level in self.reach + self.miss))
        piece = self._solve(shift, ties=False)
        return self._solve(shift, ties=True) if piece is None and self.by_parity else piece

    def narrowest(self, best: _Piece) -> _Piece:
        """What fits at one shift fits at every larger one."""
        low, ties = 0, best.tie > 0
        while low < best.shift:
            middle = (low + best.shift) // 2
            if narrower := self._solve(middle, ties=ties):
                best = narrower
            else:
                low = middle + 1
        return best

    def _solve(self, shift: int, *, ties: bool) -> _Piece | None:
        """With ties, odd levels have an addend of their own, lower by at most one level."""
        groups = [(self.reach, self.miss)]
        if ties:
            odd_reach, odd_miss = ([p for p in points if p[1] & 1] for points in groups[0])
            groups = [(self.reach, [(x, j + (j & 1)) for x, j in self.miss]), (odd_reach, odd_miss)]
        m, moved = round(self.slope * (1 << shift)), 0
        far = 1 << 2 * _WIDEST_SHIFT
        while abs(m) < LIMIT:
            highest = []
            for reach, miss in reversed(groups):
                least, i = max([((j << shift) - m * x, x) for x, j in reach], default=(-far, 0))
                most, k = min([((j << shift) - m * x - 1, x) for x, j in miss], default=(far, 0))
                if least > most:
                    break
                highest.append(most)
            else:
                addend = max(least, min(0, *highest))
                tie = max(0, addend - highest[0])
                return _Piece(self.start, m, addend, shift, tie) if tie < LIMIT else None
            # The two tightest conditions conflict. They say which way m must go, and how far.
            if i == k or (i - k) * moved < 0:
                break
            moved = 1 if i > k else -1
            m -= moved * ((most - least) // abs(i - k))
        return None


def _conditions(line: Line, rounding: RoundingRule, clamp: tuple[int, int]) -> _Conditions:
    codes = _end_codes(line, rounding)
    ends = list(zip((line.first, line.last), codes, strict=True))
    reach = [(x, code) for x, code in ends if code > clamp[0]]
    miss = [(x, code + 1) for x, code in ends if code < clamp[1]]
    sign, steps = 1 if line.gain > 0 else -1, abs(codes[1] - codes[0])
    stride = 2 if rounding.mode == "ROUND" else 1  # there odd and even levels differ in their ties
    firsts = min(codes) + 1 + np.arange(min(stride, steps))
    for first, boundary, counts in zip(
        firsts.tolist(), *boundaries(firsts, rounding.mode), strict=True
    ):
        # Level `first + stride * k` begins where sign * x reaches (p k + r) // q.
        unit = 2 * math.lcm(line.gain.denominator, line.offset.denominator)
        p, q = stride * unit, int(abs(line.gain) * unit)
        r = int((Fraction(boundary) - line.offset) * unit) + q - int(counts)
        for k in hull_corners(p, r, q, (max(codes) - first) // stride + 1):
            x, level = sign * ((p * k + r) // q), first + stride * k
            reach.append((x, level))
            miss.append((x - sign, level))
    slope = sign * min(abs(line.gain), Fraction(steps and steps + 1))
    return _Conditions(line.first, reach, miss, slope, steps, by_parity=stride == 2)


def _pieces(
    lines: list[Line], rounding: RoundingRule, clamp: tuple[int, int], parts: int
) -> list[_Piece] | None:
    """Each piece takes in as many neighbouring lines as it can."""
    found: list[tuple[_Conditions, _Piece]] = []
    for line in (part for whole in lines for part in _in_parts(whole, rounding, parts)):
        own = _conditions(line, rounding, clamp)
        if found and (piece := (joined := found[-1][0] + own).widest()):
            found[-1] = joined, piece
        elif piece := own.widest():
            found.append((own, piece))
        else:
            return None
    return [conditions.narrowest(piece) for conditions, piece in found]


def _in_parts(line: Line, rounding: RoundingRule, parts: int) -> list[Line]:
    """Parts with equally many steps."""
    if parts == 1 or not line.gain:
        return [line]
    a, b = _end_codes(line, rounding)
    levels = (a + Fraction((b - a) * i, parts) for i in range(1, parts))
    return line.cut(math.ceil((level - line.offset) / line.gain) for level in levels)


def _assembled(
    rows: list[list[_Piece]], clamps: list[tuple[int, int]], x: ir.Tensor
) -> ir.Piecewise:
    count = max(map(len, rows))
    padded = [row + [row[-1]._replace(start=x.hi + 1)] * (count - len(row)) for row in rows]
    start, multiplier, addend, shift, tie = np.array(padded, object).transpose(2, 0, 1)
    # Hardware shifts by the differences, so a piece with a narrow multiplier moves up to the rest.
    bits = functools.partial(each, int.bit_length)
    room = np.where(multiplier == 0, _WIDEST_SHIFT, bits(multiplier).max() - bits(multiplier))
    room = np.minimum(np.minimum(room, 124 - bits(addend)), np.where(tie, 61 - bits(tie), room))
    lift = np.maximum(np.minimum(room, shift.max() - shift), 0)
    words = (
        v.astype(np.int64) for v in (start[:, 1:], multiplier << lift, shift + lift, tie << lift)
    )
    starts, multiplier, shift, tie = words
    lo, hi = np.array(clamps).T
    return ir.Piecewise(starts, multiplier, addend << lift, shift, tie, lo, hi)


def _as_rescale(op: ir.Piecewise) -> ir.Rescale | None:
    """The back ends' quickest op, if all channels can share a shift and their limits."""
    if op.starts.size or op.tie.any() or np.ptp(op.lo) or np.ptp(op.hi):
        return None
    shift = int(op.shift.max())
    lifted = np.hstack([op.multiplier.astype(object), op.addend]) << (shift - op.shift).astype(
        object
    )
    if abs(lifted).max() >= LIMIT:
        return None
    multiplier, addend = lifted.T.astype(np.int64)
    return ir.Rescale(multiplier, addend, shift, int(op.lo[0]), int(op.hi[0]))
