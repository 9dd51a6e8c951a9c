"""The ops of the integer graph. docs/integer-graph.md specifies them.

Each op's `infer` checks its parameters against its inputs, and proves the shape and the range
of its result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vecq_hw.ir.types import LIMIT, Array, Shape, Tensor, Weights, require

Result = tuple[Shape, int, int]


class Op:
    def infer(self, *inputs: Tensor) -> Result:
        raise NotImplementedError

    def macs(self, x: Tensor, y: Tensor) -> int:
        """The multiply-accumulates of one sample, from the first input `x` to the result `y`."""
        return 0

    @property
    def weight_bits(self) -> int:
        return 0


@dataclass(frozen=True)
class Window:
    """A sliding window. Padding is (top, left, bottom, right) and reads as `pad_value`."""

    kernel: tuple[int, int] = (1, 1)
    stride: tuple[int, int] = (1, 1)
    dilation: tuple[int, int] = (1, 1)
    padding: tuple[int, int, int, int] = (0, 0, 0, 0)
    pad_value: int = 0

    @property
    def taps(self) -> int:
        return self.kernel[0] * self.kernel[1]

    @property
    def span(self) -> tuple[int, int]:
        """The rows and columns that one window covers, gaps included."""
        rows, columns = (d * (k - 1) + 1 for k, d in zip(self.kernel, self.dilation, strict=True))
        return rows, columns

    def output_size(self, x: Tensor) -> tuple[int, int]:
        require(min(*self.kernel, *self.stride, *self.dilation) > 0, "the window is empty")
        require(min(self.padding) >= 0, "the padding is negative")
        require(x.lo <= self.pad_value <= x.hi or not any(self.padding), "pad value out of range")
        rows, columns = (
            (x.shape[i] + self.padding[i] + self.padding[i + 2] - self.span[i]) // self.stride[i]
            for i in (0, 1)
        )
        require(min(rows, columns) >= 0, "the window is larger than its input")
        return rows + 1, columns + 1


@dataclass(frozen=True, eq=False)
class Conv(Op):
    """Sums of weight times input, with no bias. Weights are (out, rows, columns, in / groups)."""

    weights: Weights
    window: Window = Window()
    groups: int = 1

    @property
    def out_channels(self) -> int:
        return int(self.weights.values.shape[0])

    @property
    def fan_in(self) -> int:
        return self.weights.values.size // self.out_channels

    @property
    def weight_bits(self) -> int:
        return self.weights.storage_bits

    def macs(self, x: Tensor, y: Tensor) -> int:
        return y.size * self.fan_in

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        out, *kernel, depth = self.weights.values.shape
        require(tuple(kernel) == self.window.kernel, "the weights do not fit the window")
        require(depth * self.groups == x.channels, "the weights do not fit the input's channels")
        require(out % self.groups == 0, "the groups do not divide the output channels")
        rows = self.weights.values.reshape(out, -1)
        plus = np.maximum(rows, 0).sum(axis=1, dtype=np.int64).astype(object)
        minus = rows.sum(axis=1, dtype=np.int64).astype(object) - plus
        require((plus - minus).max() * x.magnitude < LIMIT, "a partial sum needs over 62 bits")
        lo, hi = (plus * x.lo + minus * x.hi).min(), (plus * x.hi + minus * x.lo).max()
        return (*self.window.output_size(x), out), lo, hi


@dataclass(frozen=True, eq=False)
class Pool(Op):
    """The maximum or the sum of each window, channel by channel."""

    kind: Literal["max", "sum"]
    window: Window

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        count = self.window.taps if self.kind == "sum" else 1
        return (*self.window.output_size(x), x.channels), x.lo * count, x.hi * count


@dataclass(frozen=True, eq=False)
class Taps:
    """Output position p is the sum over t of `weight[p, t]` times input position `index[p, t]`."""

    index: Array
    weight: Array

    @classmethod
    def picking(cls, index: Array) -> Taps:
        """Copy the positions `index`; a negative one is left to the fill value."""
        column = np.asarray(index, np.int64)[:, None]
        return cls(np.maximum(column, 0), (column >= 0).astype(np.int64))

    @property
    def filled(self) -> Array:
        """The output positions that read no input."""
        return np.asarray(~self.weight.any(axis=1))


@dataclass(frozen=True, eq=False)
class Resample(Op):
    """A separable map of rows and columns: padding, cropping, resizing and uneven averages."""

    rows: Taps
    columns: Taps
    fill: int = 0

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        lo, hi = x.lo, x.hi
        for taps, size in zip((self.rows, self.columns), x.shape, strict=False):
            require(taps.index.shape == taps.weight.shape, "taps and weights differ in number")
            require(taps.index.min() >= 0 and taps.index.max() < size, "a tap is out of bounds")
            require(taps.weight.min() >= 0 and taps.weight.any(), "tap weights are not positive")
            sums = taps.weight.sum(axis=1)[~taps.filled]
            ends = [v * int(s) for v in (lo, hi) for s in (sums.min(), sums.max())]
            lo, hi = min(ends), max(ends)
        if self.rows.filled.any() or self.columns.filled.any():
            lo, hi = min(lo, self.fill), max(hi, self.fill)
        return (len(self.rows.index), len(self.columns.index), x.channels), lo, hi


@dataclass(frozen=True, eq=False)
class Add(Op):
    """`left[c] * a + right[c] * b` for two tensors of one shape."""

    left: Array
    right: Array

    def infer(self, *inputs: Tensor) -> Result:
        a, b = inputs
        require(a.shape == b.shape, "the operands differ in shape")
        require(self.left.shape == self.right.shape == (a.channels,), "one factor a channel")
        terms = [
            np.outer(np.array([x.lo, x.hi], object), factor.astype(object))
            for x, factor in ((a, self.left), (b, self.right))
        ]
        require(max(np.abs(t).max() for t in terms) < LIMIT, "a product needs over 62 bits")
        lo = (terms[0].min(axis=0) + terms[1].min(axis=0)).min()
        return a.shape, lo, (terms[0].max(axis=0) + terms[1].max(axis=0)).max()


@dataclass(frozen=True, eq=False)
class Mul(Op):
    """`a * b` for two tensors of one shape."""

    def infer(self, *inputs: Tensor) -> Result:
        a, b = inputs
        require(a.shape == b.shape, "the operands differ in shape")
        ends = [u * v for u in (a.lo, a.hi) for v in (b.lo, b.hi)]
        return a.shape, min(ends), max(ends)


@dataclass(frozen=True, eq=False)
class MatMul(Op):
    """Each pixel of `a` times the matrix `b`, whose rows are its pixels, group by group.

    The channels of `a`, of `b` and of the result are each `groups` runs of equal length. If
    `transposed`, the matrix has the pixels of `b` as its columns.
    """

    groups: int = 1
    transposed: bool = False

    def matrix_shape(self, b: Tensor) -> tuple[int, int]:
        """The terms of each sum, and the results of one group at one pixel."""
        run = b.channels // self.groups
        return (run, b.pixels) if self.transposed else (b.pixels, run)

    def macs(self, x: Tensor, y: Tensor) -> int:
        return y.size * x.channels // self.groups

    def infer(self, *inputs: Tensor) -> Result:
        a, b = inputs
        require(self.groups > 0 and b.channels % self.groups == 0, "the groups do not divide b")
        terms, results = self.matrix_shape(b)
        require(a.channels == self.groups * terms, "the matrices do not fit each other")
        ends = [terms * u * v for u in (a.lo, a.hi) for v in (b.lo, b.hi)]
        return (*a.shape[:2], self.groups * results), min(ends), max(ends)


@dataclass(frozen=True, eq=False)
class Concat(Op):
    """The channels of `a`, then those of `b`."""

    def infer(self, *inputs: Tensor) -> Result:
        a, b = inputs
        require(a.shape[:2] == b.shape[:2], "the operands differ in height or width")
        return (*a.shape[:2], a.channels + b.channels), min(a.lo, b.lo), max(a.hi, b.hi)


@dataclass(frozen=True, eq=False)
class Reshape(Op):
    """The same values in the same order, under another shape."""

    shape: Shape

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        require(math.prod(self.shape) == x.size, "the shapes differ in size")
        return self.shape, x.lo, x.hi


@dataclass(frozen=True, eq=False)
class Shuffle(Op):
    """Cut the flat input into runs of `block` values, and emit `run[index]` of each."""

    block: int
    index: Array
    shape: Shape

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        require(x.size % self.block == 0, "the block does not divide the input")
        require(self.index.min() >= 0 and self.index.max() < self.block, "index out of bounds")
        require(x.size // self.block * len(self.index) == math.prod(self.shape), "wrong shape")
        return self.shape, x.lo, x.hi


@dataclass(frozen=True, eq=False)
class Embedding(Op):
    """Row `x` of `weights` (rows, channels) for each value of a one-channel input."""

    weights: Weights

    @property
    def weight_bits(self) -> int:
        return self.weights.storage_bits

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        values = self.weights.values
        require(x.channels == 1 and x.lo >= 0 and x.hi < len(values), "a token is out of range")
        return (*x.shape[:2], values.shape[1]), int(values.min()), int(values.max())
