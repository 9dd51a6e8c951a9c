"""The ops that map each value by a function of its channel. See docs/integer-graph.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw.ir.ops import Op, Result
from vecq_hw.ir.types import LIMIT, Array, Tensor, dtype_for, require


@dataclass(frozen=True, eq=False)
class Threshold(Op):
    """`base` plus the number of `thresholds[c]` that `sign[c] * x` reaches (>=).

    Rows ascend, and may repeat a value. One row and one sign serve all channels.
    """

    thresholds: Array
    sign: Array
    base: int

    @property
    def constant_bytes(self) -> int:
        return _bytes(self.thresholds)

    def direction(self, x: Tensor) -> Array:
        """For each row, 1 if the result never falls as `x` grows, and -1 if it never rises."""
        return self.sign

    def as_table(self, x: Tensor) -> Table:
        """The same function, with one entry for each value of `x`."""
        codes = np.arange(x.lo, x.hi + 1)
        rows = zip(self.thresholds, self.sign, strict=True)
        return Table(self.base + np.array([at.searchsorted(s * codes, "right") for at, s in rows]))

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        rows, count = self.thresholds.shape
        require(rows in (1, x.channels) and self.sign.shape == (rows,), "one row per channel")
        require(count > 0 and (np.diff(self.thresholds) >= 0).all(), "thresholds must ascend")
        require((np.abs(self.sign) == 1).all(), "a sign is not 1 or -1")
        require(int(np.abs(self.thresholds).max()) <= x.magnitude + 1, "a threshold is too far out")
        return x.shape, self.base, self.base + count


@dataclass(frozen=True, eq=False)
class Rescale(Op):
    """`clamp((x * multiplier[c] + addend[c]) >> shift, lo, hi)`; the shift rounds downward."""

    multiplier: Array
    addend: Array
    shift: int
    lo: int
    hi: int

    @property
    def constant_bytes(self) -> int:
        return _bytes(self.multiplier, self.addend)

    def direction(self, x: Tensor) -> Array:
        return np.where(self.multiplier < 0, -1, 1)

    def sum_range(self, x: Tensor) -> tuple[int, int]:
        """The range before the shift."""
        ends = np.outer(np.array([x.lo, x.hi], object), self.multiplier.astype(object))
        ends += self.addend.astype(object)
        return ends.min(), ends.max()

    def as_piecewise(self) -> Piecewise:
        columns = self.multiplier[:, None], self.addend[:, None]
        return Piecewise.of_lines(*columns, self.shift, self.lo, self.hi)

    def as_threshold(self, x: Tensor) -> Threshold:
        """The same function of `x` as `hi - lo` thresholds per channel."""
        return self.as_piecewise().as_threshold(x)

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        require(self.multiplier.shape == self.addend.shape == (x.channels,), "one pair a channel")
        require(0 <= self.shift < 62, "the shift is out of range")
        worst = x.magnitude * int(np.abs(self.multiplier).max())
        require(max(worst, *map(abs, self.sum_range(x))) < LIMIT, "a product needs over 62 bits")
        return x.shape, self.lo, self.hi


@dataclass(frozen=True, eq=False)
class Table(Op):
    """`values[c, x - lo]`, where `lo` is the input's lowest value. One row serves all channels."""

    values: Array

    @property
    def constant_bytes(self) -> int:
        return _bytes(self.values)

    def direction(self, x: Tensor) -> None:
        """A table is never taken to be monotone."""

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        rows, count = self.values.shape
        require(rows in (1, x.channels) and count == x.hi - x.lo + 1, "one entry an input value")
        return x.shape, int(self.values.min()), int(self.values.max())


