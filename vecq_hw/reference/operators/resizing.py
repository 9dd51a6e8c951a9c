"""Resize and Upsample, nearest and linear, at exact positions."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from vecq_hw.reference.moves import taken
from vecq_hw.reference.operators.call import NodeCall, operator
from vecq_hw.reference.primitives import Bounds, Precision
from vecq_hw.reference.rationals import Array, clamped
from vecq_hw.reference.values import Real, Stored

_HALF = Fraction(1, 2)

#: From an output position, the factor, and the sizes before and after.
_POSITIONS: dict[str, Callable[[int, Fraction, int, int], Fraction]] = {
    "asymmetric": lambda i, k, old, new: i / k,
    "half_pixel": lambda i, k, old, new: (i + _HALF) / k - _HALF,
    "pytorch_half_pixel": lambda i, k, old, new: ((i + _HALF) / k - _HALF) * (new > 1),
    "half_pixel_symmetric": lambda i, k, old, new: (
        (i + _HALF - _HALF * new) / k + _HALF * (old - 1)
    ),
    "tf_half_pixel_for_nn": lambda i, k, old, new: (i + _HALF) / k,
    "align_corners": lambda i, k, old, new: Fraction(i * (old - 1), new - 1 or 1),
}
_NEAREST: dict[str, Callable[[Fraction], int]] = {
    "floor": math.floor,
    "ceil": math.ceil,
    "round_prefer_floor": lambda at: math.floor(at) + (at % 1 > _HALF),
    "round_prefer_ceil": lambda at: math.floor(at) + (at % 1 >= _HALF),
}


def _factor(written: float) -> Fraction:
    """A float32 factor stands for the simple ratio that rounds to it, such as one third."""
    for denominator in range(1, 1001):
        numerator = round(written * denominator)
        if np.float32(numerator / denominator) == np.float32(written):
            return Fraction(numerator, denominator)
    return Fraction(written)


@operator("Resize", "Upsample")
def _resize(call: NodeCall) -> Real:
    x, mode = call[0], call.get("mode", "nearest")
    legacy = call.node.kind == "Upsample" or call.opset < 11
    rule = call.get("coordinate_transformation_mode", "asymmetric" if legacy else "half_pixel")
    sizes = call.listed("sizes", 3)
    scales = None if sizes else call.listed("scales", 1 if len(call.inputs) == 2 else 2)
    if call.get("keep_aspect_ratio_policy", "stretch") != "stretch" or rule not in _POSITIONS:
        raise ValueError("its way of placing the output is not known")
    for i, axis in enumerate(map(call.axis, call.get("axes", range(len(x.dims))))):
        old = x.shape[axis]
        new = int(np.float32(scales[i]) * np.float32(old)) if scales else sizes[i]
        factor = _factor(scales[i]) if scales else Fraction(new, old)
        if factor == 1:
            continue
        exact = (_POSITIONS[rule](j, factor, old, new) for j in range(new))
        places = [clamped(at, 0, old - 1) for at in exact]
        if mode == "nearest":
            default = ("ceil" if factor < 1 else "floor") if legacy else "round_prefer_floor"
            x = taken(
                x, np.array([*map(_NEAREST[call.get("nearest_mode", default)], places)]), axis
            )
        elif mode.endswith("linear") and not (call.get("antialias") and factor < 1):
            x = _interpolated(x, places, axis)
        else:
            raise ValueError("it is cubic or antialiased")
    return x


class _Share(Stored):
    """A neighbour's weight. Other programs take it from a rounded position of up to `size`."""

    def __init__(self, data: Array, size: int) -> None:
        super().__init__(data)
        self.size = size

    def _bounds(self, precision: Precision) -> Bounds:
        size, error = super()._bounds(precision)
        return Bounds(
            size, error if precision.worst_case else error + 2 * self.size * precision.unit
        )


def _interpolated(x: Real, places: list[Fraction], axis: int) -> Real:
    below = np.array([math.floor(at) for at in places])
    share = np.array([at % 1 for at in places]).reshape(
        [-1 if a == axis else 1 for a in range(1, len(x.shape))]
    )
    above = np.minimum(below + 1, x.shape[axis] - 1)
    lower, upper = (_Share(part[None], x.shape[axis]) for part in (1 - share, share))
    return taken(x, below, axis) * lower + taken(x, above, axis) * upper
