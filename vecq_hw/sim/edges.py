"""The float edges in numpy: quantizing inputs and scaling outputs."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.edges import EXACT
from vecq_hw.sim.float_math import apply_function, explain_nan, round_codes, run_steps

__all__ = ["decode", "encode", "round_codes", "to_codes", "unrounded"]

_INT8_ADVICE = (
    " Give round(value / scale) + zero point, by the model's first DequantizeLinear. "
    "For most image models that is the pixel minus 128."
)


def unrounded(edge: ir.InputEdge, tensor: ir.Tensor, x: Array) -> Array:
    """What the input quantizer rounds, laid out as `tensor`."""
    height, width, channels = tensor.shape
    if edge.channels_first:
        x = x.reshape(-1, channels, height, width).transpose(0, 2, 3, 1)
    x = x.reshape(-1, height, width, channels)
    if edge.rounding == EXACT and not edge.steps:
        return x
    with np.errstate(over="ignore"):
        x = x.astype(np.float32, copy=False)
    result: Array = run_steps(edge.steps, x)
    if edge.steps and np.isnan(result).any():
        raise VecQError(explain_nan(edge.name, edge.steps, x, result))
    return result


def encode(edge: ir.InputEdge, tensor: ir.Tensor, x: Array) -> Array:
    """Model inputs to codes."""
    return to_codes(edge, tensor, unrounded(edge, tensor, x))


def to_codes(edge: ir.InputEdge, tensor: ir.Tensor, x: Array) -> Array:
    if edge.rounding != EXACT:
        x = round_codes(x, edge.rounding).astype(
            np.float64 if tensor.bits > 24 else np.float32, copy=False
        )
        x = x.clip(tensor.lo, tensor.hi)
    elif (wrong := (x < tensor.lo) | (x > tensor.hi) | (x != np.rint(x))).any():
        is_int8 = (tensor.lo, tensor.hi) == (-128, 127)
        raise VecQError(
            f"Input {edge.name!r} takes integers from {tensor.lo} to {tensor.hi}, "
            f"but holds {x[wrong][0]}.{_INT8_ADVICE * is_int8}"
        )
    return x.astype(ir.dtype_for(tensor.lo, tensor.hi), order="C")


def decode(edge: ir.OutputEdge, codes: Array) -> Array:
    """Codes to model outputs."""
    y = run_steps(edge.steps, codes.astype(np.float64) * edge.scale + edge.bias)
    if edge.channels_first:
        y = y.transpose(0, 3, 1, 2)
    axes = tuple(axis + 1 for axis in edge.axes)
    y = apply_function(edge.function, y.reshape(len(y), *edge.shape), axes, edge.sets)
    return np.asarray(run_steps(edge.final_steps, y), edge.dtype, order="C")
