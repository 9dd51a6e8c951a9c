"""QONNX's quantizers, as its specification defines them."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from vecq_hw.reference.model import ROUND_AND_CLIP
from vecq_hw.reference.operators.call import NodeCall, array_of, operator
from vecq_hw.reference.operators.movement import sliced
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.rounding import MODES, Rounding
from vecq_hw.reference.values import (
    QuantizerOutput,
    Real,
    ScaledIntegers,
    Single,
    constant,
    with_rank,
)

QUANTIZERS = (
    "Quant",
    "IntQuant",
    "BipolarQuant",
    "Trunc",
    ROUND_AND_CLIP,
    "QuantizeLinear",
    "DequantizeLinear",
)

_NO_LIMITS = -(1 << 52), 1 << 52
#: Weights are rounded this many at a time, to keep their float64 copies small.
_BLOCK = 1 << 18


def _whole_number(x: Real) -> int:
    return int(array_of(x).flat[0])


def _limits(call: NodeCall, bits: int, narrow: bool) -> tuple[int, int]:
    narrow = bool(call.get("narrow", narrow))
    if call.get("signed", True):
        return -(2 ** (bits - 1)) + narrow, 2 ** (bits - 1) - 1
    return 0, 2**bits - 1 - narrow


def _mode(call: NodeCall, default: str) -> str:
    mode = str(call.get("rounding_mode", default)).upper()
    if mode not in MODES:
        raise ValueError(f"its rounding mode {mode!r} is not known")
    return mode


def rounded(
    call: NodeCall,
    operands: tuple[Real, Real | None, Real | None],
    mode: str,
    limits: tuple[int, int],
    preliminary: bool = False,
    as_specified: Single | None = None,
) -> Array:
    """The codes of `x / scale + zero`. The operands are these three."""

    def rounding(x: Real, scale: Real | None, zero: Real | None) -> Rounding:
        x = x if scale is None else x / scale
        x = x + zero if zero and zero.floats.any() else x
        rectifies = bool(np.all((zero.floats if zero else 0) == limits[0]))
        names = call.node.name, call.node.outputs[0]
        return Rounding(*names, x, mode, *limits, preliminary, None, rectifies, as_specified)

    x, rank = operands[0], len(operands[0].shape)
    if x.varying:
        return call.decide(rounding(*operands))
    if math.prod(x.shape) <= _BLOCK or any(p and len(p.shape) > rank for p in operands):
        return rounding(*operands).codes()
    rows = max(1, _BLOCK // math.prod(x.shape[2:]))
    aligned = [p and with_rank(p, rank) for p in operands]
    codes = np.empty(x.shape, np.float32 if max(map(abs, limits)) <= 1 << 24 else np.float64)
    for start in range(0, x.shape[1], rows):
        parts = [sliced(p, 1, start, start + rows) if p and p.shape[1] > 1 else p for p in aligned]
        codes[:, start : start + rows] = rounding(*parts).codes()  # type: ignore[arg-type]
    return codes


def value_of(
    call: NodeCall,
    codes: Array,
    limits: tuple[int, int],
    zero: Real | None,
    scale: Real,
    preliminary: bool = False,
) -> Real:
    """`(codes - zero) * scale`"""
    varying = call[0].varying
    most = float(np.abs(codes).max()) if limits == _NO_LIMITS else max(map(abs, limits))
    zero = zero if zero and zero.floats.any() else None
    if varying and call.float32:
        x: Real = Single(codes.astype(np.float32, copy=False), track=False)
        return (x - zero if zero else x) * scale
    if zero and len(zero.shape) <= codes.ndim:
        shift = zero.exact(np.arange(math.prod(zero.shape)))
        if all(z.denominator == 1 for z in shift.table):
            whole = shift.values.astype(np.float64).reshape(zero.dims)
            codes, most, zero = codes - whole, most + float(np.abs(whole).max()), None
    codes = codes.astype(np.float32 if most <= 1 << 24 else np.float64, copy=False)
    x = QuantizerOutput(
        ScaledIntegers(codes, with_rank(constant(1), codes.ndim), most),
        varying,
        (call.node.outputs[0], preliminary),
    )
    return (x - zero if zero else x) * scale


@operator("Quant", "IntQuant")
def _quant(call: NodeCall) -> Real:
    x, scale, zero, bits = call[0], call[1], call[2], _whole_number(call[3])
    if bits == 1 and call.get("signed", True):
        signs = 2.0 * rounded(call, (x, scale, zero), "BIPOLAR", (0, 1)) - 1
        return value_of(call, signs, (-1, 1), zero, scale)
    limits = _limits(call, bits, narrow=True)
    codes = rounded(call, (x, scale, zero), _mode(call, "ROUND"), limits)
    return value_of(call, codes, limits, zero, scale)


@operator("BipolarQuant")
def _bipolar(call: NodeCall) -> Real:
    signs = 2.0 * rounded(call, (call[0], None, None), "BIPOLAR", (0, 1)) - 1
    return value_of(call, signs, (-1, 1), None, call[1])


@operator("Trunc")
def _trunc(call: NodeCall) -> Real:
    """Version 1 drops bits under the same scale. Version 2 has a new scale, and limits."""
    x, scale, zero, mode = call[0], call[1], call[2], _mode(call, "FLOOR")
    codes = rounded(call, (x, scale, zero), "ROUND", _NO_LIMITS, preliminary=True)
    whole = value_of(call, codes, _NO_LIMITS, None, constant(1), preliminary=True)
    if len(call.inputs) == 5:
        limits = _NO_LIMITS
        divisor = constant(Fraction(2) ** (_whole_number(call[3]) - _whole_number(call[4])))
    else:
        limits = _limits(call, _whole_number(call[5]), narrow=False)
        divisor = constant(2 ** np.rint(np.log2((call[4] / scale).floats[0])))
        scale, zero = call[4], zero / divisor
    return value_of(call, rounded(call, (whole, divisor, None), mode, limits), limits, zero, scale)


@operator(ROUND_AND_CLIP)
def _round_and_clip(call: NodeCall) -> Real:
    limits = _whole_number(call[1]), _whole_number(call[2])
    codes = rounded(call, (call[0], None, None), "ROUND", limits)
    return value_of(call, codes, limits, None, constant(1))
