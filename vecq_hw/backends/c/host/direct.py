"""The parameters of vq_direct.h: a Rescale to bytes as one exact float32 multiply-add.

The level is `floor((x + start) * slope + intercept)`, where the sum is rounded once and downward,
which cannot change its floor. Both forms rise or fall throughout, so they are the same function if
they reach each level at the same `x`. That is checked here in integers, for every level.
"""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array

#: float32 holds every integer up to here.
_WHOLE = 1 << 24
#: Within these, the check stays in 64 bits and the kernel in 32.
_MOST_SHIFT, _MOST_VALUE = 50, 1 << 30
#: The check takes some kilobytes for each channel.
_MOST_CHANNELS = 1 << 13


def float_rows(op: ir.Rescale, x: ir.Tensor) -> list[Array]:
    """For each channel: 1 if it has this form; its start, which is even; and the floats' bits."""
    to_bytes = -128 <= op.lo < op.hi <= 255
    largest = max(x.magnitude, max(map(abs, op.sum_range(x))) >> op.shift)
    fits = op.shift <= _MOST_SHIFT and largest < _MOST_VALUE and x.channels <= _MOST_CHANNELS
    if not (to_bytes and fits):
        return [np.zeros(1)] * 4
    addend, sign = op.addend.astype(np.int64), np.sign(op.multiplier).astype(np.int64)
    # A falling channel is a rising one of -x.
    multiplier = np.maximum(np.abs(op.multiplier.astype(np.int64)), 1)
    slope = multiplier.astype(np.float32).astype(np.int64)
    start, rest = np.divmod(addend + multiplier, 2 * multiplier)
    start, rest = 2 * start, rest - multiplier

    levels = np.arange(op.lo + 1, op.hi + 1) << op.shift
    firsts = -((rest[:, None] - levels) // multiplier[:, None])  # the least x + start for each
    lacking = levels - firsts * slope[:, None]
    intercept = _rounded_up(lacking.max(axis=1))
    exact = intercept.astype(np.int64) < lacking.min(axis=1) + slope
    exact &= (np.abs(firsts[:, [0, -1]]).max(axis=1) < _WHOLE) & (np.abs(start) < _MOST_VALUE)

    flat = np.clip(addend >> op.shift, op.lo, op.hi) << op.shift
    floats = np.array([sign * slope, np.where(sign, intercept, flat)]) / 2.0**op.shift
    return [exact | (sign == 0), sign * start, *floats.astype(np.float32).view(np.int32)]


def _rounded_up(values: Array) -> Array:
    nearest = values.astype(np.float32)
    above = np.nextafter(nearest, np.float32(np.inf))
    return np.where(nearest.astype(np.int64) < values, above, nearest)