@dataclass(frozen=True, eq=False)
class Piecewise(Op):
    """A Rescale in pieces, with a sum of up to 126 bits, that can round ties to even.

    `starts` is (rows, pieces - 1) and ascends; `lo` and `hi` are (rows,); the others are (rows,
    pieces). `addend` holds Python integers. One row serves all channels.
    """

    starts: Array
    multiplier: Array
    addend: Array
    shift: Array
    tie: Array
    lo: Array
    hi: Array

    @classmethod
    def of_lines(cls, multiplier: Array, addend: Array, shift: int, lo: int, hi: int) -> Piecewise:
        """One piece for each row, with no ties."""
        zeros = np.zeros(multiplier.shape, np.int64)
        ends = zeros[:, 0] + lo, zeros[:, 0] + hi
        return cls(zeros[:, :0], multiplier, addend.astype(object), zeros + shift, zeros, *ends)

    def apply(self, x: Array) -> Array:
        """The op's definition, in unbounded integers. The last axis of `x` holds the channels."""
        row = np.arange(x.shape[-1]) % len(self.lo)
        at = row, (x[..., None] >= self.starts[row]).sum(axis=-1)
        shift = self.shift.astype(object)[at]
        total = x.astype(object) * self.multiplier.astype(object)[at] + self.addend[at]
        if self.tie.any():
            total -= self.tie.astype(object)[at] * (total >> shift & 1)
        return np.asarray(np.clip((total >> shift).astype(np.int64), self.lo[row], self.hi[row]))

    @property
    def addend_words(self) -> tuple[Array, Array]:
        """Signed 64-bit `high` and `low`, with `addend = (high << 64) + low`."""
        high = (self.addend + (1 << 63)) >> 64
        return high.astype(np.int64), (self.addend - (high << 64)).astype(np.int64)

    @property
    def constant_bytes(self) -> int:
        high, low = self.addend_words
        used = [v for v in (self.starts, high, self.tie) if v.any()]
        return _bytes(self.multiplier, low, self.shift, self.lo, self.hi, *used)

    def totals(self, x: Tensor) -> Array:
        """The extremes of each piece's sum over the whole range of `x`: (4, rows, pieces)."""
        ends = np.multiply.outer(np.array([x.lo, x.hi], object), self.multiplier.astype(object))
        return np.concatenate([ends + self.addend, ends + self.addend - self.tie.astype(object)])

    def is_wide(self, x: Tensor) -> bool:
        """Whether it needs more than 64-bit arithmetic."""
        product = x.magnitude * int(np.abs(self.multiplier).max())
        largest = max(product, abs(self.addend).max(), abs(self.totals(x)).max())
        return bool(largest >= LIMIT or self.shift.max() >= 62)

    def direction(self, x: Tensor) -> Array | None:
        """As for Threshold, or None if a channel both rises and falls."""
        change = np.diff(self.apply(self._corners(x).T), axis=0)
        rises, falls = (change > 0).any(axis=0), (change < 0).any(axis=0)
        return None if (rises & falls).any() else np.where(falls, -1, 1)

    def is_monotone(self, x: Tensor) -> bool:
        return self.direction(x) is not None

    def as_threshold(self, x: Tensor) -> Threshold:
        """The same function of `x` as one threshold for each level, if it is monotone."""
        sign = self.direction(x)
        assert sign is not None
        base, top = int(self.lo.min()), int(self.hi.max())
        levels = np.arange(base + 1, max(top, base + 1) + 1)
        corners = self._corners(x)
        rows = []
        for row, (ends, values) in enumerate(zip(corners, self.apply(corners.T).T, strict=True)):
            # A level begins at a corner, or within the piece that ends at the next corner.
            ends, values = ends[:: sign[row]], values[:: sign[row]]
            after = np.searchsorted(values, levels)
            steps = np.append(sign[row] * ends, sign[row] * ends[-1] + 1)[after]
            inside = (after % 2 == 1) & (after < len(ends))
            at = row, np.searchsorted(self.starts[row], ends[after[inside]], "right")
            level = levels[inside].astype(object)
            need = (level << self.shift[at].astype(object)) - self.addend[at]
            need += self.tie[at].astype(object) * (level & 1)
            steps[inside] = -(-need // np.abs(self.multiplier[at]).astype(object))
            rows.append(steps)
        return Threshold(np.array(rows), sign, base)

    def _corners(self, x: Tensor) -> Array:
        """The first and the last input of each piece, in order. An empty piece gives one twice."""
        edge = np.ones((len(self.lo), 1), np.int64)
        last = np.hstack([self.starts - 1, edge * x.hi])
        first = np.minimum(np.hstack([edge * x.lo, self.starts]), last)
        return np.stack([first, last], axis=-1).reshape(len(edge), -1)

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        rows, pieces = shape = self.multiplier.shape
        require(rows in (1, x.channels) and self.lo.shape == self.hi.shape == (rows,), "wrong rows")
        require(self.addend.shape == self.shift.shape == self.tie.shape == shape, "unequal pieces")
        require(self.starts.shape == (rows, pieces - 1), "one start between two pieces")
        require((np.diff(self.starts) >= 0).all(), "the starts must ascend")
        require(((x.lo < self.starts) & (self.starts <= x.hi + 1)).all(), "a start is too far out")
        require((self.lo <= self.hi).all(), "a clamp is empty")
        require(self.shift.min() >= 0 and self.shift.max() < 126, "a shift is out of range")
        shift, totals = self.shift.astype(object), self.totals(x)
        require(((self.tie >= 0) & (self.tie <= 1 << shift)).all(), "a tie exceeds one level")
        largest = max(np.abs(self.multiplier).max(), self.tie.max(), abs(totals >> shift).max())
        require(largest < LIMIT, "a multiplier or a level needs over 62 bits")
        require(max(abs(totals).max(), abs(self.addend).max()) < LIMIT << 64, "a sum is too wide")
        return x.shape, int(self.lo.min()), int(self.hi.max())


Pointwise = Rescale | Piecewise | Threshold | Table


def _bytes(*constants: Array) -> int:
    """In the narrowest machine types."""
    return sum(v.size * dtype_for(int(v.min()), int(v.max())).itemsize for v in constants)
