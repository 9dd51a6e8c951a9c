"""Puts an activation's values in the order that an op needs, with the cheapest op that does it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra.expr import channel_classes
from vecq_hw.compiler.tensors import linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation
from vecq_hw.ir import Array
from vecq_hw.ir.types import Shape


def positions(shape: Sequence[int]) -> Array:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


@dataclass(frozen=True)
class View:
    """ONNX axes seen as an image: up to two are its rows and columns, the rest its channels."""

    shape: tuple[int, ...]
    spatial: tuple[int, ...]

    @property
    def order(self) -> list[int]:
        return [*self.spatial, *(a for a in range(len(self.shape)) if a not in self.spatial)]

    @property
    def image(self) -> Shape:
        height, width = (1, 1, *(self.shape[axis] for axis in self.spatial))[-2:]
        return height, width, math.prod(self.shape) // (height * width)

    @property
    def index(self) -> Array:
        return positions([self.shape[a] for a in self.order]).transpose(np.argsort(self.order))

    def resized(self, tensor: ir.Tensor, channel_axis: int | None = None) -> View:
        """The view of an op's result."""
        shape = list(self.shape)
        for axis, size in zip(self.spatial[::-1], tensor.shape[1::-1], strict=False):
            shape[axis] = size
        if channel_axis is not None:
            shape[channel_axis] = tensor.channels
        return View(tuple(shape), self.spatial)


def view(cx: Context, x: Activation, spatial: Sequence[int]) -> tuple[Activation, View]:
    if len(spatial) > 2:
        raise cx.refusal("it works on more than two spatial axes", "use 1-D or 2-D layers")
    seen = View(x.shape, tuple(spatial))
    wanted = x.index.transpose(seen.order).reshape(seen.image)
    return replace(arrange(cx, x, wanted), index=seen.index), seen


def _stride(x: Activation, axis: int) -> int:
    """How far apart the first two values along `axis` lie in the tensor."""
    return int(np.ptp(x.index[(0,) * axis + (slice(2),) + (0,) * (len(x.shape) - axis - 1)]))


def in_stored_order(x: Activation, axes: Sequence[int]) -> list[int]:
    """`axes` with the slowest first, for an op to which their order is all the same."""
    if any(x.shape[axis] == 1 for axis in axes) and len(axes) <= 2:
        return list(axes)
    return sorted(axes, key=lambda axis: -_stride(x, axis))


def along_channels(
    cx: Context, x: Activation, axes: Sequence[int]
) -> tuple[Activation, Array] | None:
    """An image whose columns are `axes`, and the index of a result that has a single column.

    Only for axes that run through the channels, so that `view` would have to transpose them.
    """
    order = in_stored_order(x, range(len(x.shape)))
    first = min(map(order.index, axes))
    adjacent = set(order[first : first + len(axes)]) == set(axes)
    crosses = any(_stride(x, axis) % x.tensor.channels for axis in axes)
    if not (adjacent and crosses) or len(channel_classes(x.expr)[0]) > 1:
        return None
    rows, columns = (math.prod(x.shape[a] for a in part) for part in (order[:first], axes))
    image = arrange(cx, x, x.index.transpose(order).reshape(rows, columns, -1))
    result = positions([1 if axis in axes else x.shape[axis] for axis in order])
    return image, result.transpose(np.argsort(order))


def mixes_functions(x: Activation, spatial: Sequence[int]) -> bool:
    """Whether a channel of that view would hold values with different scales or functions."""
    seen = View(x.shape, tuple(spatial))
    source = x.index.transpose(seen.order).reshape(-1, seen.image[2]) % x.tensor.channels
    classes = channel_classes(x.expr)[1][source]
    return bool((classes != classes[0]).any())


def other_axes(x: Activation, channel_axis: int) -> list[int]:
    """The spatial axes, if `channel_axis` holds the channels. Axes of size 1 give way."""
    axes = [a for a in range(1, len(x.shape)) if a != channel_axis % len(x.shape)]
    if x.shape[0] > 1 and channel_axis % len(x.shape):
        axes.insert(0, 0)
    return axes if len(axes) <= 2 else [a for a in axes if x.shape[a] > 1]


