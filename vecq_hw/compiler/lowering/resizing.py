"""Pad and Resize."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import line
from vecq_hw.compiler.lowering.early import integer_operand
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import Activation, Unquantized, Value
from vecq_hw.ir import Array

_HALF = Fraction(1, 2)


def with_spatial_axes(
    cx: Context, x: Activation, axes: Sequence[int]
) -> tuple[Activation, layout.View]:
    """An image whose rows and columns include `axes`: the present one, if it will do."""
    present = layout.other_axes(x, layout.channel_axis(x))
    return layout.view(cx, x, present if set(axes) <= set(present) and len(present) <= 2 else axes)


def weighted(cx: Context, x: Activation, axes: Sequence[tuple[Array, Array]]) -> Activation:
    """A Resample from the places and the fractional weights of its rows and its columns."""
    if any((weights.sum(axis=1) != 1).any() for _, weights in axes):
        x = linear.integer_multiples(cx, x, x.tensor.channels)
    x, form = linear.linearize(cx, x)
    units = [math.lcm(*(w.denominator for w in weights.flat)) for _, weights in axes]
    if math.prod(units) * x.tensor.magnitude >> 61:
        raise cx.refusal("its exact weights need over 62 bits", "use a simpler ratio of sizes")
    rows, columns = (
        ir.Taps(places.astype(np.int64), exact.integers(weights * unit))
        for (places, weights), unit in zip(axes, units, strict=True)
    )
    result = replace(x, tensor=cx.emit(ir.Resample(rows, columns), x.tensor))
    meaning = line(form.gain / math.prod(units), form.offset)
    return result.derive(meaning, x.errors, float_roundings=16)


def _picked(value: Value, picks: dict[int, Array]) -> Value:
    assert isinstance(value, Activation | Unquantized)
    for axis, places in picks.items():
        value = replace(value, index=np.take(value.index, places, axis))
    return value


def _shape(cx: Context) -> tuple[int, ...]:
    value = cx.operand(0)
    return (value if isinstance(value, Unquantized) else cx.integer(value)).shape


def _pad(cx: Context) -> Value:
    shape, mode = _shape(cx), cx.attribute("mode", "constant")
    pads, axes = cx.numbers("pads", 1), cx.numbers("axes", 3, range(len(shape)))
    picks = {}
    for axis, before, after in zip(axes, pads, pads[len(axes) :], strict=False):
        if before or after:
            cx.check_size([*shape, 1 + (abs(before) + abs(after)) // shape[axis]])
            places = np.arange(shape[axis])[max(-before, 0) : shape[axis] + min(after, 0)]
            options = {"constant_values": -1} if mode == "constant" else {}
            widths = max(before, 0), max(after, 0)
            picks[cx.across(shape, [axis])[0]] = np.pad(places, widths, mode, **options)
    if all(places.min() >= 0 for places in picks.values()):
        return _picked(cx.operand(0), picks)
    real = cx.constant(2).exact.item() if cx.has(2) else Fraction(cx.attribute("value", 0))
    x, pending = integer_operand(cx), sorted(picks)
    magnitude = np.maximum(x.errors.magnitude, abs(float(real)))
    x = replace(x, errors=x.errors.with_magnitude(magnitude))
    while pending:
        pending, chosen = pending[:-2], pending[-2:]
        x, seen = with_spatial_axes(cx, x, chosen)
        x, fill = linear.with_code_for(cx, x, real, x.tensor.channels)
        both = [picks[a] if a in chosen else np.arange(x.shape[a]) for a in seen.spatial]
        rows, columns = map(ir.Taps.picking, [np.arange(1), *both][-2:])
        tensor = cx.emit(ir.Resample(rows, columns, fill), x.tensor)
        x = replace(x, tensor=tensor, index=seen.resized(tensor).index)
    return x


def _ratio(scale: float) -> Fraction:
    """The ratio that a float32 factor stands for, such as one third."""
    simple = Fraction(scale).limit_denominator(1000)
    return simple if np.float32(simple) == np.float32(scale) else Fraction(scale)


def _sources(cx: Context, size: int, wanted: int, scale: Fraction) -> Array:
    """Where each output position lies in the input."""
    place = exact.fractions(np.arange(wanted))
    old = cx.node.op_type == "Upsample" or cx.opset < 11
    match cx.attribute("coordinate_transformation_mode", "asymmetric" if old else "half_pixel"):
        case "asymmetric":
            return place / scale
        case "align_corners":
            return place * Fraction(size - 1, max(wanted - 1, 1))
        case "pytorch_half_pixel" if wanted == 1:
            return place
        case "half_pixel" | "pytorch_half_pixel":
            return (place + _HALF) / scale - _HALF
        case "half_pixel_symmetric":
            return (place + _HALF) / scale - _HALF + (size - wanted / scale) / 2
        case "tf_half_pixel_for_nn":
            return (place + _HALF) / scale
        case other:
            raise cx.refusal(f"the coordinate mode {other!r} is not supported", "use half_pixel")


def _nearest(cx: Context, sources: Array, scale: Fraction) -> Array:
    old = cx.node.op_type == "Upsample" or cx.opset < 11
    default = ("floor" if scale >= 1 else "ceil") if old else "round_prefer_floor"
    pick = {
        "floor": math.floor,
        "ceil": math.ceil,
        "round_prefer_floor": lambda v: math.ceil(v - _HALF),
        "round_prefer_ceil": lambda v: math.floor(v + _HALF),
    }[cx.attribute("nearest_mode", default)]
    return exact.integers(exact.each(pick, sources))


def _targets(cx: Context, shape: tuple[int, ...]) -> dict[int, tuple[int, Fraction]]:
    """The new size and the factor of each axis that changes."""
    axes = [range(len(shape))[a] for a in cx.attribute("axes", range(len(shape)))]
    if cx.has(3) and (sizes := cx.numbers("sizes", 3)):
        if cx.attribute("keep_aspect_ratio_policy", "stretch") != "stretch":
            raise cx.refusal("it keeps the aspect ratio", "give the sizes themselves")
        # The size on the batch axis is that of the export's batch.
        sizes = [
            n // cx.batch if a == cx.batch_axis else n for a, n in zip(axes, sizes, strict=True)
        ]
        targets = {a: (n, Fraction(n, shape[a])) for a, n in zip(axes, sizes, strict=True)}
    else:
        scales = cx.numbers("scales", 1 if len(cx.node.input) == 2 else 2)
        targets = {
            a: (int(np.float32(s) * np.float32(shape[a])), _ratio(s))
            for a, s in zip(axes, scales, strict=True)
        }
    cx.check_size([targets.get(a, (n,))[0] for a, n in enumerate(shape)])
    return {axis: target for axis, target in targets.items() if target[1] != 1}


def _resize(cx: Context) -> Value:
    shape, mode = _shape(cx), cx.attribute("mode", "nearest")
    targets = _targets(cx, shape)
    cx.across(shape, targets)
    sources = {a: np.clip(_sources(cx, shape[a], *t), 0, shape[a] - 1) for a, t in targets.items()}
    if mode == "nearest" or not targets:
        return _picked(
            cx.operand(0), {a: _nearest(cx, s, targets[a][1]) for a, s in sources.items()}
        )
    shrinks = any(scale < 1 for _, scale in targets.values())
    if mode not in ("linear", "bilinear") or (cx.attribute("antialias") and shrinks):
        raise cx.refusal("it is cubic or antialiased", "use nearest or plain bilinear resizing")
    x, seen = with_spatial_axes(cx, cx.activation(), sorted(targets))
    axes = []
    for size, axis in zip(x.tensor.shape, (None, *seen.spatial)[-2:], strict=False):
        source = exact.fractions(sources[axis] if axis in sources else np.arange(size))
        below = exact.each(math.floor, source)
        places = np.column_stack([below, np.minimum(below + 1, size - 1)])
        axes.append((places, np.column_stack([1 - (source - below), source - below])))
    y = weighted(cx, x, axes)
    # A float32 run also rounds each position, by more the further out it lies.
    y = y.derive(y.expr, y.errors, float_roundings=4 * sum(x.tensor.shape[:2]))
    return replace(y, index=seen.resized(y.tensor).index)


HANDLERS: dict[str, Handler] = {"Pad": _pad, "Resize": _resize, "Upsample": _resize}
