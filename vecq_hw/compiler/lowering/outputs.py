"""Turns the values of the model's outputs into integer tensors and their float edges."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Apply, Clamp
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Normalized
from vecq_hw.errors import UnsupportedError, VecQError


def lower_output(
    cx: Context, name: str
) -> tuple[ir.Tensor, ir.OutputEdge, tuple[str | None, float]]:
    """The tensor, its edge, and its entry of `Source.output_checks`."""
    value = cx.values[name]
    function: Any = None
    axes: tuple[int, ...] = ()
    if isinstance(value, Normalized):
        function, axes = value.function, _normalized_axes(value)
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
        axes = tuple(axis - 1 for axis in axes if axis)
    peak = x.errors.magnitude.max()
    if function is None:
        x, function = _trailing_function(x)
    x, first = _in_edge_order(cx, linear.linearize(cx, x)[0])
    form = linear.linearize(cx, x)[1]
    bound = x.errors.integer.max()
    if bound > peak / 1024:
        raise cx.refusal(
            f"the sums before the output {name!r} outgrow 62 bits, "
            f"so it could be off by {bound:.1e}",
            "quantize each activation and each branch of a sum",
        )
    # Outputs are float32, so an error far below a float32 run's own is none worth a word.
    if bound > x.errors.float32.max() / 1024:
        cx.findings.inexact.append(f"Output {name!r} is not exact: it can be off by {bound:.1e}.")
    scale, bias = exact.floats(form.gain), exact.floats(form.offset)
    edge = ir.OutputEdge(name, x.shape[1:], first, scale, bias, function, axes)
    return x.tensor, edge, (x.layer, x.tolerance)


def _normalized_axes(value: Normalized) -> tuple[int, ...]:
    group = value.group
    axes = tuple(a for a in range(group.ndim) if not np.diff(group, axis=a).any())
    if math.prod(group.shape[a] for a in axes) * (int(group.max()) + 1) != group.size:
        cause = f"a reshape after {value.function} merges its axis with another"
        raise UnsupportedError(value.node, cause, "make it the last node of the model")
    return tuple(a for a in axes if group.shape[a] > 1)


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
