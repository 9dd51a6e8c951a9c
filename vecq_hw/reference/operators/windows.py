"""Weight layers, pools and reductions: windows, and sums or maxima over them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vecq_hw.reference.moves import largest, moved, padded, reshaped, taken, transposed
from vecq_hw.reference.operators.call import NodeCall, operator
from vecq_hw.reference.products import product, summed
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.values import Real, Single, apply, constant


@dataclass(frozen=True)
class Axis:
    """A window along one spatial axis."""

    size: int
    kernel: int
    stride: int
    dilation: int
    before: int
    after: int

    @property
    def span(self) -> int:
        return (self.kernel - 1) * self.dilation + 1

    @property
    def count(self) -> int:
        return (self.before + self.size + self.after - self.span) // self.stride + 1


def _declared(call: NodeCall, kernel: Sequence[int]) -> list[Axis]:
    rank = len(kernel)
    pads = call.get("pads") or [0] * 2 * rank
    steps = (call.get(name) or [1] * rank for name in ("strides", "dilations"))
    columns = zip(call[0].dims[2:], kernel, *steps, pads[:rank], pads[rank:], strict=True)
    return [Axis(*column) for column in columns]


def _halves(call: NodeCall, total: int) -> tuple[int, int]:
    less, more = total // 2, total - total // 2
    return (less, more) if call.get("auto_pad") == "SAME_UPPER" else (more, less)


def _axes(call: NodeCall, kernel: Sequence[int]) -> list[Axis]:
    axes = _declared(call, kernel)
    for i, axis in enumerate(axes if call.get("auto_pad", "").startswith("SAME") else ()):
        reach = (math.ceil(axis.size / axis.stride) - 1) * axis.stride + axis.span
        before, after = _halves(call, max(reach - axis.size, 0))
        axes[i] = replace(axis, before=before, after=after)
    return axes


def windows(x: Real, axes: Sequence[Axis], fill: float) -> Real:
    """(batch, channels, *kernel, *positions)"""
    for i, axis in enumerate(axes, 3):
        x = padded(x, i, axis.before, axis.after, constant(np.float32(fill)))
    spatial = range(3, 3 + len(axes))
    cuts = [slice(None, None, a.stride) for a in axes]
    cuts += [slice(None, None, a.dilation) for a in axes]

    def slide(array: Array) -> Array:
        view = sliding_window_view(array, [a.span for a in axes], spatial)  # type: ignore[call-overload]
        return view[..., *cuts].transpose(0, 1, 2, *(i + len(axes) for i in spatial), *spatial)

    return moved(x, slide)


def _convolved(call: NodeCall, x: Real, axes: Sequence[Axis], rows: Real) -> Real:
    """`rows` are the weights as (groups, outputs of a group, inputs of a group times taps)."""
    batch, counts = x.dims[0], [axis.count for axis in axes]
    columns = reshaped(windows(x, axes, 0), (batch, rows.dims[0], -1, math.prod(counts)))
    y = reshaped(product(rows, columns), (batch, -1, *counts))
    bias = call.optional(2)
    return y if bias is None else y + reshaped(bias, (-1, *[1] * len(axes)))


@operator("Conv")
def _convolution(call: NodeCall) -> Real:
    weights, groups = call[1], call.get("group", 1)
    rows = call.once(1, lambda: reshaped(weights, (groups, weights.dims[0] // groups, -1)))
    return _convolved(call, call[0], _axes(call, weights.dims[2:]), rows)


@operator("ConvTranspose")
def _transposed_convolution(call: NodeCall) -> Real:
    """Input i adds to output i * stride + tap * dilation - padding; here each output collects."""
    x, weights, groups = call[0], call[1], call.get("group", 1)
    axes = _declared(call, weights.dims[2:])
    shape, extra = call.get("output_shape"), call.get("output_padding") or [0] * len(axes)
    for i, axis in enumerate(axes):
        whole = (axis.size - 1) * axis.stride + axis.span + extra[i]
        before, count = axis.before, whole - axis.before - axis.after
        if shape or call.get("auto_pad", "").startswith("SAME"):
            count = shape[i - len(axes)] if shape else axis.size * axis.stride
            before = _halves(call, max(whole - count, 0))[0]
        source, gap = np.divmod(np.arange(1 - axis.span, count) + before, axis.stride)
        places = np.where((gap == 0) & (source >= 0) & (source < axis.size), source, axis.size)
        x = taken(padded(x, i + 3, 0, 1, constant(0)), places, i + 3)
        axes[i] = replace(axis, size=len(places), stride=1, before=0, after=0)

    def rows() -> Real:
        grouped = reshaped(weights, (groups, weights.dims[0] // groups, weights.dims[1], -1))
        turned = moved(grouped, lambda a: a.swapaxes(2, 3)[..., ::-1])
        return reshaped(turned, (groups, weights.dims[1], -1))

    return _convolved(call, x, axes, call.once(1, rows))


@operator("MatMul")
def _matmul(call: NodeCall) -> Real:
    a, b = call[0], call[1]
    if len(a.dims) == 1:
        y = product(reshaped(a, (1, -1)), b if len(b.dims) > 1 else reshaped(b, (-1, 1)))
        return reshaped(y, (*b.dims[:-2], *b.dims[-1:]) if len(b.dims) > 1 else ())
    if len(b.dims) == 1:
        return reshaped(product(a, reshaped(b, (-1, 1))), a.dims[:-1])
    return product(a, b)


@operator("Gemm")
def _gemm(call: NodeCall) -> Real:
    def operand(i: int, flag: str) -> Real:
        return call.once(i, lambda: transposed(call[i], (1, 0))) if call.get(flag) else call[i]

    y = product(operand(0, "transA"), operand(1, "transB"))
    if call.get("alpha", 1) != 1:
        y = y * call.number("alpha", 1)
    bias = call.optional(2)
    return y if bias is None else y + bias * call.number("beta", 1)


def reduced(x: Real, axes: Sequence[int], kind: str) -> Real:
    """The "max" or the "sum" over ONNX axes, which are left with the size 1."""
    kept = [axis for axis in range(len(x.dims)) if axis not in axes]
    dims = [n if axis in kept else 1 for axis, n in enumerate(x.dims)]
    count = math.prod(x.dims[axis] for axis in axes)
    if kind == "max":
        lined_up = transposed(x, [*axes, *kept])
        return reshaped(largest(reshaped(lined_up, (count, *(x.dims[a] for a in kept)))), dims)
    lead, rest = [a for a in kept if a < min(axes)], [a for a in kept if a > min(axes)]
    stack = [x.dims[axis] for axis in lead]
    lined_up = reshaped(transposed(x, [*lead, *axes, *rest]), (*stack, count, -1))
    return reshaped(summed(lined_up), dims)


@operator("MaxPool", "AveragePool")
def _pool(call: NodeCall) -> Real:
    x, declared = call[0], _axes(call, call.get("kernel_shape"))
    axes = list(declared)
    for i, axis in enumerate(declared if call.get("ceil_mode") else ()):
        left_over = (axis.before + axis.size + axis.after - axis.span) % axis.stride
        if left_over and axis.count * axis.stride < axis.before + axis.size:
            axes[i] = replace(axis, after=axis.after + axis.stride - left_over)
    taps, dims = range(2, 2 + len(axes)), (*x.dims[:2], *(axis.count for axis in axes))
    if call.node.kind == "MaxPool":
        return reshaped(reduced(windows(x, axes, -np.inf), taps, "max"), dims)
    divisor = np.ones((), np.float32)
    for axis, given in zip(axes, declared, strict=True):
        places = np.arange(axis.count)[:, None] * axis.stride - axis.before
        places = places + np.arange(axis.kernel) * axis.dilation
        before, after = (given.before, given.after) if call.get("count_include_pad") else (0, 0)
        counts = ((places >= -before) & (places < axis.size + after)).sum(axis=1, dtype=np.float32)
        divisor = np.multiply.outer(divisor, counts if np.ptp(counts) else counts[:1])
    average = reshaped(reduced(windows(x, axes, 0), taps, "sum"), dims) / constant(divisor)
    average.is_root = True
    return average


@operator("ReduceMax", "ReduceMean", "ReduceSum", "GlobalMaxPool", "GlobalAveragePool")
def _reduce(call: NodeCall) -> Real:
    x, kind = call[0], call.node.kind
    given = range(2, len(x.dims)) if kind.startswith("Global") else call.listed("axes", 1)
    if not given and call.get("noop_with_empty_axes"):
        return x
    axes = sorted(call.axis(axis) - 1 for axis in given or range(len(x.dims)))
    count = math.prod(x.dims[axis] for axis in axes)
    y = reduced(x, axes, "max" if "Max" in kind else "sum") if count > 1 else x
    if kind in ("ReduceMean", "GlobalAveragePool"):
        y = y / count
    if call.get("keepdims", 1):
        return y
    return reshaped(y, [n for axis, n in enumerate(x.dims) if axis not in axes])


@operator("Softmax", "LogSoftmax")
def _softmax(call: NodeCall) -> Real:
    x, old = call[0], call.opset < 13
    first = call.axis(call.get("axis", 1 if old else -1)) - 1
    axes = range(first, len(x.dims) if old else first + 1)
    x = x.loosened() if isinstance(x, Single) else x
    shifted = x - reduced(x, axes, "max")
    powers = apply("exp", shifted)
    total = reduced(powers, axes, "sum")
    return powers / total if call.node.kind == "Softmax" else shifted - apply("log", total)
