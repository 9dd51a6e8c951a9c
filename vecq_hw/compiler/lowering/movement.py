"""Operators that only move values. They apply alike to constants and to an activation's index."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from vecq_hw.compiler.lowering import weight_layers
from vecq_hw.compiler.lowering.concat import concat
from vecq_hw.compiler.lowering.quantizers import is_whole
from vecq_hw.compiler.tensors import batch
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import (
    Activation,
    Constant,
    Normalized,
    QuantizedConstant,
    Unquantized,
    Value,
)
from vecq_hw.ir import Array


def moved(value: Value, move: Callable[[Array], Any]) -> Value:
    if isinstance(value, Normalized):
        logits = replace(value.logits, index=np.asarray(move(value.logits.index)))
        return replace(value, logits=logits, group=np.asarray(move(value.group)))
    if isinstance(value, QuantizedConstant):
        codes = np.asarray(move(value.codes))
        which = move(value.which) if len(value.scales) > 1 else np.uint8(0)
        return QuantizedConstant(codes, value.scales, np.asarray(which), value.origin)
    if isinstance(value, Constant):
        computed = None if value.computed is None else np.asarray(move(value.computed), object)
        return type(value)(move(value.value), computed)
    return replace(value, index=np.asarray(move(value.index)))


def _moving(move: Callable[[Context, Array], Any]) -> Handler:
    return lambda cx: moved(cx.operand(0), lambda x: move(cx, x))


def _reshape(cx: Context, x: Array) -> Array:
    target = cx.numbers("shape", 1)
    if cx.node.input[0] in cx.batch_axes:
        return x.reshape(batch.in_reshape(cx, x.shape, target)[1])
    return x.reshape([x.shape[axis] if size == 0 else size for axis, size in enumerate(target)])


def _flatten(cx: Context, x: Array) -> Array:
    axis = cx.attribute("axis", 1)
    cx.across(x.shape, [0] if axis in (0, -x.ndim) else [])
    return x.reshape(math.prod(x.shape[:axis]), -1)


def _squeeze(cx: Context, x: Array) -> Array:
    axes = cx.numbers("axes", 1)
    kept = cx.batch_axes.get(cx.node.input[0])
    return x.squeeze(tuple(axes or (a for a in range(x.ndim) if x.shape[a] == 1 and a != kept)))


def _expand(cx: Context, x: Array) -> Array:
    shape = cx.numbers("shape", 1)
    if len(shape) == x.ndim and cx.node.input[0] in cx.batch_axes:
        shape[cx.batch_axis] = 1
    return np.broadcast_to(x, cx.check_size(np.broadcast_shapes(x.shape, tuple(shape))))


def _tile(cx: Context, x: Array) -> Array:
    repeats = cx.numbers("repeats", 1)
    cx.check_size([*x.shape, *repeats])
    return np.tile(x, repeats)


def _slice(cx: Context, x: Array) -> Array:
    starts, ends = cx.numbers("starts", 1), cx.numbers("ends", 2)
    axes, steps = (
        cx.numbers("axes", 3, range(len(starts))),
        cx.numbers("steps", 4, [1] * len(starts)),
    )
    cuts = [slice(None)] * x.ndim
    for axis, *cut in zip(axes, starts, ends, steps, strict=True):
        cuts[axis] = slice(*cut)
        if range(cx.batch)[cuts[axis]] != range(cx.batch):
            cx.across(x.shape, [axis])
    return x[tuple(cuts)]


def _depth_to_space(cx: Context, x: Array) -> Array:
    size, (n, _, height, width) = cx.attribute("blocksize"), x.shape
    if cx.attribute("mode", "DCR") == "DCR":
        x = x.reshape(n, size, size, -1, height, width).transpose(0, 3, 4, 1, 5, 2)
    else:
        x = x.reshape(n, -1, size, size, height, width).transpose(0, 1, 4, 2, 5, 3)
    return x.reshape(n, -1, height * size, width * size)


def _space_to_depth(cx: Context, x: Array) -> Array:
    size, (n, channels, height, width) = cx.attribute("blocksize"), x.shape
    x = x.reshape(n, channels, height // size, size, width // size, size)
    if cx.attribute("mode", "DCR") == "DCR":
        x = x.transpose(0, 3, 5, 1, 2, 4)
    else:
        x = x.transpose(0, 1, 3, 5, 2, 4)
    return x.reshape(n, -1, height // size, width // size)


def _move_channels(cx: Context, x: Array) -> Array:
    perm = [0, *np.roll(range(1, x.ndim), 1 if cx.attribute("first") else -1).tolist()]
    return x.transpose(perm)


def _gather(cx: Context) -> Value:
    if not isinstance(cx.operand(1), Constant):
        return weight_layers.embedding(cx)
    picks, axis = cx.constant(1).value, cx.attribute("axis", 0)
    return moved(cx.operand(0), lambda x: np.take(x, picks, cx.across(x.shape, [axis])[0]))


def _gather_nd(cx: Context, x: Array) -> Array:
    """As torch writes an adaptive pool whose windows differ in size."""
    picks = cx.constant(1).value
    if cx.attribute("batch_dims"):
        raise cx.refusal("it has batch_dims", "use Gather or Slice")
    cx.across(x.shape, range(picks.shape[-1]))
    return np.asarray(x[tuple(np.moveaxis(picks, -1, 0))])


def _split(cx: Context) -> list[Value]:
    axis, count = cx.attribute("axis", 0), len(cx.node.output)

    def part(x: Array, i: int) -> Array:
        sizes = cx.numbers("split", 1) or [-(-x.shape[axis] // count)] * count
        return np.split(x, np.cumsum(sizes)[:-1], cx.across(x.shape, [axis])[0])[i]

    return [moved(cx.operand(0), lambda x, i=i: part(x, i)) for i in range(count)]  # type: ignore[misc]


def _shape(cx: Context) -> Value:
    shape = list(cx.operand(0).shape)
    if cx.node.input[0] in cx.batch_axes:
        shape[cx.batch_axis] *= cx.batch
    if cx.node.op_type == "Size":
        return Constant(np.array(math.prod(shape), np.int64))
    return Constant(np.array(shape[cx.attribute("start", 0) : cx.attribute("end")], np.int64))


def _cast(cx: Context) -> Value:
    value = cx.operand(0)
    if cx.node.op_type == "Cast":
        dtype = onnx.helper.tensor_dtype_to_np_dtype(cx.attribute("to"))
    else:
        like = cx.operand(1)
        dtype = like.value.dtype if isinstance(like, Constant) else np.dtype(np.float32)
    wide_float = dtype in (np.float32, np.float64)
    if isinstance(value, Constant):
        kept = wide_float and (isinstance(value, QuantizedConstant) or value.value.dtype == dtype)
        return value if kept else Constant(value.value.astype(dtype))
    tokens = isinstance(value, Unquantized) and value.integer and value.is_unchanged
    if wide_float or (tokens and dtype in (np.int32, np.int64)):
        return value
    declared = isinstance(value, Unquantized) and value.integer
    if dtype.kind in "iu" and (declared or isinstance(value, Activation)):
        x, room = cx.integer(value), np.iinfo(dtype)
        if is_whole(x) and room.min - 1 < x.bounds.lo.min() and x.bounds.hi.max() < room.max + 1:
            return x
    raise cx.refusal(f"it casts an activation to {dtype}", "keep it float32, or use a Quant node")


def _dropout(cx: Context) -> Value:
    if cx.has(2) and cx.constant(2).value.any():
        raise cx.refusal("it is a Dropout in training mode", "export the model in eval mode")
    return cx.operand(0)


HANDLERS: dict[str, Handler] = {
    "Identity": lambda cx: cx.operand(0),
    "Dropout": _dropout,
    "Cast": _cast,
    "CastLike": _cast,
    "Shape": _shape,
    "Size": _shape,
    "Reshape": _moving(_reshape),
    "Flatten": _moving(_flatten),
    "Squeeze": _moving(_squeeze),
    "Unsqueeze": _moving(lambda cx, x: np.expand_dims(x, tuple(cx.numbers("axes", 1)))),
    "Transpose": _moving(lambda cx, x: x.transpose(cx.attribute("perm"))),
    "MoveChannels": _moving(_move_channels),
    "Expand": _moving(_expand),
    "Tile": _moving(_tile),
    "Slice": _moving(_slice),
    "DepthToSpace": _moving(_depth_to_space),
    "SpaceToDepth": _moving(_space_to_depth),
    "Gather": _gather,
    "GatherND": _moving(_gather_nd),
    "Split": _split,
    "Concat": concat,
}