def channel_axis(x: Activation) -> int:
    """The ONNX axis along which the channels of the integer tensor run, or the likeliest."""
    corner = [
        x.index[(0,) * a + (slice(2),) + (0,) * (len(x.shape) - a - 1)] for a in range(len(x.shape))
    ]
    running = [a for a, pair in enumerate(corner) if np.ptp(pair % x.tensor.channels)]
    single = [a for a in range(1, len(x.shape)) if x.shape[a] == 1]
    return (running or single or [len(x.shape) - 1])[0]


def flatten(cx: Context, x: Activation) -> Activation:
    """One pixel in which every element is a channel of its own, in whatever order is free."""
    if not is_whole(x):
        return view(cx, x, ())[0]
    return replace(arrange(cx, x, positions((1, 1, x.tensor.size))), index=x.index)


def is_whole(x: Activation) -> bool:
    """Whether the ONNX tensor holds each value of the integer tensor once."""
    return x.index.size == x.tensor.size and bool(np.bincount(x.index.ravel()).max() == 1)


def settle(cx: Context, x: Activation) -> Activation:
    """Carry out any pending slice or repetition."""
    if is_whole(x):
        return x
    if sum(_stride(x, axis) % x.tensor.channels > 0 for axis in range(len(x.shape))) > 1:
        # Several axes make up the channels. If each pixel keeps the same ones, none need move.
        kept, index = np.unique(x.index, return_inverse=True)
        count = len(np.unique(kept % x.tensor.channels))
        if kept.size == x.index.size == count * x.tensor.pixels:
            y = arrange(cx, x, kept.reshape(*x.tensor.shape[:2], count))
            return replace(y, index=index.reshape(x.shape))
    axes = other_axes(x, channel_axis(x))
    return view(cx, x, axes if len(axes) <= 2 else ())[0]


def align(cx: Context, a: Activation, b: Activation) -> tuple[Activation, Activation]:
    """Broadcast two activations, and lay them out alike."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = (replace(x, index=np.broadcast_to(x.index, shape)) for x in (a, b))
    if a.tensor == b.tensor and np.array_equal(a.index, b.index):
        return a, b

    def reason_to_stay(x: Activation) -> tuple[bool, bool]:
        """A slice has to move anyway, and a model input may yet be read in another layout."""
        return is_whole(x), x.tensor not in cx.from_input

    swap = reason_to_stay(b) > reason_to_stay(a)
    lead, other = (b, a) if swap else (a, b)
    lead = settle(cx, lead)
    wanted = np.empty(lead.tensor.shape, np.int32)
    wanted.flat[lead.index] = other.index
    other = replace(arrange(cx, other, wanted), index=lead.index)
    return (other, lead) if swap else (lead, other)


def per_channel(cx: Context, x: Activation, *constants: Array) -> tuple[Activation, list[Array]]:
    """Broadcast constants against `x`, in a layout where each has one value per channel."""
    shape = np.broadcast_shapes(x.shape, *(c.shape for c in constants))
    x = replace(x, index=np.broadcast_to(x.index, shape))
    if all(c.size == 1 for c in constants):
        return x, [np.repeat(c.ravel(), x.tensor.channels) for c in constants]
    if (found := _by_channel(x, constants)) is not None:
        return x, found
    varying = {len(shape) - c.ndim + a for c in constants for a, n in enumerate(c.shape) if n > 1}
    if len(varying) == 1 and len(spatial := other_axes(x, min(varying))) <= 2:
        x = view(cx, x, spatial)[0]  # the one axis along which they vary becomes the channels
        if (found := _by_channel(x, constants)) is not None:
            return x, found
    x = flatten(cx, x)
    found = _by_channel(x, constants)
    assert found is not None
    return x, found


def is_per_channel(x: Activation, constant: Array) -> bool:
    """Whether a constant that is broadcast against `x` has one value in each channel."""
    shape = np.broadcast_shapes(x.shape, constant.shape)
    return _by_channel(replace(x, index=np.broadcast_to(x.index, shape)), [constant]) is not None


def _by_channel(x: Activation, constants: Sequence[Array]) -> list[Array] | None:
    """Each constant's value in each channel, or None if one varies within a channel."""
    channel, found = x.index % x.tensor.channels, []
    for constant in constants:
        values, which = np.unique(constant, return_inverse=True)
        which = np.broadcast_to(which.reshape(constant.shape), x.shape)
        table = np.zeros(x.tensor.channels, np.intp)
        table[channel] = which
        if (table[channel] != which).any():
            return None
        found.append(values[table])
    return found


