"""Finds which output stages kernels/vq_finish.h can do in 32 bits."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import Struct, Symbol, storage, typed_array, with_spares
from vecq_hw.ir.types import LIMIT

_WORD = 1 << 31
#: What vq_high_word takes.
_MULTIPLIER_BITS = 30


def members(y: ir.Tensor, stage: ir.Node | None) -> Struct:
    """What changes in the vq_output of a kernel with 32-bit sums."""
    if storage(y).itemsize > 1:
        return {}
    if stage is None or isinstance(stage.op, ir.Table):
        return {"shortcut": Symbol("LOOK_UP")}
    (x,) = stage.inputs
    if isinstance(stage.op, ir.Threshold) and x.magnitude + 1 < _WORD:
        return {"shortcut": Symbol("LOOK_UP")}
    return _rescale(stage.op, x) if isinstance(stage.op, ir.Rescale) else {}


def _rescale(op: ir.Rescale, x: ir.Tensor) -> Struct:
    largest, total = int(np.abs(op.multiplier).max()), max(map(abs, op.sum_range(x)))
    if max(largest, total) < _WORD and op.shift < 32:
        return _constants(op, "LOW_WORD", 0, 0)
    # Lifting the shift to 32 leaves only the high word. What the multiplier cannot take of that
    # goes to the input.
    lift = max(0, 32 - op.shift)
    boost = max(0, largest.bit_length() + lift - _MULTIPLIER_BITS)
    worst = largest * x.magnitude + int(np.abs(op.addend).max())
    if boost <= lift and max(x.magnitude, 1) << boost < _WORD and worst << lift < LIMIT:
        return _constants(op, "HIGH_WORD", lift, boost)
    return {}


def _constants(op: ir.Rescale, shortcut: str, lift: int, boost: int) -> Struct:
    multiplier = op.multiplier.astype(np.int64) << (lift - boost)
    return {
        "shift": op.shift + lift,
        "values": typed_array(with_spares(multiplier), np.int32),
        "addend": with_spares(op.addend.astype(np.int64) << lift),
        "shortcut": Symbol(shortcut),
        "boost": boost,
    }
