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

from vecq_hw.reference.primitives import FLOAT64, PRIMITIVES, Bounds, Precision, Primitive
from vecq_hw.reference.rationals import Array, Rationals, combined

T = TypeVar("T")
Shape = tuple[int, ...]

#: How far two sound float32 evaluations of one step can be apart.
_LOOSE = Precision(2.0**-22)


@dataclass(frozen=True)
class ScaledIntegers:
    """Whole numbers of at most `magnitude`, held in floats, times a constant `scale`."""

    codes: Array
    scale: Real
    magnitude: float


class Real:
    shape: Shape
    #: Whether it depends on the model's inputs.
    varying: bool
    #: Known for quantized values, on which a layer's sums are exact in floats.
    grid: ScaledIntegers | None = None
    #: Set where the value is one sum or look-up, though it is not computed as one. See curves.py.
    is_root = False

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

    def floats_of(self, runs: slice) -> Array:
        """`floats` of some runs, with nothing kept. Small pieces stay in the processor's cache."""
        if self.shape[0] == 1 or "floats" in self.__dict__:
            return of_runs(self.floats, runs)
        if self.grid:
            return self.grid.codes[runs].astype(np.float64) * self.grid.scale.floats
        return self._floats_of(runs)

    def bounds(self, precision: Precision) -> Bounds:
        """For `floats` under FLOAT64, and else for a run in that precision."""
        return self.remembered(precision, lambda: self._bounds(precision))

    @cached_property
    def quantum(self) -> float:
        """A power of two that divides every element, if `floats` has no error at all; else zero.

        Under scales that are powers of two ties abound, and this spares settling them.
        """
        quantum = self.grid.scale.quantum if self.grid else self._quantum()
        return quantum if quantum and self.bounds(FLOAT64).size.max() < quantum * 2.0**51 else 0.0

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

    def _floats_of(self, runs: slice) -> Array:
        return self.floats[runs]

    def _quantum(self) -> float:
        return 0.0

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

    def _quantum(self) -> float:
        if self.data.dtype.kind in "iu":
            return 1.0
        if self.data.dtype == object and (self.floats != self.data).any():
            return 0.0
        mantissa, exponent = np.frexp(self.floats[np.isfinite(self.floats) & (self.floats != 0)])
        whole = (mantissa * 2.0**53).astype(np.int64)
        return float(np.ldexp(whole & -whole, exponent - 53).min(initial=2.0**60))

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


class QuantizerOutput(Real):
    """What a quantizer gives. `origin` is the `key` of its rounding."""

    def __init__(
        self, grid: ScaledIntegers, varying: bool, origin: tuple[str, bool] | None = None
    ) -> None:
        self.grid, self.shape, self.varying, self.origin = grid, grid.codes.shape, varying, origin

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

    def __init__(self, name: str | Primitive, *operands: Real) -> None:
        self.name, self.operands, self.primitive = name, operands, _primitive(name)
        self.shape = np.broadcast_shapes(*(x.shape for x in operands))
        self.varying = any(x.varying for x in operands)
        if name in ("mul", "div"):
            x, factor = operands[::-1] if name == "mul" and not operands[0].grid else operands
            if x.grid and not factor.varying and x.shape == self.shape:
                scale = Formula(name, x.grid.scale, factor)
                self.grid = ScaledIntegers(x.grid.codes, scale, x.grid.magnitude)

    def _floats(self) -> Array:
        return np.asarray(self.primitive.floats(*(x.floats for x in self.operands)))

    def _floats_of(self, runs: slice) -> Array:
        if self._line:
            base, gain, offset = self._line
            x = base.grid.codes[runs] if base.grid else base.floats_of(runs)
            y = x.astype(np.float64)
            y *= gain
            return np.add(y, offset, out=y) if offset.any() else y
        return np.asarray(self.primitive.floats(*(x.floats_of(runs) for x in self.operands)))

    @cached_property
    def _line(self) -> tuple[Real, Array, Array] | None:
        """A chain of constant factors and terms as one of each, on a value or on its codes.

        That rounds no more often than the chain, so its bounds hold.
        """
        x, constant = self.operands[0], self.operands[-1]
        if (
            self.name not in ("add", "sub", "mul", "div")
            or constant.varying
            or x.shape != self.shape
        ):
            return None
        line = x._line if isinstance(x, Formula) and not x.grid else None
        base, gain, offset = line or (x, x.grid.scale.floats if x.grid else np.ones(1), np.zeros(1))
        step = self.primitive.floats
        gain = step(gain, constant.floats) if self.name in ("mul", "div") else gain
        return base, gain, step(offset, constant.floats)

    def _quantum(self) -> float:
        a, b = self.operands[0], self.operands[-1]
        if self.name in ("add", "sub", "max", "min", "abs"):
            return b.quantum and min(a.quantum, b.quantum)
        if self.name == "div" and not b.varying and b.quantum:
            halving = (np.abs(np.frexp(b.floats)[0]) == 0.5).all()
            return a.quantum / float(np.abs(b.floats).max()) if halving else 0.0
        return b.quantum and a.quantum * b.quantum if self.name == "mul" else 0.0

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


def _primitive(name: str | Primitive) -> Primitive:
    return PRIMITIVES[name] if isinstance(name, str) else name


def apply(name: str | Primitive, *numbers: Number) -> Real:
    """The primitive `name`, with broadcasting as in ONNX."""
    operands = [constant(x) for x in numbers]
    rank = max(len(x.shape) for x in operands)
    operands = [with_rank(x, rank) for x in operands]
    if not (singles := [x for x in operands if isinstance(x, Single)]):
        return Formula(name, *operands)
    primitive, track = _primitive(name), singles[0].track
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


def of_runs(array: Array, runs: slice) -> Array:
    """Part of an array whose first axis may be broadcast."""
    return array[runs] if len(array) > 1 else array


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
