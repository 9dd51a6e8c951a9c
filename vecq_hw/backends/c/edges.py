"""The parameters of the float edges in kernels/vq_edges.h, as structs."""

from __future__ import annotations

import math

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import Long, Struct, Symbol, defined, type_of
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array
from vecq_hw.ir.edges import Edge, Step

_SLOTS = defined("VQ_MOST_SLOTS")


def encoder(edge: ir.InputEdge, x: ir.Tensor) -> Struct:
    return _layout(edge, x) | {
        "rounding": Symbol(edge.rounding),
        **_steps(edge.name, edge.steps, x, np.float32),
        "lo": Long(x.lo),
        "hi": Long(x.hi),
    }


def decoder(edge: ir.OutputEdge, y: ir.Tensor) -> Struct:
    long = [axis for axis in edge.axes if edge.shape[axis] > 1]
    first, end = (min(long), max(long) + 1) if long else (0, 0)
    classes = math.prod(edge.shape[first:end])
    if classes != math.prod(edge.shape[axis] for axis in long):
        cause = f"its {edge.function} runs over axes that are not adjacent"
        raise UnsupportedError(edge.name, cause, "apply it outside the model")
    sets = [np.insert(members, 0, members.shape[1], axis=1).ravel() for members in edge.sets]
    final = _steps(edge.name, edge.final_steps, y, np.float64)
    return _layout(edge, y) | {
        "function": Symbol(edge.function or "identity"),
        "classes": classes,
        "class_stride": math.prod(edge.shape[end:]),
        "scale": np.broadcast_to(edge.scale, y.channels).astype(np.float64),
        "bias": np.broadcast_to(edge.bias, y.channels).astype(np.float64),
        **_steps(edge.name, edge.steps, y, np.float64),
        "sets": np.concatenate([*sets, [0]]).astype(np.int32) if sets else None,
        **{f"final_{key}": member for key, member in final.items()},
    }


def _steps(name: str, steps: tuple[Step, ...], x: ir.Tensor, dtype: type[np.floating]) -> Struct:
    rows, constants = [], []
    for operation, operand in steps:
        slot, count = 0, 0
        if isinstance(operand, int):
            slot = operand
        elif operand is not None and operation == "count":
            table = np.asarray(operand, dtype).reshape(-1, operand.shape[-1])
            numbers = np.arange(len(table)).reshape(operand.shape[:-1])
            constants.append(table[_period(numbers, x)].ravel())
            count, slot = len(constants[-1]), operand.shape[-1]
        elif operand is not None:
            constants.append(_period(np.asarray(operand, dtype), x))
            count = len(constants[-1])
        if slot >= _SLOTS and not count:
            cause = f"its float arithmetic holds over {_SLOTS} values at once"
            raise UnsupportedError(name, cause, "apply that function outside the model")
        rows.append((Symbol(f"step_{operation}"), count, slot))
    return {
        "step_count": len(rows),
        "steps": np.array(rows, np.int32) if rows else None,
        "constants": np.concatenate(constants) if constants else None,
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
    flat = np.broadcast_to(constant, (1, *x.shape)).ravel()
    rows = (flat.reshape(-1, count) for count in (1, x.channels, x.size))
    return np.asarray(next(r[0] for r in rows if r.tobytes() == r[0].tobytes() * len(r)))
