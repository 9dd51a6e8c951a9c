"""QuantizeLinear and DequantizeLinear, as ONNX's specification defines them."""

from __future__ import annotations

import math

import numpy as np
from onnx import TensorProto, helper

from vecq_hw.reference.moves import reshaped, taken
from vecq_hw.reference.operators.call import NodeCall, array_of, operator
from vecq_hw.reference.operators.quantizers import rounded, value_of
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.values import (
    QuantizerOutput,
    Real,
    ScaledIntegers,
    Single,
    apply,
    constant,
    with_rank,
)


def _along_axis(call: NodeCall, parameter: Real) -> Real:
    """A scale or a zero point, shaped to broadcast against the operand."""
    if math.prod(parameter.dims) == 1:
        return reshaped(parameter, ())
    axis = call.axis(call.get("axis", 1))
    if block := call.get("block_size"):
        return taken(parameter, np.arange(call[0].shape[axis]) // block, axis)
    return reshaped(parameter, (-1, *[1] * (len(call[0].dims) - axis)))


def _zero_point(call: NodeCall) -> Array:
    if (zero := call.optional(2)) is None:
        return np.zeros((), np.float32)
    return array_of(_along_axis(call, constant(array_of(zero).astype(np.float32))))


def _code_type(call: NodeCall) -> np.dtype[np.generic]:
    if (zero := call.optional(2)) is not None:
        return array_of(zero).dtype
    return np.dtype(helper.tensor_dtype_to_np_dtype(call.get("output_dtype") or TensorProto.UINT8))


def _limits(call: NodeCall) -> tuple[int, int]:
    """Those of the type, or of a Clip on the codes. See model.py."""
    unsigned, _, bits = _code_type(call).name.partition("int")
    lo = 0 if unsigned else -(2 ** (int(bits) - 1))
    least, most = call.listed("", 3, [lo]) + call.listed("", 4, [lo + 2 ** int(bits) - 1])
    return min(least, most), most


@operator("QuantizeLinear")
def _quantize_linear(call: NodeCall) -> Real:
    x, scale, zero, limits = call[0], _along_axis(call, call[1]), _zero_point(call), _limits(call)
    odd = zero % 2 == 1
    if isinstance(x, Single):
        whole = Single.of(apply("round", x / scale) + constant(zero), x.track)
        codes = rounded(call, (x, scale, constant(zero)), "ROUND", limits, as_specified=whole)
    elif odd.any() != odd.all():
        codes = rounded(call, (apply("round", x / scale), None, constant(zero)), "ROUND", limits)
    else:  # the same in exact arithmetic, where a tie that went to even moves with the zero point
        mode = "HALF_ODD" if odd.any() else "ROUND"
        codes = rounded(call, (x, scale, constant(zero)), mode, limits)
    if not x.varying:
        return constant(codes[0].astype(np.int32).astype(_code_type(call)))
    return value_of(call, codes, limits, None, constant(1))


@operator("DequantizeLinear")
def _dequantize_linear(call: NodeCall) -> Real:
    x, scale, zero = call[0], _along_axis(call, call[1]), _zero_point(call)
    one = with_rank(constant(1), len(x.shape))
    if not x.varying:
        codes = (array_of(x).astype(np.float64) - zero)[None]
        most = float(np.abs(codes).max(initial=0))
        codes = codes.astype(np.float32 if most <= 1 << 24 else np.float64)
        return QuantizerOutput(ScaledIntegers(codes, one, most), varying=False) * scale
    steps = x - constant(zero)
    if not isinstance(x, Single) and x.quantum >= 1:
        codes = x.grid.codes if x.grid and (x.grid.scale.floats == 1).all() else x.floats
        most = float(np.abs(codes).max() + np.abs(zero).max())
        steps.grid = ScaledIntegers(codes - zero, one, most)
    return steps * scale
