"""Softmax and norms that a file leaves in floats inside the network, as QDQ files do.

They divide by a sum, which no integer does exactly. So the reciprocal is interpolated, and the
quantizer after them is listed as inexact, with the bound.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vecq_hw.compiler.lowering.arithmetic import Term
from vecq_hw.compiler.lowering.movement import moved
from vecq_hw.compiler.lowering.qdq import QuantizedSoftmax
from vecq_hw.compiler.lowering.windows import reduced
from vecq_hw.compiler.tensors import chords, layout, linear
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.error_bounds import ErrorBounds
from vecq_hw.compiler.tensors.values import Activation, Normalized, Value

#: The relative error of an interpolated reciprocal.
_TOLERANCE = 2.0**-15
#: Of the values that a norm reads. Their variance needs twice as many, and those of the count.
_MOST_BITS = 20


def softmax_in_integers(cx: Context, softmax: Normalized) -> Activation:
    assert not isinstance(softmax, QuantizedSoftmax) and not softmax.concatenated
    order = np.argsort(softmax.group.ravel(), kind="stable")
    order = order.reshape(1, int(softmax.group.max()) + 1, -1)
    logits = replace(softmax.logits, index=softmax.logits.index.ravel()[order])
    x = Term(cx, linear.integer_multiples(cx, layout.view(cx, logits, [1, 2])[0], groups=1))
    shifted = (x - _over(x, "ReduceMax", [2])).clamp(hi=0)
    powers = Term(cx, linear.linearize(cx, cx.integer(shifted.apply("Exp").value), 28)[0])
    total = _over(powers, "ReduceSum", [2]).clamp(1, order.shape[2])
    if softmax.function == "Softmax":
        y = _times(powers, total.apply("Reciprocal"), largest=1)
    else:
        y = cx.integer((shifted - total.apply("Log")).value)
    index = np.empty(softmax.shape, y.index.dtype)
    index.flat[order] = y.index
    return replace(y, index=index, layer=softmax.logits.layer)


def _over(x: Term, kind: str, axes: list[int]) -> Term:
    return Term(x.cx, reduced(x.cx, x.cx.integer(x.value), kind, axes))


def _times(x: Term, factor: Term, largest: float) -> Activation:
    """A product that is known to stay within `largest`, with the factor interpolated."""
    cx = x.cx
    line = chords.in_chords(cx, cx.integer(factor.value), 30, lambda y: y.lo * _TOLERANCE)
    if line is None:
        raise _near_zero(cx)
    y = cx.integer((x * Term(cx, line)).value)
    errors = y.errors.plus_integer_error(largest * _TOLERANCE)
    # The bound that came through the reciprocal is far above what a float32 run is off by.
    size = np.minimum(errors.magnitude, largest)
    return replace(y, errors=ErrorBounds(0 * size, errors.integer, size).plus_float_roundings(8))


def _near_zero(cx: Context) -> Exception:
    return cx.refusal("what it divides by can be zero, or nearly so", "use an epsilon such as 1e-5")


def _standardized(cx: Context, value: Activation, axes: list[int], centred: bool = True) -> Term:
    codes = linear.integer_multiples(cx, value, groups=1, bits=_MOST_BITS)
    x, count = (
        Term(cx, codes),
        math.prod(codes.shape[axis] for axis in cx.across(codes.shape, axes)),
    )
    variance = _over(Term(cx, linear.multiply(cx, codes, codes)), "ReduceMean", axes)
    if centred:
        mean = cx.integer(_over(x, "ReduceMean", axes).value)
        x, variance = x - Term(cx, mean), variance - Term(cx, linear.multiply(cx, mean, mean))
    if not (epsilon := cx.attribute("epsilon", float(np.float32(1e-5)))) > 0:
        raise _near_zero(cx)
    # Whole numbers have at least this variance, or else none, and then the factor meets only zeros.
    least = linear.linearize(cx, codes)[1].gain[0] ** 2 * (max(count - 1, 1) if centred else count)
    least = 0 if codes.errors.integer.any() else least / count**2
    variance = Term(cx, linear.linearize(cx, cx.integer(variance.clamp(lo=least).value))[0])
    deviation = (variance + epsilon).apply("Sqrt")
    return Term(cx, _times(x, deviation.apply("Reciprocal"), math.sqrt(count)))


def _layer_norm(cx: Context) -> Value:
    axes = list(range(len(cx.operand(0).shape))[cx.attribute("axis", -1) :])
    y = _standardized(
        cx, cx.activation(), axes, centred=cx.node.op_type == "LayerNormalization"
    ) * cx.constant(1)
    return (y + cx.constant(2) if cx.has(2) else y).value


def _group_norm(cx: Context) -> Value:
    """InstanceNormalization has a group for each channel. Opset 18 has a gain for each group."""
    x = cx.activation()
    frames, channels, *rest = x.shape
    grouped = x.index.reshape(frames, cx.attribute("num_groups", channels), -1)
    y = cx.integer(_standardized(cx, replace(x, index=grouped), [2]).value)
    gain, bias = (
        Term(
            cx,
            moved(
                cx.constant(i), lambda c: c.repeat(channels // len(c)).reshape(-1, *[1] * len(rest))
            ),
        )
        for i in (1, 2)
    )
    return (Term(cx, replace(y, index=y.index.reshape(x.shape))) * gain + bias).value


HANDLERS: dict[str, Handler] = {
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _layer_norm,
    "InstanceNormalization": _group_norm,
    "GroupNormalization": _group_norm,
}
