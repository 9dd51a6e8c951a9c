"""Arithmetic on the values of a lowering, so that an operator can be written as its formula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Apply, Clamp, Combine
from vecq_hw.compiler.algebra.functions import FUNCTIONS
from vecq_hw.compiler.tensors import layout, linear, patterns
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Constant, Unquantized, Value
from vecq_hw.ir import Array


def number(value: float | Fraction | Array) -> Constant:
    exactly = exact.fractions(value)
    return Constant(exact.floats(exactly).astype(np.float32), exactly)


@dataclass(frozen=True)
class Term:
    """A value with operators. Before the first quantizer they are float32 steps; after, exact."""

    cx: Context
    value: Value

    def __add__(self, other: Operand) -> Term:
        return self._binary("add", other)

    def __mul__(self, other: Operand) -> Term:
        return self._binary("mul", other)

    def __neg__(self) -> Term:
        return self * -1

    def __sub__(self, other: Operand) -> Term:
        return self + -self._term(other)

    def __truediv__(self, other: Operand) -> Term:
        divisor = self._term(other)
        if not isinstance(divisor.value, Constant):
            if self.at_input_edge(divisor):
                return self.float_step("div", divisor)
            return self * divisor.apply("Reciprocal")
        if not divisor.value.exact.all():
            raise self.cx.refusal("it divides by zero", "correct the model's constants")
        if isinstance(self.value, Unquantized):
            return self.float_step("div", divisor)
        return self * number(1 / divisor.value.exact)

    def affine(self, gain: Constant, offset: Constant) -> Term:
        """`gain * self + offset` of an activation, in one layout that suits both constants."""
        x, constants = self._spread(gain, offset)
        return self._term(x.affine(*constants))

    def clamp(self, lo: Operand = -np.inf, hi: Operand = np.inf) -> Term:
        low, high = self._term(lo).value, self._term(hi).value
        assert isinstance(low, Constant) and isinstance(high, Constant)
        if isinstance(self.value, Unquantized):
            return self.float_step("max", low).float_step("min", high)
        x, bounds = self._spread(low, high)
        nearest_to_zero = abs(np.clip(0, *exact.floats(bounds)))
        errors = x.errors.with_magnitude(np.maximum(x.errors.magnitude, nearest_to_zero))
        return self._term(x.derive(Clamp(x.expr, *bounds), errors, float_roundings=0))

    def maximum(self, other: Operand) -> Term:
        a, b = self._ordered(other)
        if isinstance(b.value, Constant):
            return a.clamp(lo=b)
        return a.float_step("max", b) if a.at_input_edge(b) else b + (a - b).clamp(lo=0)

    def minimum(self, other: Operand) -> Term:
        a, b = self._ordered(other)
        if isinstance(b.value, Constant):
            return a.clamp(hi=b)
        return a.float_step("min", b) if a.at_input_edge(b) else b + (a - b).clamp(hi=0)

    def where(self, condition: Term) -> Term:
        """This value where `condition` is 1, and zero where it is 0."""
        if self.at_input_edge(condition):  # there the value that is not chosen may be NaN
            return self.float_step("mask", condition)
        return condition * self

    def apply(self, name: str) -> Term:
        function = FUNCTIONS[name]
        if isinstance(self.value, Constant):
            return self._term(number(exact.each(function.exact, self.value.exact)))
        if isinstance(self.value, Unquantized) and self.at_input_edge():
            return self._term(self.value.then(name))
        x = self.cx.integer(self.value)
        lo, hi, _ = x.bounds
        if not np.all(function.defined(lo, hi)):
            raise self.cx.refusal(
                f"{name} is undefined for part of its input's range, {lo.min():g} to {hi.max():g}",
                "clip the input first",
            )
        errors = x.errors.scaled(function.steepest(lo, hi))
        errors = errors.plus_integer_error(function.jump * (x.errors.integer > 0))
        errors = errors.with_magnitude(np.full(x.tensor.channels, np.inf))
        return self._term(x.derive(Apply(x.expr, function), errors, float_roundings=8))

    def at_input_edge(self, *others: Term) -> bool:
        """Whether a function of these terms is float arithmetic ahead of the first quantizer."""
        varying = [t.value for t in (self, *others) if not isinstance(t.value, Constant)]
        return bool(varying) and all(
            isinstance(x, Unquantized) and not x.has_format for x in varying
        )

    def float_step(self, operation: str, other: Operand) -> Term:
        """One float32 operation at the input edge. Either operand may be a constant."""
        left, right = self.value, self._term(other).value
        if isinstance(left, Constant) and isinstance(right, Unquantized):
            left = right.filled_with(self._term(other)._for_one_sample(left.value))
        assert isinstance(left, Unquantized) and isinstance(right, Unquantized | Constant)
        operand = self._for_one_sample(right.value) if isinstance(right, Constant) else right
        return self._term(left.then(operation, operand))

    def _term(self, other: Operand | Value) -> Term:
        if isinstance(other, int | float | Fraction):
            other = number(other)
        return other if isinstance(other, Term) else Term(self.cx, other)

    def _ordered(self, other: Operand) -> tuple[Term, Term]:
        """The operands of a commutative operator, with any constant second."""
        pair = self, self._term(other)
        return pair[::-1] if isinstance(self.value, Constant) else pair

    def _for_one_sample(self, constant: Array) -> Array:
        """A constant may have been expanded to the batch size of the export."""
        rank = len(self.value.shape)
        if self.cx.batch > 1 and constant.ndim == rank and len(constant) == self.cx.batch:
            if (constant != constant[:1]).any():
                raise self.cx.refusal("its constant differs from sample to sample", "use one value")
            return constant[:1]
        return constant

    def _spread(self, *constants: Constant) -> tuple[Activation, list[Array]]:
        arrays = (self._for_one_sample(c.exact) for c in constants)
        return layout.per_channel(self.cx, self.cx.integer(self.value), *arrays)

    def _binary(self, kind: Literal["add", "mul"], other: Operand) -> Term:
        a, b = self._ordered(other)
        if not isinstance(b.value, Constant):
            return a.float_step(kind, b) if a.at_input_edge(b) else self._term(a._joined(kind, b))
        if not np.isfinite(b.value.value).all():
            raise self.cx.refusal(
                "one of its constants is NaN or infinite", "train the model again"
            )
        if isinstance(a.value, Constant):
            left, right = a.value.exact, b.value.exact
            return self._term(number(left + right if kind == "add" else left * right))
        if isinstance(a.value, Unquantized):
            return a.float_step(kind, b)
        if pattern := patterns.as_tensor(self.cx, b.value, self.cx.integer(a.value), kind == "add"):
            return self._term(a._joined(kind, self._term(pattern)))
        x, (c,) = a._spread(b.value)
        return self._term(x.affine(0 * c + 1, c) if kind == "add" else x.affine(c, 0 * c))

    def _joined(self, kind: str, other: Term) -> Activation:
        a, b = layout.align(self.cx, self.cx.integer(self.value), self.cx.integer(other.value))
        if a.tensor != b.tensor:
            return (linear.add if kind == "add" else linear.multiply)(self.cx, a, b)
        if kind == "mul":
            return a.derive(Combine("mul", a.expr, b.expr), a.errors * b.errors)
        if a.line and b.line:
            both = replace(
                a.line, gain=a.line.gain + b.line.gain, offset=a.line.offset + b.line.offset
            )
            return a.derive(both, a.errors + b.errors)
        return a.derive(Combine("add", a.expr, b.expr), a.errors + b.errors)


Operand = Term | Constant | float | Fraction
