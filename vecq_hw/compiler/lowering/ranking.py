"""ArgMax, ArgMin and TopK, from a maximum over keys that hold both a value and its place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import Activation, Normalized, Value

#: The most places that a TopK may give. Each takes a pass over all keys.
_MOST_PLACES = 64


def ranks_logits(cx: Context, softmax: Normalized) -> bool:
    """Whether the node at hand gives the same on a Softmax's input as on its result."""
    if type(softmax) is not Normalized or softmax.concatenated or cx.node.op_type not in HANDLERS:
        return False
    values_unread = cx.node.op_type != "TopK" or not cx.node.output[0]
    return values_unread and not np.diff(softmax.group, axis=_axis(cx)).any()


def _axis(cx: Context) -> int:
    return int(cx.attribute("axis", -1 if cx.node.op_type == "TopK" else 0))


def _top_k(cx: Context) -> list[Value]:
    (count,) = np.ravel(cx.numbers("k", 1))
    if not 0 < count <= min(cx.operand(0).shape[_axis(cx)], _MOST_PLACES):
        raise cx.refusal(f"it asks for {count} places", f"ask for 1 to {_MOST_PLACES}, at most all")
    return [*_ranked(cx, int(count), bool(cx.attribute("largest", 1)))]


def _arg_extreme(cx: Context) -> Value:
    places = _ranked(cx, 1, cx.node.op_type == "ArgMax")[1]
    if cx.attribute("keepdims", 1):
        return places
    return replace(places, index=places.index.squeeze(_axis(cx)))


def _ranked(cx: Context, count: int, largest: bool) -> tuple[Activation, Activation]:
    """The first `count` values and their places. Of equal values, the earlier comes first."""
    value = cx.operand(0)
    x = value.logits if isinstance(value, Normalized) else cx.integer(value)
    (axis,) = cx.across(x.shape, [_axis(cx)])
    size, wanted = x.shape[axis], np.moveaxis(x.index, axis, -1)
    shift, rows = (size - 1).bit_length(), x.index.size // size
    x = linear.integer_multiples(
        cx, layout.arrange(cx, x, wanted.reshape(1, rows, size)), 1, 58 - shift
    )
    if bound := float(x.errors.integer.max()):
        consequence = f"it can swap values that lie within {2 * bound:.1e} of each other"
        cx.findings.note_inexact(("Node", cx.node.name), 2 * bound, consequence)
    unit = linear.linearize(cx, x)[1].gain[0]
    sign = 1 if (unit > 0) == largest else -1
    last = bool(cx.attribute("select_last_index"))
    order = np.arange(size) if last else size - 1 - np.arange(size)

    def line(tensor: ir.Tensor, gain: int, addend: ir.Array | int, down: int = 0) -> ir.Tensor:
        ones = np.ones(tensor.channels, np.int64)
        op = ir.Rescale(gain * ones, addend * ones, down, 0, 0)
        lo, hi = op.sum_range(tensor)
        return cx.emit(replace(op, lo=lo >> down, hi=hi >> down), tensor)

    def clamped(tensor: ir.Tensor, gain: int, addend: int, lo: int, hi: int) -> ir.Tensor:
        ones = np.ones(tensor.channels, np.int64)
        return cx.emit(ir.Rescale(gain * ones, addend * ones, 0, lo, hi), tensor)

    def added(a: ir.Tensor, factor: int, b: ir.Tensor) -> ir.Tensor:
        ones = np.ones(a.channels, np.int64)
        return cx.emit(ir.Add(ones, factor * ones), a, b)

    keys = cx.emit(ir.Reshape((rows, size, 1)), line(x.tensor, sign << shift, order))
    lo, hi, pool = keys.lo, keys.hi, ir.Pool("max", ir.Window((1, size)))
    best = top = cx.emit(pool, keys)
    for _ in range(count - 1):  # the key that won drops below all others
        spread = ir.Resample(ir.Taps.picking(np.arange(rows)), ir.Taps.picking(0 * order))
        won = clamped(added(keys, -1, cx.emit(spread, top)), 1, 1, 0, 1)
        keys = clamped(added(keys, lo - hi - 1, won), 1, 0, lo - 1, hi)
        best = cx.emit(ir.Concat(), best, top := cx.emit(pool, keys))
    codes = line(best, 1, 0, shift)
    rest = added(best, -(1 << shift), codes)
    places = clamped(rest, *((1, 0) if last else (-1, size - 1)), 0, size - 1)

    index = np.moveaxis(layout.positions((*wanted.shape[:-1], count)), -1, axis)
    gains = np.full(count, sign * unit, object)
    values = Activation.of_codes(codes, index).affine(gains, 0 * gains)
    errors = x.errors.worst_channel().take(np.zeros(count, int))
    return replace(values, errors=errors, layer=x.layer), Activation.of_codes(places, index)


HANDLERS: dict[str, Handler] = {"ArgMax": _arg_extreme, "ArgMin": _arg_extreme, "TopK": _top_k}
