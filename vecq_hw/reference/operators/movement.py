"""Operators that only move values."""

from __future__ import annotations

import math

import numpy as np
from onnx import helper

from vecq_hw.reference.moves import Picked, joined, moved, padded, reshaped, taken, transposed
from vecq_hw.reference.operators.call import NodeCall, array_of, operator
from vecq_hw.reference.values import Real, ScaledIntegers, Single, Stored, constant


@operator("Identity", "Dropout")
def _identity(call: NodeCall) -> Real:
    return call[0]


@operator("Constant")
def _constant(call: NodeCall) -> Real:
    ((name, value),) = call.node.attributes.items()
    return constant(np.asarray(value, np.float32 if "float" in name else None))


@operator("Cast", "CastLike")
def _cast(call: NodeCall) -> Real:
    x, like = call[0], call.optional(1)
    if like is None:
        dtype = helper.tensor_dtype_to_np_dtype(call.get("to"))
    else:
        dtype = like.data.dtype if isinstance(like, Stored | Single) else np.dtype(np.float32)
    keeps_reals = dtype in (np.float32, np.float64)
    if isinstance(x, Single):
        return Single(x.data.astype(np.float32 if keeps_reals else dtype), x.doubt, x.track)
    if keeps_reals and not isinstance(x, Stored):
        return x
    if x.varying and dtype.kind in "iu" and (x.floats.astype(dtype) == x.floats).all():
        return x
    return constant(array_of(x).astype(dtype))


@operator("Shape")
def _shape(call: NodeCall) -> Real:
    return constant(np.array(call[0].dims[call.get("start") : call.get("end")], np.int64))


@operator("Size")
def _size(call: NodeCall) -> Real:
    return constant(np.int64(math.prod(call[0].dims)))


@operator("Reshape")
def _reshape(call: NodeCall) -> Real:
    x = call[0]
    return reshaped(x, [n or x.dims[axis] for axis, n in enumerate(call.listed("shape", 1))])


@operator("Flatten")
def _flatten(call: NodeCall) -> Real:
    return reshaped(call[0], (math.prod(call[0].dims[: call.get("axis", 1)]), -1))


@operator("Squeeze")
def _squeeze(call: NodeCall) -> Real:
    x = call[0]
    axes = {call.axis(a) for a in call.listed("axes", 1, ())} or range(len(x.shape))
    return reshaped(x, [n for axis, n in enumerate(x.dims, 1) if n != 1 or axis not in axes])


@operator("Unsqueeze")
def _unsqueeze(call: NodeCall) -> Real:
    like = np.broadcast_to(0, call[0].dims)
    return reshaped(call[0], np.expand_dims(like, tuple(call.listed("axes", 1))).shape)


@operator("Transpose")
def _transpose(call: NodeCall) -> Real:
    return transposed(call[0], call.get("perm") or range(len(call[0].dims))[::-1])


@operator("Expand")
def _expand(call: NodeCall) -> Real:
    dims = np.broadcast_shapes(call[0].dims, tuple(call.listed("shape", 1)))
    x = reshaped(call[0], (1,) * (len(dims) - len(call[0].dims)) + call[0].dims)
    return moved(x, lambda a: np.broadcast_to(a, (len(a), *dims)))


@operator("Tile")
def _tile(call: NodeCall) -> Real:
    repeats = call.listed("repeats", 1)
    return moved(call[0], lambda a: np.tile(a, (1, *repeats)))


def sliced(x: Real, axis: int, *cut: int | None) -> Real:
    return moved(x, lambda a: a[(slice(None),) * axis + (slice(*cut),)])


@operator("Slice")
def _slice(call: NodeCall) -> Real:
    x, starts, ends = call[0], call.listed("starts", 1), call.listed("ends", 2)
    axes, steps = call.listed("axes", 3, range(len(starts))), call.listed("steps", 4)
    for axis, *cut in zip(axes, starts, ends, steps or [1] * len(starts), strict=True):
        x = sliced(x, call.axis(axis), *cut)
    return x


@operator("Split")
def _split(call: NodeCall) -> list[Real]:
    axis, count = call.axis(call.get("axis", 0)), len(call.node.outputs)
    sizes = call.listed("split", 1) or [math.ceil(call[0].shape[axis] / count)] * count
    ends = np.cumsum(sizes).tolist()
    return [sliced(call[0], axis, end - n, end) for end, n in zip(ends, sizes, strict=True)]


@operator("Concat")
def _concat(call: NodeCall) -> Real:
    return joined(call.operands, call.axis(call.get("axis")))


@operator("Gather")
def _gather(call: NodeCall) -> Real:
    table, tokens, axis = call[0], call[1], call.axis(call.get("axis", 0))
    if not isinstance(tokens, Single):
        return taken(table, array_of(tokens), axis)
    if table.varying or axis != 1:
        raise ValueError("only the rows of a constant can be chosen by the data")
    rows = np.arange(table.dims[0])[tokens.data.astype(np.intp)]
    if call.float32:
        return Single(Single.of(table, track=False).data[0][rows], track=False)
    within = np.arange(math.prod(table.dims[1:])).reshape(table.dims[1:])
    result = Picked(table, np.add.outer(rows * within.size, within), varying=True)
    result.is_root = True
    if (grid := table.grid) and grid.scale.shape[1] == 1:
        scale = reshaped(grid.scale, (1,) * len(tokens.dims) + grid.scale.dims[1:])
        result.grid = ScaledIntegers(grid.codes[0][rows], scale, grid.magnitude)
    return result


@operator("GatherND")
def _gather_nd(call: NodeCall) -> Real:
    if call.get("batch_dims"):
        raise ValueError("it has batch_dims")
    places = tuple(np.moveaxis(array_of(call[1]), -1, 0))
    return moved(call[0], lambda a: a[:, *places])


@operator("DepthToSpace")
def _depth_to_space(call: NodeCall) -> Real:
    block, (n, _, height, width) = call.get("blocksize"), call[0].dims
    if call.get("mode", "DCR") == "DCR":
        x = transposed(reshaped(call[0], (n, block, block, -1, height, width)), (0, 3, 4, 1, 5, 2))
    else:
        x = transposed(reshaped(call[0], (n, -1, block, block, height, width)), (0, 1, 4, 2, 5, 3))
    return reshaped(x, (n, -1, height * block, width * block))


@operator("SpaceToDepth")
def _space_to_depth(call: NodeCall) -> Real:
    block, (n, channels, height, width) = call.get("blocksize"), call[0].dims
    x = reshaped(call[0], (n, channels, height // block, block, width // block, block))
    order = (0, 3, 5, 1, 2, 4) if call.get("mode", "DCR") == "DCR" else (0, 1, 3, 5, 2, 4)
    return reshaped(transposed(x, order), (n, -1, height // block, width // block))


@operator("Pad")
def _pad(call: NodeCall) -> Real:
    x, mode, pads = call[0], call.get("mode", "constant"), call.listed("pads", 1)
    axes = [call.axis(axis) for axis in call.listed("axes", 3, range(len(x.dims)))]
    fill = call.optional(2) or call.number("value", 0)
    for axis, before, after in zip(axes, pads[: len(axes)], pads[len(axes) :], strict=True):
        if min(before, after) < 0:
            x = sliced(x, axis, max(-before, 0), after if after < 0 else None)
        widths = max(before, 0), max(after, 0)
        if mode == "constant":
            x = padded(x, axis, *widths, fill)
        elif any(widths):
            x = taken(x, np.pad(np.arange(x.shape[axis]), widths, mode), axis)
    return x
