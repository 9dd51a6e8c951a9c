"""The fast path of a Piecewise: machine integers, and pairs of them for its wide sums."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array

#: Values at a time, so that the many temporaries stay in the cache.
_BLOCK = 1 << 14
_LOW_HALF = (1 << 32) - 1


def kernel(op: ir.Piecewise, x: ir.Tensor) -> Callable[[Array], Array]:
    fields = op.multiplier, *op.addend_words, op.shift, op.tie
    multipliers, highs, lows, shifts, ties = (v.astype(np.int64).ravel() for v in fields)
    first_piece = np.arange(len(op.lo)) * op.multiplier.shape[1]
    wide, dtype = op.is_wide(x), ir.dtype_for(int(op.lo.min()), int(op.hi.max()))

    def levels(values: Array) -> Array:
        at = first_piece + sum(values >= start for start in op.starts.T)
        shift = shifts[at]
        if not wide:
            total = values * multipliers[at] + lows[at]
            if ties.any():
                total -= ties[at] * (total >> shift & 1)
            return np.asarray(total >> shift)
        high, low = _plus(*_product(values, multipliers[at]), lows[at])
        high += highs[at]
        if ties.any():
            high, low = _plus(high, low, -ties[at] * (_shifted(high, low, shift) & 1))
        return _shifted(high, low, shift)

    def run(values: Array) -> Array:
        pixels = values.reshape(-1, x.channels)
        result, count = np.empty(pixels.shape, dtype), max(1, _BLOCK // x.channels)
        for start in range(0, len(pixels), count):
            block = slice(start, start + count)
            result[block] = levels(pixels[block].astype(np.int64)).clip(op.lo, op.hi)
        return result.reshape(values.shape)

    return run


def _product(a: Array, b: Array) -> tuple[Array, Array]:
    """The signed high word and the unsigned low word of `a * b`."""
    a0, a1, b0, b1 = a & _LOW_HALF, a >> 32, b & _LOW_HALF, b >> 32
    middle = a1 * b0 + (a0 * b0 >> 32 & _LOW_HALF)
    high = a1 * b1 + (middle >> 32) + (a0 * b1 + (middle & _LOW_HALF) >> 32)
    return high, (a * b).view(np.uint64)


def _plus(high: Array, low: Array, term: Array) -> tuple[Array, Array]:
    total = low + term.view(np.uint64)
    return high + (term >> 63) + (total < low), total


def _shifted(high: Array, low: Array, shift: Array) -> Array:
    """For a result that fits one word. numpy shifts by 64 or more to zero."""
    within = np.minimum(shift, 64)
    word = high << (64 - within) | (low >> within.view(np.uint64)).view(np.int64)
    return np.asarray(word >> (shift - within))
