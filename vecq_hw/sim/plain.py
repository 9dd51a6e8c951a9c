"""The reference: every op in int64, written to read like its specification.

Arrays are (samples, height, width, channels).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array


def run(graph: ir.Graph, codes: Sequence[Array]) -> list[Array]:
    values = trace(graph, codes)
    return [values[y.name] for y in graph.outputs]


def trace(graph: ir.Graph, codes: Sequence[Array]) -> dict[str, Array]:
    """The values of every tensor, by name."""
    values = {t.name: x.astype(np.int64) for t, x in zip(graph.inputs, codes, strict=True)}
    for node in graph.nodes:
        values[node.output.name] = evaluate(node, *(values[x.name] for x in node.inputs))
    return values


def evaluate(node: ir.Node, *inputs: Array) -> Array:
    x, shape = inputs[0], (len(inputs[0]), *node.output.shape)
    match op := node.op:
        case ir.Conv():
            return _conv(op, x, shape)
        case ir.Pool():
            taps = (tap for _, _, tap in window_taps(op.window, x, shape))
            result = next(taps)
            for tap in taps:
                result = np.maximum(result, tap) if op.kind == "max" else result + tap
            return result
        case ir.Resample():
            return _resample(op, x)
        case ir.Threshold():
            result = np.empty(shape, np.int64)
            for c in range(shape[-1]):
                row = c % len(op.sign)
                reached = np.searchsorted(op.thresholds[row], op.sign[row] * x[..., c], "right")
                result[..., c] = op.base + reached
            return result
        case ir.Rescale():
            return np.clip((x * op.multiplier + op.addend) >> op.shift, op.lo, op.hi)
        case ir.Piecewise():
            return op.apply(x)
        case ir.Table():
            rows = np.arange(shape[-1]) % len(op.values)
            return op.values[rows, x - node.inputs[0].lo].astype(np.int64)
        case ir.Add():
            return x * op.left + inputs[1] * op.right
        case ir.Mul():
            return x * inputs[1]
        case ir.MatMul():
            return matmul(op, x, inputs[1]).reshape(shape)
        case ir.Concat():
            return np.concatenate(inputs, axis=-1)
        case ir.Reshape():
            return x.reshape(shape)
        case ir.Shuffle():
            return x.reshape(-1, op.block)[:, op.index].reshape(shape)
        case ir.Embedding():
            return op.weights.values[x[..., 0]].astype(np.int64)
        case ir.Scan():
            return scan(op, x, lambda values: run(op.body, values)).reshape(shape)
    raise NotImplementedError(type(op).__name__)


def pad(window: ir.Window, x: Array) -> Array:
    top, left, bottom, right = window.padding
    if not any(window.padding):
        return x
    count, height, width, channels = x.shape
    shape = (count, top + height + bottom, left + width + right, channels)
    padded = np.full(shape, window.pad_value, x.dtype)
    padded[:, top : top + height, left : left + width] = x
    return padded


def window_taps(
    window: ir.Window, x: Array, shape: Sequence[int]
) -> Iterator[tuple[int, int, Array]]:
    """For each kernel row and column, the input value that it meets at every output pixel."""
    padded = pad(window, x)
    (down, across), (row_gap, column_gap) = window.stride, window.dilation
    for i, j in np.ndindex(window.kernel):
        tap = padded[:, i * row_gap :: down, j * column_gap :: across]
        yield i, j, tap[:, : shape[1], : shape[2]]


def scan(op: ir.Scan, x: Array, body: Callable[[list[Array]], list[Array]]) -> Array:
    count = len(x)
    pixels = x.reshape(count, 1, x.shape[1] * x.shape[2], x.shape[3])
    states = [np.tile(first, (count, 1, 1, 1)) for first in op.initial]
    emitted = []
    for step in range(pixels.shape[2]):
        states = body([pixels[:, :, step : step + 1], *states])
        emitted.append(states[0])
    return emitted[-1] if op.last_only else np.concatenate(emitted, axis=2)


def matmul(op: ir.MatMul, a: Array, b: Array) -> Array:
    """The result as (samples, pixels, groups, channels of a group)."""

    def by_group(x: Array) -> Array:
        count, height, width, channels = x.shape
        return x.reshape(count, height * width, op.groups, channels // op.groups).swapaxes(1, 2)

    matrices = by_group(b).swapaxes(2, 3) if op.transposed else by_group(b)
    return np.asarray(by_group(a) @ matrices).swapaxes(1, 2)


def _conv(op: ir.Conv, x: Array, shape: tuple[int, ...]) -> Array:
    weights = op.weights.values.astype(np.int64)
    weights = weights.reshape(op.groups, -1, *weights.shape[1:])
    total = np.zeros((*shape[:3], *weights.shape[:2]), np.int64)
    for i, j, tap in window_taps(op.window, x, shape):
        grouped = tap.reshape(*shape[:3], op.groups, weights.shape[-1])
        total += np.einsum("nhwgi,goi->nhwgo", grouped, weights[:, :, i, j])
    return total.reshape(shape)


def _resample(op: ir.Resample, x: Array) -> Array:
    x = (x[:, op.rows.index] * op.rows.weight[:, :, None, None]).sum(axis=2)
    x = (x[:, :, op.columns.index] * op.columns.weight[:, :, None]).sum(axis=3)
    x[:, op.rows.filled] = op.fill
    x[:, :, op.columns.filled] = op.fill
    return x
