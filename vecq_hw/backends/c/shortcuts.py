"""Finds which output stages kernels/vq_stages.h can do in 32 bits."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import Pointer, Struct, Symbol, storage, typed_array, with_spares
from vecq_hw.ir.types import LIMIT

_WORD = 1 << 31
#: The multipliers of vq_high_word stay under this, and those that are lifted within 30 bits.
_MULTIPLIER_LIMIT, _MULTIPLIER_BITS = _WORD - (1 << 16), 30


def members(y: ir.Tensor, stage: ir.Node | None, output: Struct) -> Struct:
    """What changes in `output`, the vq_output of a kernel with 32-bit sums."""
    width = storage(y).itemsize
    if stage is None or isinstance(stage.op, ir.Table):
        return {"shortcut": Symbol("LOOK_UP")} if width == 1 else {}
    (x,), op = stage.inputs, stage.op
    if isinstance(op, ir.Threshold):
        fits = width == 1 and x.magnitude + 1 < _WORD and output["then"] is None
        return {"shortcut": Symbol("LOOK_UP")} if fits else {}
    if width > 2 or output["tangents"]:
        return {}
    if isinstance(op, ir.Piecewise):
        return _piecewise(op, x, output["pieces"])
    assert isinstance(op, ir.Rescale)
    return _rescale(op, x)


def _piecewise(op: ir.Piecewise, x: ir.Tensor, pieces: Struct) -> Struct:
    levels = op.totals(x) >> op.shift.astype(object)
    if op.is_wide(x) or max(abs(levels).max(), abs(op.multiplier).max(), x.hi + 1) >= _WORD:
        return {}
    arrays = {
        "multiplier": typed_array(op.multiplier, np.int32),
        "low": typed_array(op.addend_words[1], np.int64),
    }
    limits = pieces["limits"]["data"]
    arrays["limits"] = typed_array(np.zeros(2, int) if limits is None else limits, np.int32)
    if op.starts.size:
        arrays["starts"] = typed_array(op.starts, np.int32)
    if op.tie.any():
        arrays["tie"] = typed_array(op.tie, np.int64)
    return {"shortcut": Symbol("NARROW_PIECES"), "pieces": Pointer("vq_pieces", pieces | arrays)}


def _rescale(op: ir.Rescale, x: ir.Tensor) -> Struct:
    largest, total = int(np.abs(op.multiplier).max()), max(map(abs, op.sum_range(x)))
    if max(largest, total) < _WORD and op.shift < 32:
        return _constants(op, "LOW_WORD", 0, 0)
    # Lifting the shift to 32 leaves only the high word. What the multiplier cannot take of that
    # goes to the input.
    lift = max(0, 32 - op.shift)
    boost = max(0, largest.bit_length() + lift - _MULTIPLIER_BITS)
    if not lift and largest < _MULTIPLIER_LIMIT:
        boost = 0
    worst = largest * x.magnitude + int(np.abs(op.addend).max())
    if boost <= lift and max(x.magnitude, 1) << boost < _WORD and worst << lift < LIMIT:
        return _constants(op, "HIGH_WORD", lift, boost)
    if has_narrow_levels(op, x):
        return {"shortcut": Symbol("BOTH_WORDS"), "values": typed_array(op.multiplier, np.int64)}
    return {}


def has_narrow_levels(op: ir.Rescale, x: ir.Tensor) -> bool:
    """Whether its results fit 32 bits before their clamp."""
    return (max(map(abs, op.sum_range(x))) >> op.shift) + 1 < _WORD


def _constants(op: ir.Rescale, shortcut: str, lift: int, boost: int) -> Struct:
    multiplier = op.multiplier.astype(np.int64) << (lift - boost)
    return {
        "shift": op.shift + lift,
        "values": typed_array(with_spares(multiplier), np.int32),
        "addend": with_spares(op.addend.astype(np.int64) << lift),
        "shortcut": Symbol(shortcut),
        "boost": boost,
    }
