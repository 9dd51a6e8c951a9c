"""Tensors of real numbers, which remember how they were computed.

Each can give all its elements in float64 with a bound on the error, and chosen elements exactly.
Before the ONNX axes stands one more, for separate runs of the model. So any number of samples run
at once, whatever batch size the file's shapes are written for. Constants have size 1 there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from vecq_hw.reference.primitives import FLOAT64, PRIMITIVES, Bounds, Precision
from vecq_hw.reference.rationals import Array, Rationals, combined

T = TypeVar("T")
Shape = tuple[int, ...]

#: How far two sound float32 evaluations of one step can be apart.
_LOOSE = Precision(2.0**-22)


@dataclass(frozen=True)
class Grid:
    """Whole numbers of at most `magnitude`, held in floats, times a constant `scale`."""

    codes: Array
    scale: Real
    magnitude: float


class Real:
    shape: Shape
    #: Whether it depends on the model's inputs.
    varying: bool
    #: Known for quantized values, on which a layer's sums are exact in floats.
    grid: Grid | None = None

    __array_ufunc__ = None

    @property
    def dims(self) -> Shape:
        """The shape that ONNX knows."""
        return self.shape[1:]

    @cached_property
    def floats(self) -> Array:
        if self.grid:
            return np.multiply(self.grid.codes, self.grid.scale.floats, dtype=np.float64)
        return self._floats()

    def bounds(self, precision: Precision) -> Bounds:
        """For `floats` under FLOAT64, and else for a run in that precision."""
        return self.remembered(precision, lambda: self._bounds(precision))

    def exact(self, index: Array) -> Rationals:
        """The elements at these flat positions."""
        if self.grid:
            scale = self.grid.scale
            factors = scale.exact(spread(index, self.shape, scale.shape))
            codes = Rationals.of(gathered(self.grid.codes, index, self.shape))
            return combined(PRIMITIVES["mul"].exactly, codes, factors)
        return self._exact(index)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        memory = self.__dict__.setdefault("_memory", {})
        if key not in memory:
            memory[key] = compute()
        return memory[key]

    def _floats(self) -> Array:
        raise NotImplementedError

    def _bounds(self, precision: Precision) -> Bounds:
        raise NotImplementedError

    def _exact(self, index: Array) -> Rationals:
        raise NotImplementedError

    def __add__(self, other: Number) -> Real:
        return apply("add", self, other)

    def __sub__(self, other: Number) -> Real:
        return apply("sub", self, other)

    def __mul__(self, other: Number) -> Real:
        return apply("mul", self, other)

    def __truediv__(self, other: Number) -> Real:
        return apply("div", self, other)

    def __neg__(self) -> Real:
        return self * -1


Number = Real | Fraction | float


class Stored(Real):
    """Floats, integers or fractions that are exactly what they say."""

    def __init__(self, data: Array, varying: bool = False) -> None:
        self.data, self.shape, self.varying = data, data.shape, varying

    def _floats(self) -> Array:
        return self.data.astype(np.float64)

    def _bounds(self, precision: Precision) -> Bounds:
        size = np.abs(self.floats)
        size[np.isinf(size)] = 0
        held = self.data.dtype == np.float32 or self.data.dtype.itemsize < 4
        return Bounds(size, np.zeros((1,) * size.ndim) if held else precision.unit * size)

    def _exact(self, index: Array) -> Rationals:
        if self.data.dtype != object:
            return Rationals.of(gathered(self.data, index, self.shape))
        distinct, which = np.unique(index, return_inverse=True)
        return Rationals(gathered(self.data, distinct, self.shape), which)


class Quantized(Real):
    """What a quantizer gives."""

    def __init__(self, grid: Grid, varying: bool) -> None:
        self.grid, self.shape, self.varying = grid, grid.codes.shape, varying

    def _bounds(self, precision: Precision) -> Bounds:
        assert self.grid
        scale, most = self.grid.scale.bounds(precision), self.grid.magnitude
        return Bounds(most * scale.size, most * (scale.error + precision.unit * scale.size))


class Single(Real):
    """A value that is computed in float32: a model input, up to its first quantizer.

    IEEE 754 fixes every bit of basic arithmetic, and then `doubt` is None. After any other step
    it says how far off another sound evaluation can be. A plain float32 run keeps no `track` of it.
    """

    def __init__(
        self, data: Array, doubt: Array | None = None, track: bool = True, varying: bool = True
    ) -> None:
        self.data, self.doubt, self.track = data, doubt, track
        self.shape, self.varying = data.shape, varying

    @classmethod
    def of(cls, x: Real, track: bool) -> Single:
        def rounded() -> Single:
            held = isinstance(x, Stored) and x.data.dtype != object
            data = x.data if isinstance(x, Stored) else x.floats
            doubt = None if held or not track else x.bounds(_LOOSE).error
            return cls(data.astype(np.float32), doubt, track, x.varying)

        return x if isinstance(x, Single) else x.remembered(("single", track), rounded)

    def loosened(self) -> Single:
        """As the operand of a formula whose order of steps ONNX leaves open."""
        if self.doubt is not None or not self.track:
            return self
        return Single(self.data, np.zeros((1,) * self.data.ndim))

    def _floats(self) -> Array:
        return self.data.astype(np.float64)

    def _bounds(self, precision: Precision) -> Bounds:
        doubt = np.zeros((1,) * self.data.ndim) if self.doubt is None else self.doubt
        return Bounds(np.nan_to_num(np.abs(self.floats), posinf=0) + doubt, doubt)

    def _exact(self, index: Array) -> Rationals:
        return Rationals.of(gathered(self.data, index, self.shape))


class Formula(Real):
    """A primitive of operands that have one rank."""

    def __init__(self, name: str, *operands: Real) -> None:
        self.name, self.operands, self.primitive = name, operands, PRIMITIVES[name]
        self.shape = np.broadcast_shapes(*(x.shape for x in operands))
        self.varying = any(x.varying for x in operands)
        if name in ("mul", "div"):
            x, factor = operands[::-1] if name == "mul" and not operands[0].grid else operands
            if x.grid and not factor.varying and x.shape == self.shape:
                scale = Formula(name, x.grid.scale, factor)
                self.grid = Grid(x.grid.codes, scale, x.grid.magnitude)

    def _floats(self) -> Array:
        return np.asarray(self.primitive.floats(*(x.floats for x in self.operands)))

    def _bounds(self, precision: Precision) -> Bounds:
        return self.primitive.bounds(precision, *self.operands)

    def _exact(self, index: Array) -> Rationals:
        if self.name not in ("max", "min"):
            return self._computed(index)
        # Most of what a ReLU cuts off is plainly below zero, and need not be computed.
        (a, a_error), (b, b_error) = (sampled(x, index, self.shape) for x in self.operands)
        lead = np.where(np.abs(a - b) > a_error + b_error, np.sign(a - b), 0)
        sides = self.operands if self.name == "max" else self.operands[::-1]
        parts = [(lead == 0, self._computed(index[lead == 0]))]
        for wins, x in zip((lead > 0, lead < 0), sides, strict=True):
            parts.append((wins, x.exact(spread(index[wins], self.shape, x.shape))))
        return Rationals.merged(len(index), parts)

    def _computed(self, index: Array) -> Rationals:
        if not len(index):
            return Rationals.merged(0, ())
        operands = (x.exact(spread(index, self.shape, x.shape)) for x in self.operands)
        return combined(self.primitive.exactly, *operands)


def constant(value: Any) -> Real:
    """A number or an array, in the shape that ONNX knows."""
    if isinstance(value, Real):
        return value
    small = isinstance(value, int) and abs(value) <= 1 << 24
    return Stored(np.asarray(value, np.float32 if small else None)[None])


def apply(name: str, *numbers: Number) -> Real:
    """The primitive `name`, with broadcasting as in ONNX."""
    operands = [constant(x) for x in numbers]
    rank = max(len(x.shape) for x in operands)
    operands = [with_rank(x, rank) for x in operands]
    if not (singles := [x for x in operands if isinstance(x, Single)]):
        return Formula(name, *operands)
    primitive, track = PRIMITIVES[name], singles[0].track
    rounded = [Single.of(x, track) for x in operands]
    if track and not (primitive.standard and all(x.doubt is None for x in rounded)):
        wide = primitive.floats(*(x.floats for x in rounded))
        return Single(wide.astype(np.float32), primitive.bounds(_LOOSE, *rounded).error)
    data = primitive.floats(*(x.data.astype(np.float32, copy=False) for x in rounded))
    return Single(data, None, track)


def with_rank(x: Real, rank: int) -> Real:
    from vecq_hw.reference.moves import reshaped

    if len(x.shape) == rank:
        return x
    dims = (1,) * (rank - len(x.shape)) + x.dims
    return reshaped(x, dims) if x.varying else x.remembered(dims, lambda: reshaped(x, dims))


def spread(index: Array, shape: Shape, operand: Shape) -> Array:
    """Flat positions in `shape`, as those of an operand that is broadcast to it."""
    if operand == shape:
        return index
    result = np.zeros_like(index)
    for axis, size in enumerate(operand):
        if size > 1:
            result = result * size + index // math.prod(shape[axis + 1 :]) % size
    return result


def gathered(array: Array, index: Array, shape: Shape) -> Array:
    """The elements of `array`, broadcast to `shape`, at flat positions. A view is not copied."""
    index = spread(index, shape, array.shape)
    if array.flags.c_contiguous:
        return array.reshape(-1)[index]
    return array[np.unravel_index(index, array.shape)]


def sampled(x: Real, index: Array, shape: Shape) -> tuple[Array, Array]:
    """Some elements in float64, and the bounds on their errors."""
    return gathered(x.floats, index, shape), gathered(x.bounds(FLOAT64).error, index, shape)
