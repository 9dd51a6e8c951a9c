"""ArgMax, ArgMin and TopK."""

from __future__ import annotations

import numpy as np

from vecq_hw.reference.moves import Picked, moved, reshaped
from vecq_hw.reference.operators.call import NodeCall, operator
from vecq_hw.reference.primitives import FLOAT64
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.values import Real, Single, Stored


def _order(x: Real, count: int) -> Array:
    """The places of the `count` largest along the last axis. Of equal ones, the first."""
    order = np.argsort(-x.floats, kind="stable")
    if not isinstance(x, Single) and not x.quantum:
        leading = np.take_along_axis(x.floats, order[..., : count + 1], -1)
        error = x.bounds(FLOAT64).error.max(axis=-1, keepdims=True)
        rows = np.flatnonzero((-np.diff(leading) <= 2 * error).any(axis=-1))
        size = x.shape[-1]
        exactly = x.exact((rows[:, None] * size + np.arange(size)).ravel()).values
        order = order.reshape(-1, size)
        order[rows] = np.argsort(-exactly.reshape(-1, size), kind="stable")
    return order.reshape(x.shape)[..., :count]


def _ranked(call: NodeCall, axis: int, count: int, largest: bool) -> list[Real]:
    step = -1 if call.get("select_last_index") else 1
    x = moved(call[0], lambda a: a.swapaxes(axis, -1)[..., ::step])
    order = _order(x if largest else -x, count)
    places = np.arange(x.shape[-1])[::step][order].swapaxes(axis, -1)
    if isinstance(x, Single):
        values = np.take_along_axis(x.data, order, -1).swapaxes(axis, -1)
        return [Single(y, track=x.track) for y in (values, places)]
    flat = np.take_along_axis(np.arange(x.floats.size).reshape(x.shape), order, -1)
    return [Picked(x, flat.swapaxes(axis, -1)), Stored(places, x.varying)]


@operator("TopK")
def _top_k(call: NodeCall) -> list[Real]:
    count = int(np.ravel(call.listed("k", 1))[0])
    return _ranked(call, call.axis(call.get("axis", -1)), count, call.get("largest", True))


@operator("ArgMax", "ArgMin")
def _arg_extreme(call: NodeCall) -> Real:
    axis = call.axis(call.get("axis", 0))
    places = _ranked(call, axis, 1, call.node.kind == "ArgMax")[1]
    if call.get("keepdims", True):
        return places
    return reshaped(places, places.dims[: axis - 1] + places.dims[axis:])
