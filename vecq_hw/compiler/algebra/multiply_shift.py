"""The narrowest multiply-add-shift that hits every step of a staircase, if there is one."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array

_UNBOUNDED = np.iinfo(np.int64).max


def fit(steps: ir.Threshold, x: ir.Tensor) -> ir.Rescale | None:
    """A Rescale, one entry for each row of `steps`, that equals it on the whole range of `x`."""
    problem = _Problem(steps, x)
    shift, low = problem.widest_shift, 0
    best = problem.solve(shift, np.zeros(len(steps.sign), np.int64)) if shift >= 0 else None
    if best is None:
        return None
    while low < shift:  # what fits at one shift fits at every larger one
        middle = (low + shift) // 2
        if narrower := problem.solve(middle, best[0] >> (shift - middle)):
            shift, best = middle, narrower
        else:
            low = middle + 1
    top = steps.base + steps.thresholds.shape[1]
    return ir.Rescale(best[0] * steps.sign, best[1], shift, steps.base, top)


class _Problem:
    """With z = sign * x and a threshold t for level j, a multiplier m >= 0 and an addend c need

        m * t + c >= j << shift          if z can reach t
        m * (t - 1) + c < j << shift     if z can stay below t

    Between those points both sides are monotone, so these conditions prove equality everywhere.
    """

    def __init__(self, steps: ir.Threshold, x: ir.Tensor) -> None:
        self.at = steps.thresholds
        rising = steps.sign[:, None] > 0
        self.reached = self.at <= np.where(rising, x.hi, -x.lo)
        self.missed = self.at > np.where(rising, x.lo, -x.hi)
        self.levels = steps.base + 1 + np.arange(self.at.shape[1])
        self.reach = x.magnitude + 2
        inside = self.reached & self.missed
        width = np.where(inside, self.at, -self.reach).max(axis=1).astype(float)
        width -= np.where(inside, self.at, self.reach).min(axis=1)
        slope = ((inside.sum(axis=1) - 1) / np.maximum(width, 1)).max()
        largest = max(int(np.abs(self.levels).max()) + 1, int(slope * self.reach))
        self.widest_shift = 59 - largest.bit_length()

    def solve(self, shift: int, start: Array) -> tuple[Array, Array] | None:
        """The least multipliers from `start` on that fit, with their addends."""
        multiplier, addend = start.copy(), np.zeros_like(start)
        targets = self.levels << shift
        rows = np.arange(len(start))
        while len(rows):
            m, at = multiplier[rows], self.at[rows]
            if int(m.max()) * self.reach >= 1 << 60:
                return None
            need = targets - m[:, None] * at
            lower = np.where(self.reached[rows], need, -_UNBOUNDED)
            upper = np.where(self.missed[rows], need + (m[:, None] - 1), _UNBOUNDED)
            i, j, k = lower.argmax(axis=1), upper.argmin(axis=1), np.arange(len(rows))
            least, most = lower[k, i], upper[k, j]
            addend[rows] = np.clip(0, least, most)
            # Where the two tightest conditions conflict, they say how large m has to be.
            conflict = least > most
            rise, run = targets[i] - targets[j] + 1, at[k, i] - at[k, j] + 1
            rows, rise, run = rows[conflict], rise[conflict], run[conflict]
            if (run <= 0).any():
                return None
            multiplier[rows] = -(-rise // run)
        return multiplier, addend