def arrange(cx: Context, x: Activation, wanted: Array) -> Activation:
    """A tensor shaped like `wanted` that holds those flat positions. The caller sets `index`."""
    source = wanted.reshape(-1, wanted.shape[2]) % x.tensor.channels
    if (source != source[0]).any():
        classes = channel_classes(x.expr)[1][source]
        if (classes != classes[0]).any():
            x = linear.integer_multiples(cx, x, groups=1)
        x = replace(x, errors=x.errors.worst_channel())
    tensor = _move(cx, *_part_of_concat(cx, x.tensor, wanted))
    return replace(x, tensor=tensor, expr=x.expr.take(source[0]), errors=x.errors.take(source[0]))


def _part_of_concat(cx: Context, x: ir.Tensor, wanted: Array) -> tuple[ir.Tensor, Array]:
    """The operand of a Concat that holds all wanted positions, so that the other need not run."""
    for node in reversed(cx.builder.nodes if wanted.size < x.size else []):
        if node.output == x and isinstance(node.op, ir.Concat):
            (a, b), (pixel, channel) = node.inputs, np.divmod(wanted, x.channels)
            if channel.max() < a.channels:
                x, wanted = a, pixel * a.channels + channel
            elif channel.min() >= a.channels:
                x, wanted = b, pixel * b.channels + channel - a.channels
    return x, wanted


def _move(cx: Context, x: ir.Tensor, wanted: Array) -> ir.Tensor:
    height, width, channels = shape = wanted.shape
    flat = wanted.ravel()
    if flat.size == x.size and np.array_equal(flat, positions([x.size])):
        return x if shape == x.shape else cx.emit_once(shape, ir.Reshape(shape), x)
    key = (shape, flat.tobytes())
    rows, columns = (
        wanted[:, 0, 0] // x.channels // x.shape[1],
        wanted[0, :, 0] // x.channels % x.shape[1],
    )
    if channels == x.channels and np.array_equal(wanted, positions(x.shape)[rows][:, columns]):
        return cx.emit_once(key, ir.Resample(ir.Taps.picking(rows), ir.Taps.picking(columns)), x)
    if flat.size == x.size:
        cx.reordering(x)
    if height * width > x.pixels and (once := _without_repeats(wanted)).size < wanted.size:
        down, across = (ir.Taps.picking(np.arange(shape[i]) % once.shape[i]) for i in (0, 1))
        return cx.emit_once(key, ir.Resample(down, across), _move(cx, x, once))
    most = math.gcd(x.pixels, height * width)
    for count in (n for n in range(most, 0, -1) if most % n == 0):
        block, index = x.size // count, flat[: flat.size // count]
        starts = np.arange(count)[:, None] * block
        if index.max() < block and (flat.reshape(count, -1) == index + starts).all():
            break
    return cx.emit_once(key, ir.Shuffle(block, index.astype(np.int64), shape), x)


def _without_repeats(wanted: Array) -> Array:
    """One row if all rows are the same, and likewise one column."""
    wanted = wanted[:1] if (wanted == wanted[:1]).all() else wanted
    return wanted[:, :1] if (wanted == wanted[:, :1]).all() else wanted
