"""What an ONNX tensor is while a model is lowered."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Affine, Enclosure, Expr, line
from vecq_hw.compiler.tensors.error_bounds import ErrorBounds
from vecq_hw.compiler.tensors.formula import ARGUMENT, Formula, compact
from vecq_hw.ir import Array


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


class OffGridConstant(Constant):
    """A quantized constant whose zero point puts it on no grid of integers."""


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
    #: Whether it has a format. Functions of it are then exact, on the integers of that format.
    has_format: bool = False
    formula: Formula = ARGUMENT

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def is_unchanged(self) -> bool:
        return self.formula is ARGUMENT

    def then(
        self, operation: str, operand: Unquantized | Array | float | None = None
    ) -> Unquantized:
        """One more float32 step. Another operand must be a function of the same input value."""
        if not (operand is None or isinstance(operand, Unquantized)):
            result = self.formula.then(operation, self._placed(operand))
        elif operand is None:
            result = self.formula.then(operation)
        elif operand.edge is self.edge and np.array_equal(operand.index, self.index):
            result = self.formula.then(operation, operand.formula)
        else:
            raise UnquantizedInputError(self.edge.name)
        return replace(self, formula=result)

    def filled_with(self, constant: Array) -> Unquantized:
        """A constant as a function of this input, to stand on the left of an operation."""
        return replace(self, formula=Formula("load", None, compact(self._placed(constant))))

    def finished_edge(self, rounding: str) -> ir.InputEdge:
        edge = replace(self.edge, steps=self.formula.steps(), rounding=rounding)
        if not edge.has_functions:
            return edge
        # Values that a slice drops need not lie in a function's domain.
        used = np.zeros(self.layout, np.float32)
        used.flat[self.index] = 1
        return replace(edge, steps=self.formula.then("mask", used).steps())

    def _placed(self, constant: Array | float) -> Array:
        """A constant that broadcasts against the ONNX tensor, in the layout of the input."""
        spread = np.broadcast_to(np.asarray(constant, np.float32), self.shape)
        placed = np.full(self.layout, spread.flat[0])
        placed.flat[self.index] = spread
        if not np.array_equal(placed.flat[self.index], spread):
            raise UnquantizedInputError(self.edge.name)
        return placed


class UnquantizedInputError(Exception):
    """Integer work needs a model input, and no quantizer stands before it."""

    def __init__(self, input_name: str, reader: str = "") -> None:
        super().__init__(input_name, reader)
        self.input_name, self.reader = input_name, reader


@dataclass(frozen=True, eq=False)
class Activation:
    """Element i of the ONNX tensor (at batch 1) is `expr` of `tensor.flat[index[i]]`.

    Reshapes, transposes and slices only change `index`, and elementwise operators only change
    `expr`. Nothing is computed until a quantizer or a layer needs it.
    """

    tensor: ir.Tensor
    index: Array
    expr: Expr
    errors: ErrorBounds
    #: The nearest weight layer before it, back to the last quantizer.
    layer: str | None = None

    @classmethod
    def of_codes(cls, tensor: ir.Tensor, index: Array) -> Activation:
        ones = exact.fractions(np.ones(tensor.channels, int))
        errors = ErrorBounds.exact(tensor.channels, tensor.magnitude)
        return cls(tensor, index, line(ones, 0 * ones), errors)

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

    def subexpression(self, expr: Expr) -> Activation:
        """A part of `self.expr` as an activation of its own, with no error yet."""
        return self.derive(expr, ErrorBounds.exact(self.tensor.channels), float_roundings=0)

    def derive(self, expr: Expr, errors: ErrorBounds, *, float_roundings: float = 1) -> Activation:
        """`expr` on the same tensor, with `errors` and those of a float32 run's new roundings."""
        result = replace(self, expr=expr)
        errors = errors.with_magnitude(np.fmin(errors.magnitude, result.bounds.magnitude))
        return replace(result, errors=errors.plus_float_roundings(float_roundings))

    def affine(self, gain: Array, offset: Array) -> Activation:
        """`gain * self + offset`, both given for each channel of `tensor`."""
        errors = self.errors.scaled(exact.floats(gain)).shifted(exact.floats(offset))
        return self.derive(self.expr.affine(gain, offset), errors, float_roundings=2)


@dataclass(frozen=True, eq=False)
class Normalized:
    """A Softmax, LogSoftmax or LpNormalization, which is left to an output edge if it can be."""

    node: str
    function: str
    logits: Activation
    #: Numbers the sets of values that are normalized together; -1 for values that are not.
    group: Array
    concatenated: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.group.shape


Value = Constant | Unquantized | Activation | Normalized
