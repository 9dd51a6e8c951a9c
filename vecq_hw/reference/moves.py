"""Values whose elements are those of other values, in other places."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from vecq_hw.reference.primitives import FLOAT64, Bounds, Precision
from vecq_hw.reference.rationals import Array, Rationals
from vecq_hw.reference.values import (
    Real,
    ScaledIntegers,
    Shape,
    Single,
    Stored,
    gathered,
    sampled,
    spread,
)

#: Rearranges an array of any type, and leaves its first axis alone.
Move = Callable[[Array], Array]


class Selection(Real):
    x: Real

    def sources(self, index: Array) -> Iterator[tuple[Array, Real, Array]]:
        """For flat positions: which of them come from which value, and from where in it."""
        raise NotImplementedError

    def _quantum(self) -> float:
        return self.x.quantum

    def _exact(self, index: Array) -> Rationals:
        parts = ((rows, x.exact(at)) for rows, x, at in self.sources(index) if len(rows))
        return Rationals.merged(len(index), parts)


class Moved(Selection):
    def __init__(self, x: Real, move: Move) -> None:
        self.x, self.move, self.varying = x, move, x.varying
        if x.grid and (scale := self._moved_scale(x.grid.scale)):
            self.grid = ScaledIntegers(move(x.grid.codes), scale, x.grid.magnitude)
        self.shape = self.grid.codes.shape if self.grid else self.floats.shape

    def sources(self, index: Array) -> Iterator[tuple[Array, Real, Array]]:
        run, within = np.divmod(index, math.prod(self.dims))
        at = gathered(self._positions, within, self._positions.shape)
        yield np.arange(len(index)), self.x, run * math.prod(self.x.dims) + at

    @cached_property
    def _positions(self) -> Array:
        return self.move(np.arange(math.prod(self.x.dims), dtype=np.int32).reshape(1, *self.x.dims))

    def _floats(self) -> Array:
        return self.move(self.x.floats)

    def _bounds(self, precision: Precision) -> Bounds:
        return Bounds(*map(self._carried, self.x.bounds(precision)))

    def _carried(self, array: Array) -> Array:
        """Move what broadcasts against the operand, and keep it small where that is free."""
        if array.size == 1:
            return array.reshape((1,) * len(self.shape))
        full = self.move(np.broadcast_to(array, (len(array), *self.x.dims)))
        return full[tuple(slice(None if stride else 1) for stride in full.strides)]

    def _moved_scale(self, scale: Real) -> Real | None:
        count = math.prod(scale.shape)
        if count == 1:
            rank = self.move(np.broadcast_to(np.int8(0), (0, *self.x.dims))).ndim
            return reshaped(scale, (1,) * (rank - 1))
        numbered = np.arange(count, dtype=np.int32).reshape(scale.shape)
        which = self.move(np.broadcast_to(numbered, (1, *self.x.dims)))
        for axis in range(which.ndim):
            first = which[(slice(None),) * axis + (slice(1),)]
            if not which.strides[axis] or (which == first).all():
                which = first
        return Picked(scale, which) if which.size <= max(count, 1 << 16) else None


class Picked(Selection):
    """The elements of `x` at the flat positions `index`, in the shape of that."""

    def __init__(self, x: Real, index: Array, varying: bool = False) -> None:
        self.x, self.index, self.shape, self.varying = x, index, index.shape, varying or x.varying

    def sources(self, index: Array) -> Iterator[tuple[Array, Real, Array]]:
        yield np.arange(len(index)), self.x, gathered(self.index, index, self.shape)

    def _floats(self) -> Array:
        return gathered(self.x.floats, self.index, self.x.shape)

    def _bounds(self, precision: Precision) -> Bounds:
        return Bounds(*map(self._picked, self.x.bounds(precision)))

    def _picked(self, array: Array) -> Array:
        if array.size == 1:
            return array.reshape((1,) * len(self.shape))
        return gathered(array, self.index, self.x.shape)


class Joined(Selection):
    """Parts side by side. Constant ones are repeated along the other axes."""

    def __init__(self, parts: Sequence[Real], axis: int) -> None:
        self.parts, self.axis = parts, axis
        self.varying = any(x.varying for x in parts)
        self.shapes = _side_by_side([x.shape for x in parts], axis)
        first = self.shapes[0]
        self.shape = (*first[:axis], sum(x.shape[axis] for x in parts), *first[axis + 1 :])

    def sources(self, index: Array) -> Iterator[tuple[Array, Real, Array]]:
        place, start = np.array(np.unravel_index(index, self.shape)), 0
        for x, shape in zip(self.parts, self.shapes, strict=True):
            along = place[self.axis] - start
            rows = np.flatnonzero((along >= 0) & (along < shape[self.axis]))
            within = place[:, rows]
            within[self.axis] -= start
            yield rows, x, spread(np.ravel_multi_index(tuple(within), shape), shape, x.shape)
            start += shape[self.axis]

    def _floats(self) -> Array:
        return concatenated([x.floats for x in self.parts], self.axis)

    def _quantum(self) -> float:
        return min(x.quantum for x in self.parts if x.shape[self.axis])

    def _bounds(self, precision: Precision) -> Bounds:
        sizes, errors = zip(*(x.bounds(precision) for x in self.parts), strict=True)
        return Bounds(self._joined(sizes), self._joined(errors))

    def _joined(self, arrays: Sequence[Array]) -> Array:
        stretched = [
            a.repeat(x.shape[self.axis] // a.shape[self.axis], self.axis)
            for a, x in zip(arrays, self.parts, strict=True)
            if x.shape[self.axis]
        ]
        return concatenated(stretched, self.axis)


class Padded(Joined):
    """`x` between two runs of one constant."""

    def __init__(self, before: Real, x: Real, after: Real, axis: int) -> None:
        super().__init__([before, x, after], axis)
        fill = max(before, after, key=lambda run: run.shape[axis]).floats.flat[0]
        grid = x.grid
        if grid and grid.scale.shape[axis] == 1 and (fill == 0 or _is_floor(fill, grid)):
            ends = (run.floats.astype(grid.codes.dtype) for run in (before, after))
            codes = concatenated([next(ends), grid.codes, next(ends)], axis)
            self.grid = ScaledIntegers(codes, grid.scale, grid.magnitude)

    def _joined(self, arrays: Sequence[Array]) -> Array:
        before, middle, after = arrays
        ends = max(before.max(initial=0), after.max(initial=0))
        return np.maximum(middle.max(self.axis, keepdims=True), ends)


class Largest(Selection):
    """The maximum along the first ONNX axis."""

    def __init__(self, x: Real) -> None:
        self.x, self.varying, self.shape = x, x.varying, (x.shape[0], *x.shape[2:])
        if x.grid and x.grid.scale.shape[1] == 1 and (x.grid.scale.floats > 0).all():
            scale = reshaped(x.grid.scale, x.grid.scale.shape[2:])
            self.grid = ScaledIntegers(x.grid.codes.max(axis=1), scale, x.grid.magnitude)

    def sources(self, index: Array) -> Iterator[tuple[Array, Real, Array]]:
        """Only of the elements that have one clear winner."""
        at, possible = self._contenders(index)
        rows = np.flatnonzero(possible.sum(axis=1) == 1)
        yield rows, self.x, at[rows][possible[rows]]

    def _contenders(self, index: Array) -> tuple[Array, Array]:
        count, size = self.x.shape[1], math.prod(self.dims)
        run, within = np.divmod(index[:, None], size)
        at = (run * count + np.arange(count)) * size + within
        value, error = sampled(self.x, at, self.x.shape)
        return at, ~(value + error < (value - error).max(axis=1, keepdims=True))

    def _floats(self) -> Array:
        return np.asarray(self.x.floats.max(axis=1))

    def _bounds(self, precision: Precision) -> Bounds:
        return Bounds(*(a.max(axis=1) for a in self.x.bounds(precision)))

    def _exact(self, index: Array) -> Rationals:
        at, possible = self._contenders(index)
        found = self.x.exact(at[possible])
        order = np.argsort(found.table)
        ranks = np.full(at.shape, -1)
        ranks[possible] = np.argsort(order)[found.which]
        return Rationals(found.table[order], ranks.max(axis=1, initial=0))


def moved(x: Real, move: Move) -> Real:
    if isinstance(x, Single):
        doubt = None if x.doubt is None else move(np.broadcast_to(x.doubt, x.shape))
        return Single(move(x.data), doubt, x.track, x.varying)
    return Stored(move(x.data), x.varying) if isinstance(x, Stored) else Moved(x, move)


def reshaped(x: Real, dims: Sequence[int]) -> Real:
    if -1 in dims:
        dims = [n if n >= 0 else math.prod(x.dims) // -math.prod(dims) for n in dims]
    return x if tuple(dims) == x.dims else moved(x, lambda a: a.reshape(len(a), *dims))


def transposed(x: Real, order: Sequence[int]) -> Real:
    """`order` counts ONNX axes."""
    axes = [0, *(axis % len(order) + 1 for axis in order)]
    return moved(x, lambda a: a.transpose(axes))


def taken(x: Real, places: Array, axis: int) -> Real:
    return moved(x, lambda a: a.take(places, axis))


def joined(parts: Sequence[Real], axis: int) -> Real:
    if singles := [x for x in parts if isinstance(x, Single)]:
        rounded = [Single.of(x, singles[0].track) for x in parts]
        doubt = None
        if any(x.doubt is not None for x in rounded):
            doubts = [np.broadcast_to(x.bounds(FLOAT64).error, x.shape) for x in rounded]
            doubt = concatenated(doubts, axis)
        return Single(concatenated([x.data for x in rounded], axis), doubt, singles[0].track)
    stored = [x.data for x in parts if isinstance(x, Stored) and not x.varying]
    return Stored(concatenated(stored, axis)) if len(stored) == len(parts) else Joined(parts, axis)


def padded(x: Real, axis: int, before: int, after: int, fill: Real) -> Real:
    if not before and not after:
        return x
    ends = [
        moved(fill, lambda a, n=n: _run_of(a, n, axis, len(x.shape)))  # type: ignore[misc]
        for n in (before, after)
    ]
    if isinstance(x, Single | Stored):
        return joined([ends[0], x, ends[1]], axis)
    return Padded(ends[0], x, ends[1], axis)


def largest(x: Real) -> Real:
    if isinstance(x, Single):
        return Single(x.data.max(axis=1), None if x.doubt is None else x.doubt.max(axis=1), x.track)
    return Largest(x)


def concatenated(arrays: Sequence[Array], axis: int) -> Array:
    shapes = _side_by_side([a.shape for a in arrays], axis)
    return np.concatenate(list(map(np.broadcast_to, arrays, shapes)), axis)


def _side_by_side(shapes: Sequence[Shape], axis: int) -> list[Shape]:
    common = np.broadcast_shapes(*((*s[:axis], 1, *s[axis + 1 :]) for s in shapes))
    return [(*common[:axis], s[axis], *common[axis + 1 :]) for s in shapes]


def _run_of(value: Array, count: int, axis: int, rank: int) -> Array:
    return value.reshape(len(value), *[1] * (rank - 1)).repeat(count, axis)


def _is_floor(fill: float, grid: ScaledIntegers) -> bool:
    """The padding of a max pool stays the lowest of values under a positive scale."""
    return fill == -np.inf and bool((grid.scale.floats > 0).all())
