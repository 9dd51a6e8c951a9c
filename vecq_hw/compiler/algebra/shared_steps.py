"""One staircase for all channels, where each meets the same curve at its own gain and offset.

A line per channel takes the integer to the curve's argument, on a grid far finer than any
channel's own. The steps of all channels then fall into one list. The result is checked against
every step, so nothing rests on the channels really being alike.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Expr
from vecq_hw.compiler.algebra.staircase import Staircase, as_threshold
from vecq_hw.ir import Array
from vecq_hw.ir.types import LIMIT

Line = ir.Rescale | ir.Piecewise

#: The widths that are tried for the argument, without its sign.
_ARGUMENT_BITS = range(15, 60, 4)


def find(
    expr: Expr, steps: ir.Threshold | Staircase, x: ir.Tensor
) -> tuple[Line, ir.Threshold | Staircase] | None:
    """A line for each row of `steps`, and a staircase of one row, that together equal them."""
    if (first := expr.first_line()) is None or len(first.gain) < 2:
        return None
    own = _as_staircase(steps, x) if isinstance(steps, ir.Threshold) else steps
    runs = _Runs(own, x)
    gain, offset = first.approximate
    stepped = runs.first > x.lo
    at, row = runs.first[stepped], runs.row[stepped]
    reach = float(np.abs(at * gain[row] + offset[row]).max(initial=0))
    if not reach:
        return None
    for bits in _ARGUMENT_BITS:
        unit = Fraction(2) ** (int(np.frexp(reach)[1]) - bits)
        if unit * len(gain) > np.median(np.abs(gain[row])):
            continue  # the channels' steps would run into each other
        shift = int(np.abs(at).max()).bit_length()
        if (line := _line(first.gain / unit, first.offset / unit, shift, bits, x)) is None:
            return None
        if shared := runs.merged(line):
            argument = ir.Tensor(x.name, x.shape, *limits(line))
            return line, as_threshold(shared, argument) or shared
    return None


def limits(line: Line) -> tuple[int, int]:
    return int(np.min(line.lo)), int(np.max(line.hi))


class _Runs:
    """The stretches of the integer over which a row's code stays the same."""

    def __init__(self, steps: Staircase, x: ir.Tensor) -> None:
        ends = np.ones((len(steps.at), 1), np.int64)
        first = np.hstack([ends * x.lo, steps.at])
        last = np.hstack([steps.at - 1, ends * x.hi])
        used = first <= last
        self.row = np.nonzero(used)[0]
        self.first, self.last, self.code = first[used], last[used], steps.values[used]

    def merged(self, line: Line) -> Staircase | None:
        """The staircase of the line's results that is constant on every run, if there is one."""
        a, b = (_results(line, self.row, end) for end in (self.first, self.last))
        least, most = np.minimum(a, b), np.maximum(a, b)
        order = np.argsort(least, kind="stable")
        least, code = least[order], self.code[order]
        (changes,) = np.nonzero(np.diff(code))
        # Each change of code has to come after all earlier runs have ended.
        ended = np.maximum.accumulate(most[order])
        if not len(changes) or (least[changes + 1] <= ended[changes]).any():
            return None
        return Staircase(least[None, changes + 1], np.append(code[0], code[changes + 1])[None])


def _as_staircase(steps: ir.Threshold, x: ir.Tensor) -> Staircase:
    rising = steps.sign[:, None] > 0
    at = np.where(rising, steps.thresholds, 1 - steps.thresholds[:, ::-1])
    levels = steps.base + np.arange(at.shape[1] + 1)
    return Staircase(at.clip(x.lo, x.hi + 1), np.where(rising, levels, levels[::-1]))


def _line(gain: Array, offset: Array, shift: int, bits: int, x: ir.Tensor) -> Line | None:
    """`gain * x + offset` to within one while x has at most `shift` bits, clamped to `bits`."""
    multiplier, addend = (exact.each(round, c * 2**shift) for c in (gain, offset))
    largest, most = max(np.abs(multiplier) * x.magnitude + np.abs(addend)), (1 << bits) - 1
    if largest < LIMIT:
        return ir.Rescale(exact.integers(multiplier), exact.integers(addend), shift, -most, most)
    if max(largest >> shift, *np.abs(multiplier)) >= LIMIT:
        return None
    columns = exact.integers(multiplier)[:, None], addend[:, None]
    return ir.Piecewise.of_lines(*columns, shift, -most, most)


def _results(line: Line, row: Array, x: Array) -> Array:
    if isinstance(line, ir.Rescale):
        total = (x * line.multiplier[row] + line.addend[row]) >> line.shift
    else:
        total = x.astype(object) * line.multiplier[row, 0].astype(object) + line.addend[row, 0]
        total = (total >> int(line.shift[0, 0])).astype(np.int64)
    return np.asarray(np.clip(total, *limits(line)))
