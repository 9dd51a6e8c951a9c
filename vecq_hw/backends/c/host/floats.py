"""The parameters of vq_floats.h."""

from __future__ import annotations

import math

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import edges
from vecq_hw.backends.c.structs import Pointer, Struct, Symbol, storage, type_of
from vecq_hw.ir import Array
from vecq_hw.ir.edges import EXACT, Edge

_MONOTONIC = ("add", "mul", "div", "max", "min", "Round", "Floor", "Ceil")


def encoder(edge: ir.InputEdge, x: ir.Tensor) -> Struct:
    planes = x.channels if _transposes(edge, x) else 1
    sizes = {"planes": planes, "pixels": x.size // planes}
    constants = _constants(edge, x, planes)
    if constants is None:
        general = Pointer("vq_encode_params", edges.encoder(edge, x))
        unused = {"lo": 0, "hi": 0, "steps": 0, "operations": None, "constants": None}
        return {"general": general, **sizes, **unused, "factors": None, "early_steps": 0}
    divides = bool(edge.steps) and edge.steps[-1][0] == "div"
    return {
        "general": None,
        **sizes,
        "lo": x.lo,
        "hi": x.hi,
        "steps": len(edge.steps),
        "operations": np.array([Symbol(f"input_{name}") for name, _ in edge.steps], np.int32),
        "constants": constants,
        "factors": _around_reciprocals(constants[:, -1] if divides else np.ones(planes)),
        "early_steps": len(edge.steps) - divides,
    }


def decoder(edge: ir.OutputEdge, y: ir.Tensor) -> Struct | None:
    """None if the edge has a function: only numpy's own gives numpy's last bit."""
    if not _only_scales(edge) or edge.dtype != "float32":
        return None
    return {
        "pixels": y.pixels,
        "channels": y.channels,
        "channels_first": edge.channels_first,
        "type": type_of(y),
        "scale": np.broadcast_to(edge.scale, y.channels).astype(np.float64),
        "bias": np.broadcast_to(edge.bias, y.channels).astype(np.float64),
    }


def softmax(edge: ir.OutputEdge, y: ir.Tensor) -> Struct | None:
    """The parameters of vq_certain_softmax, if it can take the edge."""
    classes = math.prod(edge.shape[axis] for axis in edge.axes)
    plain = edge.function == "Softmax" and classes == y.size and not (edge.steps or edge.sets)
    monotonic = all(
        name in _MONOTONIC and not isinstance(operand, int) for name, operand in edge.final_steps
    )
    fits_a_float = edge.dtype in ("float32", "int8", "uint8")
    return edges.decoder(edge, y) if plain and monotonic and fits_a_float else None


def code_type(edge: ir.InputEdge, x: ir.Tensor) -> str | None:
    """The character of the numpy type whose every array is the input's codes, as an int8 file's."""
    limits = np.iinfo(storage(x))
    passes = edge.rounding == EXACT and not edge.steps and not _transposes(edge, x)
    return storage(x).char if passes and (x.lo, x.hi) == (limits.min, limits.max) else None


def gives_codes(edge: ir.OutputEdge, y: ir.Tensor) -> bool:
    """Whether the output is its codes, unchanged."""
    unscaled = bool(np.all(edge.scale == 1) and np.all(edge.bias == 0))
    return unscaled and _only_scales(edge) and storage(y) == edge.dtype and not _transposes(edge, y)


def _around_reciprocals(divisors: Array) -> Array:
    """For each, the nearest float32 that is at most its reciprocal, and the nearest at least."""
    exact = 1 / divisors.astype(np.float64)[:, None]
    with np.errstate(over="ignore"):
        nearest = exact.astype(np.float32)
        neighbours = np.nextafter(nearest, np.array([-np.inf, np.inf], np.float32))
    return np.where(np.hstack([nearest > exact, nearest < exact]), neighbours, nearest)


def _transposes(edge: Edge, tensor: ir.Tensor) -> bool:
    return edge.channels_first and min(tensor.pixels, tensor.channels) > 1


def _only_scales(edge: ir.OutputEdge) -> bool:
    return not (edge.function or edge.steps or edge.final_steps)


def _constants(edge: ir.InputEdge, x: ir.Tensor, planes: int) -> Array | None:
    """(planes, steps) if the edge is plain, and so cannot turn a finite value into NaN."""
    if edge.rounding != "ROUND" or storage(x).itemsize > 1:
        return None
    constants = np.zeros((planes, len(edge.steps)), np.float32)
    for column, (name, operand) in zip(constants.T, edge.steps, strict=True):
        if name not in ("add", "mul", "div") or isinstance(operand, int):
            return None
        values = np.broadcast_to(np.asarray(operand, np.float32), (1, *x.shape)).reshape(-1, planes)
        column[:] = values[0]
        if not ((values == column).all() and np.isfinite(column).all()):
            return None
        if name != "add" and not column.all():
            return None
    return constants
