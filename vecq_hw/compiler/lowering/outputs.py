"""Turns the values of the model's outputs into integer tensors and their float edges."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Affine, Apply, Clamp, channel_classes
from vecq_hw.compiler.lowering.qdq import QuantizedSoftmax
from vecq_hw.compiler.tensors import formula, layout, linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Normalized
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.types import InvalidGraphError

#: A last function is a table of integers up to this size, and float steps beyond it.
_TABLE_ENTRIES = 1 << 12


def lower_output(cx: Context, name: str, dtype: str) -> tuple[ir.Tensor, ir.OutputEdge, str | None]:
    """The tensor, its edge, and the weight layer that feeds it."""
    value = cx.values[name]
    function: Any = None
    axes: tuple[int, ...] | None = ()
    sets: tuple[Array, ...] = ()
    final_steps = value.after.steps() if isinstance(value, QuantizedSoftmax) else ()
    if isinstance(value, Normalized):
        function = value.function
        if value.concatenated or (axes := _normalized_axes(value.group)) is None:
            axes, sets = (), _normalized_sets(value.group)
        value = replace(value.logits, errors=value.logits.errors.scaled(2))
    if not isinstance(value, Activation):
        raise VecQError(f"Output {name!r} depends on no quantized input. Remove it from the model.")
    x = value
    if cx.batch_axes.get(name) or (x.shape[:1] != (1,) and (cx.batch_axes or len(x.shape) > 1)):
        raise cx.refusal(
            f"the output {name!r} does not have the batch as its first axis",
            "give every output one row for each sample",
        )
    if x.shape[:1] != (1,):  # a model for one sample may squeeze its result
        x = replace(x, index=x.index[None])
    else:
        axes = tuple(axis - 1 for axis in axes or () if axis)
    peak = x.errors.magnitude.max()
    if function is None:
        x, function = _trailing_function(x)
    x, edge = _edge(cx, name, x)
    bound = x.errors.integer.max()
    if bound > peak / 1024:
        raise cx.refusal(
            f"the output {name!r} has no exact integer form, and could be off by {bound:.1e}",
            "quantize each activation and each branch of a sum",
        )
    if not _is_exact_enough(x):
        cx.findings.note_inexact(("Output", name), float(bound), f"it can be off by {bound:.1e}")
    edge = replace(edge, function=function, axes=axes or (), sets=sets)
    edge = replace(edge, final_steps=final_steps)
    if dtype != "float32" and _fits(edge, x.tensor, dtype):
        edge = replace(edge, dtype=dtype)
    return x.tensor, edge, x.layer


def _fits(edge: ir.OutputEdge, y: ir.Tensor, dtype: str) -> bool:
    """Whether an integer type holds every value. A file may declare a type that is not so."""
    if edge.function:
        limits = dict(edge.final_steps[-2:])
        ends = np.array([limits.get("max", np.nan), limits.get("min", np.nan)])
    elif edge.steps or np.any(edge.scale % 1 + edge.bias % 1):
        return False
    else:
        ends = np.array([end * edge.scale + edge.bias for end in (y.lo, y.hi)])
    return bool(np.iinfo(dtype).min <= ends.min() and ends.max() <= np.iinfo(dtype).max)


def _is_exact_enough(x: Activation) -> bool:
    """Outputs are float32, so an error far below a float32 run's own does not count."""
    return bool(x.errors.integer.max() <= x.errors.float32.max() / 1024)


def _edge(cx: Context, name: str, x: Activation) -> tuple[Activation, ir.OutputEdge]:
    """Scaled integers where those are exact and cheap, and float steps otherwise."""
    functions = [part.function for part in x.expr.parts() if isinstance(part, Apply)]
    if any(function.jump for function in functions):  # float64 could land across the jump
        return _scaled_edge(cx, name, x)
    entries = len(channel_classes(x.expr)[0]) * (x.tensor.hi - x.tensor.lo + 1)
    # A Concat masks its parts by gains of zero. In one table they would share one scale.
    joined = any(isinstance(part, Affine) and not part.gain.all() for part in x.expr.parts())
    if not functions or (entries <= _TABLE_ENTRIES and not joined):
        with contextlib.suppress(UnsupportedError, InvalidGraphError):
            scaled, edge = _scaled_edge(cx, name, x)
            if _is_exact_enough(scaled):
                return scaled, edge
    return _edge_with_steps(cx, name, x)


def _scaled_edge(cx: Context, name: str, x: Activation) -> tuple[Activation, ir.OutputEdge]:
    x, channels_first = _in_edge_order(cx, linear.linearize(cx, x)[0])
    form = linear.linearize(cx, x)[1]
    scale, bias = exact.floats(form.gain), exact.floats(form.offset)
    return x, ir.OutputEdge(name, x.shape[1:], channels_first, scale, bias)


def _edge_with_steps(cx: Context, name: str, x: Activation) -> tuple[Activation, ir.OutputEdge]:
    """The codes move as they are, and each position keeps the function of its old channel."""
    codes, channels_first = _in_edge_order(cx, Activation.of_codes(x.tensor, x.index))
    distinct, classes = channel_classes(x.expr)
    channels = np.empty(codes.tensor.shape, np.intp)
    channels.flat[codes.index] = distinct[classes][x.index % x.tensor.channels]
    steps = formula.from_expr(x.expr, formula.compact(channels)).steps()
    result = replace(codes, errors=x.errors, layer=x.layer)
    return result, ir.OutputEdge(name, x.shape[1:], channels_first, steps=steps)


def _normalized_axes(group: Array) -> tuple[int, ...] | None:
    """None if a reshape has merged them with others, or a transpose has set them apart."""
    axes = tuple(a for a in range(group.ndim) if not np.diff(group, axis=a).any())
    if math.prod(group.shape[a] for a in axes) * (int(group.max()) + 1) != group.size:
        return None
    long = [a for a, size in enumerate(group.shape) if size > 1]
    places = [long.index(a) for a in axes if a in long]
    return tuple(long[i] for i in places) if (np.diff(places) == 1).all() else None


def _normalized_sets(group: Array) -> tuple[Array, ...]:
    """For each size of set, a matrix whose rows hold the flat positions of one set each."""
    flat = group.ravel()
    positions = np.argsort(flat, kind="stable")[np.count_nonzero(flat < 0) :]
    sizes = np.bincount(flat[positions])[flat[positions]]
    return tuple(positions[sizes == size].reshape(-1, size) for size in np.unique(sizes))


def _trailing_function(x: Activation) -> tuple[Activation, str | None]:
    match x.expr:
        case Apply(inner, function) if function.name in ("Sigmoid", "Tanh"):
            return replace(x, expr=inner), function.name
        case Clamp(inner, lo, hi) if not lo.any() and (hi == np.inf).all():
            return replace(x, expr=inner), "Relu"
    return x, None


def _in_edge_order(cx: Context, x: Activation) -> tuple[Activation, bool]:
    """Lay the tensor out channels last or first, and say whether it is first."""
    positions = layout.positions(x.tensor.shape)
    for first, order in ((False, positions), (True, positions.transpose(2, 0, 1))):
        if np.array_equal(x.index.ravel(), order.ravel()):
            return x, first
    rank = len(x.shape)
    if rank in (3, 4) and layout.channel_axis(x) == 1:
        return layout.view(cx, x, range(2, rank))[0], True
    return layout.view(cx, x, range(1, rank - 1) if rank <= 4 else ())[0], False
