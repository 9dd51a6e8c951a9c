"""The fast path. It gives the plain path's results, by ways that the proven ranges make exact.

A float matrix product is exact while no partial sum can outgrow the significand, in any order.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from vecq_hw import ir
from vecq_hw._cores import usable_cores
from vecq_hw.ir import Array
from vecq_hw.sim import piecewise, plain

Kernel = Callable[..., Array]

#: Values in one matrix of windows, so that it stays in the second-level cache.
_BLOCK = 1 << 18
#: Values of the largest tensor that one worker holds.
_BATCH = 1 << 21
_TABLE_ENTRIES = 1 << 22


@dataclass(frozen=True)
class _Step:
    kernel: Kernel
    inputs: tuple[ir.Tensor, ...]
    output: ir.Tensor


class FastSimulator:
    """Maps input codes to output codes, spreading large batches over the processor's cores."""

    def __init__(self, graph: ir.Graph) -> None:
        self._inputs, self._outputs = graph.inputs, graph.outputs
        self._steps = _schedule(graph)
        self._last_use = {
            x: step for step in self._steps for x in step.inputs if x not in graph.outputs
        }
        largest = max(t.size for t in (*graph.inputs, *(node.output for node in graph.nodes)))
        self._batch = max(1, _BATCH // largest)
        self._work = graph.macs + largest

    def __call__(self, codes: Sequence[Array]) -> list[Array]:
        count, workers = len(codes[0]), usable_cores()
        workers = workers if count > 1 and count * self._work > 1 << 26 else 1
        parts = workers * math.ceil(count / self._batch / workers)
        if parts <= 1:
            return self.run(codes)
        batches = zip(*(np.array_split(x, min(parts, count)) for x in codes), strict=True)
        limit = _blas().limit(limits=1) if workers > 1 else contextlib.nullcontext()
        with limit, ThreadPoolExecutor(workers) as pool:
            return [np.concatenate(ys) for ys in zip(*pool.map(self.run, batches), strict=True)]

    def run(self, codes: Sequence[Array]) -> list[Array]:
        values = {t.name: x for t, x in zip(self._inputs, codes, strict=True)}
        for step in self._steps:
            values[step.output.name] = step.kernel(*(values[x.name] for x in step.inputs))
            for x in step.inputs:
                if self._last_use.get(x) is step:
                    values.pop(x.name, None)
        return [values[y.name].astype(ir.dtype_for(y.lo, y.hi)) for y in self._outputs]


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _schedule(graph: ir.Graph) -> list[_Step]:
    readers: dict[ir.Tensor, list[ir.Node | None]] = {y: [None] for y in graph.outputs}
    for node in graph.nodes:
        for x in node.inputs:
            readers.setdefault(x, []).append(node)

    def only_reader(node: ir.Node | None) -> ir.Node | None:
        return readers[node.output][0] if node and len(readers.get(node.output, ())) == 1 else None

    steps, fused = [], set()
    for node in graph.nodes:
        if node not in fused:
            second, third = only_reader(node), only_reader(only_reader(node))
            if second and third and (kernel := _pooled_conv(node, second, third)):
                steps.append(_Step(kernel, node.inputs, third.output))
                fused |= {second, third}
            else:
                steps.append(_Step(_kernel(node), node.inputs, node.output))
    return steps


def _kernel(node: ir.Node) -> Kernel:
    """Kernels take and give whole numbers in any type that holds them exactly."""
    x, shape = node.inputs[0], node.output.shape
    match op := node.op:
        case ir.Conv() if kernel := _conv(op, x, shape):
            return kernel
        case ir.MatMul() if dtype := _exact_float(node.output.magnitude):
            return lambda a, b: plain.matmul(op, a.astype(dtype), b.astype(dtype)).reshape(
                -1, *shape
            )
        case ir.Rescale():
            return _rescale(op)
        case ir.Piecewise():
            return piecewise.kernel(op, x)
        case ir.Threshold() if len(op.sign) * (x.hi - x.lo + 1) <= _TABLE_ENTRIES:
            return _lookup(op.as_table(x), x)
        case ir.Table():
            return _lookup(op, x)
        case ir.Reshape() | ir.Shuffle() | ir.Pool(kind="max"):
            return functools.partial(plain.evaluate, node)
        case ir.Scan():
            body = FastSimulator(op.body)
            return lambda x: plain.scan(op, x, body.run).reshape(-1, *shape)
    return lambda *inputs: plain.evaluate(node, *(x.astype(np.int64, copy=False) for x in inputs))


def _exact_float(largest: int) -> type[np.floating[Any]] | None:
    """The narrowest float type that holds every whole number up to `largest`."""
    return np.float32 if largest <= 1 << 24 else np.float64 if largest <= 1 << 53 else None


def _rescale(op: ir.Rescale) -> Kernel:
    dtype = ir.dtype_for(op.lo, op.hi)

    def kernel(values: Array) -> Array:
        total = values.astype(np.int64)
        total *= op.multiplier
        total += op.addend
        total >>= op.shift
        return total.clip(np.int64(op.lo), np.int64(op.hi), out=total).astype(dtype)

    return kernel


def _lookup(op: ir.Table, x: ir.Tensor) -> Kernel:
    table = op.values.astype(ir.dtype_for(int(op.values.min()), int(op.values.max()))).ravel()
    starts = np.arange(len(op.values)) * op.values.shape[1] - x.lo
    return lambda values: table.take(values.astype(np.int64) + starts)


def _pooled_conv(conv: ir.Node, rescale: ir.Node, pool: ir.Node) -> Kernel | None:
    """Take the maximum of the sums, and rescale only that, since Rescale is monotone."""
    a, b, c = conv.op, rescale.op, pool.op
    if not (isinstance(a, ir.Conv) and isinstance(b, ir.Rescale) and isinstance(c, ir.Pool)):
        return None
    tiles = c.window.kernel == c.window.stride == c.window.span and not any(c.window.padding)
    if c.kind != "max" or not tiles or a.groups > 1:
        return None
    sign = np.where(b.multiplier < 0, -1, 1)[:, None, None, None]
    rising = replace(a, weights=ir.Weights(a.weights.values * sign))
    sums = _conv(rising, conv.inputs[0], pool.output.shape, c.window.kernel)
    finish = _rescale(replace(b, multiplier=np.abs(b.multiplier)))
    return (lambda x: finish(sums(x))) if sums else None


def _conv(
    op: ir.Conv, x: ir.Tensor, shape: tuple[int, int, int], tile: tuple[int, int] = (1, 1)
) -> Kernel | None:
    """The sums, or their maximum over each `tile`; None if no float type holds them."""
    rows = op.weights.values.reshape(op.out_channels, -1)
    largest = int(np.abs(rows, dtype=np.int32).sum(axis=1, dtype=np.int64).max()) * x.magnitude
    if (dtype := _exact_float(max(largest, x.magnitude))) is None:
        return None
    window, (height, width, channels) = op.window, shape
    if op.groups == x.channels == channels > 1:
        return _depthwise(window, op.weights.values[..., 0].astype(dtype), shape)
    matrix = rows.reshape(op.groups, -1, op.fan_in).astype(dtype).transpose(0, 2, 1)
    if op.groups == 1 and window == ir.Window() and tile == (1, 1):
        return lambda x: (x.reshape(-1, op.fan_in).astype(dtype) @ matrix[0]).reshape(-1, *shape)
    depth, row_size = x.channels // op.groups, math.prod(tile) * width * window.taps * x.channels
    block_rows = max(1, _BLOCK // row_size, 128 // width)
    block_samples = max(1, block_rows // height)

    def kernel(values: Array) -> Array:
        padded = plain.pad(window, values).astype(dtype, order="C")
        sample, row, column, channel = padded.strides
        down, across = row * window.stride[0], column * window.stride[1]
        windows = as_strided(
            padded,
            (op.groups, *tile, len(values), height, width, *window.kernel, depth),
            (
                *(channel * depth, down, across, sample, down * tile[0], across * tile[1]),
                *(row * window.dilation[0], column * window.dilation[1], channel),
            ),
            writeable=False,
        )
        result = np.empty((len(values), height, width, op.groups, channels // op.groups), dtype)
        for n in range(0, len(values), block_samples):
            for y in range(0, height, block_rows):
                cut = slice(n, n + block_samples), slice(y, y + block_rows)
                block = np.ascontiguousarray(windows[:, :, :, *cut])
                sums = block.reshape(op.groups, -1, op.fan_in) @ matrix
                sums = sums.reshape(op.groups, math.prod(tile), *result[cut].shape[:3], -1)
                np.maximum.reduce(sums, axis=1, out=result[cut].transpose(3, 0, 1, 2, 4))
        return result.reshape(-1, *shape)

    return kernel


def _depthwise(window: ir.Window, weights: Array, shape: tuple[int, int, int]) -> Kernel:
    def kernel(values: Array) -> Array:
        total = np.zeros((len(values), *shape), weights.dtype)
        for i, j, tap in plain.window_taps(window, values.astype(weights.dtype), total.shape):
            total += tap * weights[:, i, j]
        return total

    return kernel
