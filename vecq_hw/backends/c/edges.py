"""The parameters of the float edges in kernels/vq_edges.h, as structs."""

from __future__ import annotations

import math

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import Long, Struct, Symbol, type_of
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array
from vecq_hw.ir.edges import Edge


def encoder(edge: ir.InputEdge, x: ir.Tensor) -> Struct:
    constants = [_period(constant, x) for _, constant in edge.steps]
    operations = [Symbol(f"step_{name}") for name, _ in edge.steps]
    steps = np.array([operations, list(map(len, constants))], np.int32).T
    return _layout(edge, x) | {
        "rounding": Symbol(edge.rounding),
        "step_count": len(constants),
        "steps": steps if constants else None,
        "constants": np.concatenate(constants) if constants else None,
        "lo": Long(x.lo),
        "hi": Long(x.hi),
    }


def decoder(edge: ir.OutputEdge, y: ir.Tensor) -> Struct:
    axes = edge.axes if edge.function in ("Softmax", "LogSoftmax") else ()
    long = [axis for axis in axes if edge.shape[axis] > 1]
    first, end = (min(long), max(long) + 1) if long else (0, 0)
    classes = math.prod(edge.shape[first:end])
    if classes != math.prod(edge.shape[axis] for axis in long):
        cause = f"its {edge.function} runs over axes that are not adjacent"
        raise UnsupportedError(edge.name, cause, "apply it outside the model")
    return _layout(edge, y) | {
        "function": Symbol(edge.function or "identity"),
        "classes": classes,
        "class_stride": math.prod(edge.shape[end:]),
        "scale": np.broadcast_to(edge.scale, y.channels).astype(np.float64),
        "bias": np.broadcast_to(edge.bias, y.channels).astype(np.float64),
    }


def _layout(edge: Edge, tensor: ir.Tensor) -> Struct:
    return {
        "pixels": tensor.pixels,
        "channels": tensor.channels,
        "channels_first": edge.channels_first and min(tensor.pixels, tensor.channels) > 1,
        "type": type_of(tensor),
    }


def _period(constant: Array, x: ir.Tensor) -> Array:
    """One value, one pixel or one sample of the constant: the shortest that repeats to it."""
    flat = np.broadcast_to(constant, (1, *x.shape)).astype(np.float32).ravel()
    rows = (flat.reshape(-1, count) for count in (1, x.channels, x.size))
    return np.asarray(next(r[0] for r in rows if (r.view(np.int32) == r[0].view(np.int32)).all()))
