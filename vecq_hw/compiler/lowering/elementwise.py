"""Elementwise operators, each as its formula."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.functions import FUNCTIONS
from vecq_hw.compiler.lowering.arithmetic import Operand, Term, number
from vecq_hw.compiler.lowering.movement import moved
from vecq_hw.compiler.tensors import layout
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import Activation, Constant, Normalized, Value


def _formula(formula: Callable[..., Term]) -> Handler:
    def handler(cx: Context) -> Value:
        terms = (Term(cx, cx.operand(i)) for i in range(len(cx.node.input)) if cx.has(i))
        return formula(*terms).value

    return handler


def _chain(combine: Callable[[Term, Term], Term]) -> Handler:
    return _formula(lambda *terms: functools.reduce(combine, terms))


def _setting(x: Term, name: str, default: float) -> float:
    return float(np.float32(x.cx.attribute(name, default)))


def _leaky(x: Term, slope: Operand) -> Term:
    return x.clamp(lo=0) + x.clamp(hi=0) * slope


def _elu(x: Term, alpha: float, stretch: float = 1) -> Term:
    return x.clamp(lo=0) + ((x.clamp(hi=0) / stretch).apply("Exp") - 1) * alpha


def _above(a: Term, b: Operand) -> Term:
    return (a - b).apply("Sign").clamp(lo=0)


def _differ(a: Term, b: Operand) -> Term:
    sign = (a - b).apply("Sign")
    return sign * sign


def _not(x: Term) -> Term:
    return -x + 1


def _clip(x: Term, *_: Term) -> Term:
    cx = x.cx
    lo = cx.constant(1) if cx.has(1) else cx.attribute("min", -np.inf)
    return x.clamp(lo, cx.constant(2) if cx.has(2) else cx.attribute("max", np.inf))


def _gelu(x: Term) -> Term:
    if x.cx.attribute("approximate", "none") == "none":
        return x * (x / -exact.sqrt(Fraction(2))).apply("Erfc") / 2
    quarter_pi = FUNCTIONS["Atan"].exact(Fraction(1))
    inner = (x + x * x * x * Fraction("0.044715")) * exact.sqrt(2 / quarter_pi)
    return x * inner.apply("Sigmoid")


def _power(x: Term, power: Term) -> Term:
    powers = np.unique(power.value.value).tolist() if isinstance(power.value, Constant) else []
    if x.at_input_edge(power) and powers not in ([1], [2]):
        return x.float_step("pow", power)
    exponents = x.cx.constant(1).exact
    exponent = exponents.flat[0]
    if (exponents != exponent).any() or exponent.denominator > 2 or not 0 < abs(exponent) <= 8:
        return (x.apply("Log") * x.cx.constant(1)).apply("Exp")
    base = x.apply("Sqrt") if exponent.denominator == 2 else x
    base = base.apply("Reciprocal") if exponent < 0 else base
    return functools.reduce(operator.mul, [base] * abs(exponent.numerator))


def _batch_norm(x: Term, *_: Term) -> Term:
    cx = x.cx
    if cx.attribute("training_mode"):
        raise cx.refusal("it is a BatchNorm in training mode", "export the model in eval mode")
    rank = len(x.value.shape)
    gain, bias, mean, variance = (
        Term(cx, moved(cx.constant(i), lambda c: c.reshape(-1, *[1] * (rank - 2))))
        for i in range(1, 5)
    )
    if (cx.constant(4).value + _setting(x, "epsilon", 1e-5) <= 0).any():
        raise cx.refusal("its variance plus epsilon is not positive", "train the model again")
    deviation = (variance + _setting(x, "epsilon", 1e-5)).apply("Sqrt")
    return (x - mean) * (gain / deviation) + bias


def _softmax(cx: Context) -> Value:
    x = cx.activation()
    (axis,) = cx.across(x.shape, [cx.attribute("axis", -1 if cx.opset >= 13 else 1)])
    axes = [axis] if cx.opset >= 13 else range(axis, len(x.shape))
    return _normalized(cx, x, axes)


def _unit_length(cx: Context) -> Value:
    x = cx.activation()
    if cx.attribute("p", 2) != 2 or cx.node.output[0] not in cx.bound_for_outputs:
        cause = "only a Euclidean LpNormalization that ends the model is supported"
        raise cx.refusal(cause, "make it the last node, with p = 2")
    if x.errors.integer.any():  # Near a length of zero, no bound would hold.
        raise cx.refusal("it reads values that are not exact", "put a quantizer before it")
    return _normalized(cx, x, cx.across(x.shape, [cx.attribute("axis", -1)]))


def _normalized(cx: Context, x: Activation, axes: Sequence[int]) -> Normalized:
    groups = layout.positions([1 if a in axes else n for a, n in enumerate(x.shape)])
    return Normalized(cx.node.name, cx.node.op_type, x, np.broadcast_to(groups, x.shape))


_FORMULAS: dict[str, Callable[..., Term]] = {
    **{name: functools.partial(Term.apply, name=name) for name in FUNCTIONS},
    "Sub": operator.sub,
    "Div": operator.truediv,
    "Neg": operator.neg,
    "Pow": _power,
    "Abs": lambda x: _leaky(x, -1),
    "Relu": lambda x: x.clamp(lo=0),
    "Clip": _clip,
    "PRelu": _leaky,
    "LeakyRelu": lambda x: _leaky(x, _setting(x, "alpha", 0.01)),
    "ThresholdedRelu": lambda x: x * _above(x, _setting(x, "alpha", 1)),
    "Elu": lambda x: _elu(x, _setting(x, "alpha", 1)),
    "Celu": lambda x: _elu(x, _setting(x, "alpha", 1), _setting(x, "alpha", 1)),
    "Selu": lambda x: _elu(x, _setting(x, "alpha", 1.67326319)) * _setting(x, "gamma", 1.05070102),
    "HardSigmoid": lambda x: (x * _setting(x, "alpha", 0.2) + _setting(x, "beta", 0.5)).clamp(0, 1),
    "HardSwish": lambda x: x * (x / 6 + 0.5).clamp(0, 1),
    "Swish": lambda x: x * (x * _setting(x, "alpha", 1)).apply("Sigmoid"),
    "Mish": lambda x: x * x.apply("Softplus").apply("Tanh"),
    "Softsign": lambda x: x / (x.clamp(lo=0) - x.clamp(hi=0) + 1),
    "Gelu": _gelu,
    "BatchNormalization": _batch_norm,
    "Mean": lambda *terms: functools.reduce(operator.add, terms) / number(len(terms)),
    "Greater": _above,
    "Less": lambda a, b: _above(b, a),
    "GreaterOrEqual": lambda a, b: _not(_above(b, a)),
    "LessOrEqual": lambda a, b: _not(_above(a, b)),
    "Equal": lambda a, b: _not(_differ(a, b)),
    "Not": _not,
    "And": operator.mul,
    "Or": Term.maximum,
    "Xor": _differ,
    "Where": lambda chosen, a, b: a.where(chosen) + b.where(_not(chosen)),
}

HANDLERS: dict[str, Handler] = {
    **{name: _formula(formula) for name, formula in _FORMULAS.items()},
    "Add": _chain(operator.add),
    "Sum": _chain(operator.add),
    "Mul": _chain(operator.mul),
    "Max": _chain(Term.maximum),
    "Min": _chain(Term.minimum),
    "Softmax": _softmax,
    "LogSoftmax": _softmax,
    "LpNormalization": _unit_length,
}
