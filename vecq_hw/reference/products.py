"""Matrix products, of which every layer and every sum over an axis is made."""

from __future__ import annotations

import numpy as np

from vecq_hw.reference.primitives import Bounds, Precision
from vecq_hw.reference.rationals import Array, Rationals, sums_of_products
from vecq_hw.reference.values import (
    QuantizerOutput,
    Real,
    ScaledIntegers,
    Single,
    constant,
    spread,
    with_rank,
)

#: The products that are held in fractions at one time.
_BLOCK = 1 << 20


class Product(Real):
    """`a @ b`. Between quantized operands the sums are of whole numbers, and exact in floats."""

    def __init__(self, a: Real, b: Real) -> None:
        self.a, self.b, self.varying = a, b, a.varying or b.varying
        self.terms = a.shape[-1]
        if self.terms != b.shape[-2]:
            raise ValueError(f"matrices of shapes {a.dims} and {b.dims} cannot be multiplied")
        self.shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
        #: The operand that stands for the weights, the other, and the axes that are summed over.
        self.roles = (b, -2, a, -1) if a.varying else (a, -1, b, -2)
        if a.grid and b.grid and a.grid.scale.shape[-1] == b.grid.scale.shape[-2] == 1:
            weights, axis, x, _ = self.roles
            assert x.grid
            most = float(_code_sums(weights, axis).max()) * x.grid.magnitude
            if max(most, a.grid.magnitude, b.grid.magnitude) <= 1 << 53:
                dtype = np.float32 if max(most, x.grid.magnitude) <= 1 << 24 else np.float64
                sums = _multiplied(_codes(a, dtype), _codes(b, dtype))
                self.grid = ScaledIntegers(sums, a.grid.scale * b.grid.scale, most)

    def _floats(self) -> Array:
        return _multiplied(self.a.floats, self.b.floats)

    def _quantum(self) -> float:
        return self.a.quantum * self.b.quantum

    def _bounds(self, precision: Precision) -> Bounds:
        weights, axis, x, other_axis = self.roles
        total, total_error = weights.remembered(
            (precision, axis), lambda: _summed(weights, axis, precision)
        )
        size, error = (a.max(other_axis, keepdims=True) for a in x.bounds(precision))
        own = precision.of_sum(1 if self.grid and precision.worst_case else self.terms)
        return Bounds(total * size, total * (error + own * size) + total_error * (size + error))

    def _exact(self, index: Array) -> Rationals:
        distinct, which = np.unique(index, return_inverse=True)
        stack, terms = self.shape[:-2], np.arange(self.terms)
        rows, columns = self.shape[-2:]
        sums = [np.empty(0, object)]
        for start in range(0, len(distinct), step := _BLOCK // self.terms + 1):
            matrix, within = np.divmod(distinct[start : start + step, None], rows * columns)
            row, column = np.divmod(within, columns)
            left = (spread(matrix, stack, self.a.shape[:-2]) * rows + row) * self.terms + terms
            right = (spread(matrix, stack, self.b.shape[:-2]) * self.terms + terms) * columns
            factors = self.a.exact(left.ravel()), self.b.exact((right + column).ravel())
            sums.append(sums_of_products(*factors, self.terms))
        return Rationals(np.concatenate(sums), which)


def product(a: Real, b: Real) -> Real:
    """`a @ b` for operands of two ONNX axes or more."""
    rank = max(len(a.shape), len(b.shape))
    a, b = with_rank(a, rank), with_rank(b, rank)
    if not (singles := [x for x in (a, b) if isinstance(x, Single)]):
        return Product(a, b)
    left, right = (Single.of(x, singles[0].track) for x in (a, b))
    if not left.track:
        return Single(_multiplied(left.data, right.data), track=False)
    return Single.of(Product(left, right), track=True)


def summed(x: Real) -> Real:
    """Along the axis before the last, which keeps the size 1."""
    ones = np.ones((1, 1, x.shape[-2]), np.float32)
    return product(
        QuantizerOutput(ScaledIntegers(ones, with_rank(constant(1), 3), 1), varying=False), x
    )


def _multiplied(a: Array, b: Array) -> Array:
    if b.size == b.shape[-2] * b.shape[-1]:  # one matrix product serves all runs
        return (a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])).reshape(*a.shape[:-1], -1)
    return np.asarray(a @ b)


def _codes(x: Real, dtype: type) -> Array:
    assert x.grid
    codes = x.grid.codes
    return x.remembered(dtype, lambda: codes.astype(dtype, copy=False))


def _code_sums(x: Real, axis: int) -> Array:
    assert x.grid
    codes = x.grid.codes
    return x.remembered(axis, lambda: np.abs(codes).sum(axis, np.float64, keepdims=True))


def _summed(x: Real, axis: int, precision: Precision) -> Bounds:
    """The sum of the magnitudes along an axis, and that of the errors."""
    if x.grid and x.grid.scale.shape[axis] == 1:
        scale, total = x.grid.scale.bounds(precision), _code_sums(x, axis)
        return Bounds(total * scale.size, total * (scale.error + precision.unit * scale.size))
    error = x.bounds(precision).error.max(axis, keepdims=True) * x.shape[axis]
    return Bounds(np.abs(x.floats).sum(axis, keepdims=True) + error, error)
