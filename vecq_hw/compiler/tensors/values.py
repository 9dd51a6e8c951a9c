"""What an ONNX tensor is while a model is lowered."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Affine, Enclosure, Expr, line
from vecq_hw.ir import Array
from vecq_hw.ir.edges import StepName

#: The relative error of one float32 operation.
EPSILON = 2.0**-24


class Constant:
    """`value` is what a float32 run holds; `exact` is the same in exact arithmetic."""

    def __init__(self, value: Array, exactly: Array | None = None) -> None:
        self._value, self.computed = np.asarray(value), exactly

    @property
    def value(self) -> Array:
        return self._value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._value.shape

    @cached_property
    def exact(self) -> Array:
        if self.computed is None and np.isnan(self.value).any():
            raise ValueError("one of its constants is NaN")
        return exact.fractions(self.value) if self.computed is None else np.asarray(self.computed)


class QuantizedConstant(Constant):
    """A constant on a grid: `codes * scales[which]`."""

    def __init__(self, codes: Array, scales: Array, which: Array, origin: str) -> None:
        super().__init__(codes)
        self.codes, self.scales, self.which = codes, scales, np.broadcast_to(which, codes.shape)
        #: The ONNX tensor that its quantizer writes.
        self.origin = origin

    @classmethod
    def on_grid(cls, codes: Array, scale: Array, origin: str) -> QuantizedConstant:
        scales, which = np.unique(scale, return_inverse=True)
        which = which.astype(ir.dtype_for(0, len(scales))).reshape(scale.shape)
        return cls(codes, scales, which, origin)

    @cached_property
    def value(self) -> Array:
        return np.asarray(
            self.codes.astype(np.float32) * self.scales.astype(np.float32)[self.which]
        )

    @cached_property
    def exact(self) -> Array:
        return np.asarray(self.codes.astype(object) * self.scales[self.which], object)


@dataclass(frozen=True, eq=False)
class Unquantized:
    """A model input on the way to its first quantizer, still in float32."""

    edge: ir.InputEdge
    layout: tuple[int, int, int]
    index: Array
    #: Whether the model declares an integer type for it.
    integer: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    def then(self, name: StepName, constant: Array | float) -> Unquantized:
        spread = np.broadcast_to(np.asarray(constant, np.float32), self.shape)
        placed = np.full(self.layout, spread.flat[0])
        placed.flat[self.index] = spread
        if not np.array_equal(placed.flat[self.index], spread):
            raise UnquantizedInputError(self.edge.name)
        for axis in range(3):
            if (placed == (first := placed.take([0], axis))).all():
                placed = first
        if (placed == {"add": 0, "mul": 1, "div": 1, "max": -np.inf, "min": np.inf}[name]).all():
            return self
        return replace(self, edge=replace(self.edge, steps=(*self.edge.steps, (name, placed))))


class UnquantizedInputError(Exception):
    """Integer work needs the model input of this name, and no quantizer stands before it."""


@dataclass(frozen=True, eq=False)
class Activation:
    """Element i of the ONNX tensor (at batch 1) is `expr` of `tensor.flat[index[i]]`.

    Reshapes, transposes and slices only change `index`, and elementwise operators only change
    `expr`. Nothing is computed until a quantizer or a layer needs it.
    """

    tensor: ir.Tensor
    index: Array
    expr: Expr
    #: Three bounds for each channel: on a float32 run's error; on our own, mostly zero; and on
    #: the value itself, which in a narrow channel of a wide tensor is far below `bounds`.
    slack: Array
    #: The nearest weight layer before it, back to the last quantizer.
    layer: str | None = None

    @classmethod
    def of_codes(cls, tensor: ir.Tensor, index: Array) -> Activation:
        ones = exact.fractions(np.ones(tensor.channels, int))
        slack = np.outer([0, 0, tensor.magnitude], np.ones(tensor.channels))
        return cls(tensor, index, line(ones, 0 * ones), slack)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def line(self) -> Affine | None:
        """The expression, if it is a gain and an offset alone."""
        is_line = isinstance(self.expr, Affine) and type(self.expr.inner) is Expr
        return self.expr if is_line and isinstance(self.expr, Affine) else None

    @cached_property
    def bounds(self) -> Enclosure:
        count = self.tensor.channels
        lo, hi = np.full(count, self.tensor.lo), np.full(count, self.tensor.hi)
        return self.expr.enclose(np.arange(count), lo, hi)

    @property
    def tolerance(self) -> float:
        """How far a float32 run and ours can be apart."""
        return float(self.slack[:2].sum(axis=0).max())

    def afresh(self, expr: Expr, operations: float = 0) -> Activation:
        """`expr` on the same tensor, with no error but that of float32 `operations`."""
        return self.derive(
            expr, np.outer([0, 0, np.inf], np.ones(self.tensor.channels)), operations
        )

    def derive(self, expr: Expr, slack: Array, operations: float = 1) -> Activation:
        """The result of float32 `operations` more, which carry over `slack`."""
        result = replace(self, expr=expr, slack=slack.copy())
        result.slack[2] = np.fmin(slack[2], result.bounds.magnitude)
        result.slack[0] += operations * EPSILON * result.slack[2]
        return result

    def affine(self, gain: Array, offset: Array) -> Activation:
        """`gain * self + offset`, both given for each channel of `tensor`."""
        slack = self.slack * np.abs(exact.floats(gain))
        slack += np.outer([2 * EPSILON, 0, 1], np.abs(exact.floats(offset)))
        return self.derive(self.expr.affine(gain, offset), slack, 2)


@dataclass(frozen=True, eq=False)
class Normalized:
    """A Softmax or LogSoftmax, which can only be rearranged and be an output."""

    node: str
    function: str
    logits: Activation
    #: Numbers the sets of values that are normalized together.
    group: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.group.shape


Value = Constant | Unquantized | Activation | Normalized
