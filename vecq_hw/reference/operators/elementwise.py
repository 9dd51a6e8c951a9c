"""Elementwise operators, as ONNX's documentation gives their formulas."""

from __future__ import annotations

import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from vecq_hw.reference.moves import reshaped
from vecq_hw.reference.operators.call import OPERATORS, NodeCall, operator
from vecq_hw.reference.values import Number, Real, Single, apply, constant

_UNARY = "Abs Atan Ceil Cos Erf Exp Floor Log Round Sigmoid Sign Sin Softplus Sqrt Tanh"
_CHAINS = {"Add": "add", "Sum": "add", "Sub": "sub", "Mul": "mul", "Div": "div", "Pow": "pow"}
_CHAINS |= {"Max": "max", "Min": "min", "And": "min", "Or": "max"}


@operator(*_UNARY.split())
def _unary(call: NodeCall) -> Real:
    return apply(call.node.kind.lower(), call[0])


@operator(*_CHAINS)
def _chain(call: NodeCall) -> Real:
    return functools.reduce(functools.partial(apply, _CHAINS[call.node.kind]), call.operands)


def _positive(x: Real) -> Real:
    return apply("max", x, 0)


def _negative(x: Real) -> Real:
    return apply("min", x, 0)


def _clipped(x: Real, lo: Number, hi: Number) -> Real:
    return apply("min", apply("max", x, lo), hi)


def _greater(a: Real, b: Number) -> Real:
    """Truth is 1, and falsehood 0."""
    return _positive(apply("sign", a - b))


def _negated(truth: Real) -> Real:
    return apply("sub", 1, truth)


def _exponential_unit(x: Real, alpha: Real, width: Number = 1) -> Real:
    return _positive(x) + (apply("exp", _negative(x) / width) - 1) * alpha


def _gelu(call: NodeCall, x: Real) -> Real:
    if call.get("approximate") != "tanh":
        return x * (apply("erf", x / apply("sqrt", 2)) + 1) / 2
    pi = apply("atan", 1) * 4
    cubic = x + x * x * x * Fraction(44715, 10**6)
    return x * (apply("tanh", cubic * apply("sqrt", constant(2) / pi)) + 1) / 2


def _batch_norm(call: NodeCall, x: Real) -> Real:
    gain, bias, mean, variance = (
        reshaped(call[i], (-1, *[1] * (len(x.dims) - 2))) for i in range(1, 5)
    )
    factor = call.once(1, lambda: gain / apply("sqrt", variance + call.number("epsilon", 1e-5)))
    return (x - mean) * factor + bias


def _clip(call: NodeCall, x: Real) -> Real:
    lo, hi = call.optional(1), call.optional(2)
    return _clipped(x, lo or call.number("min", -np.inf), hi or call.number("max", np.inf))


Formula = Callable[[NodeCall, Real], Real]

#: In float32 these have one right result, bit for bit.
_PLAIN: dict[str, Formula] = {
    "Neg": lambda _, x: -x,
    "Relu": lambda _, x: _positive(x),
    "Clip": _clip,
    "LeakyRelu": lambda c, x: _positive(x) + _negative(x) * c.number("alpha", 0.01),
    "PRelu": lambda c, x: _positive(x) + _negative(x) * c[1],
    "ThresholdedRelu": lambda c, x: x * _greater(x, c.number("alpha", 1)),
    "Reciprocal": lambda _, x: apply("div", 1, x),
    "Greater": lambda c, x: _greater(x, c[1]),
    "Less": lambda c, x: _greater(c[1], x),
    "GreaterOrEqual": lambda c, x: _negated(_greater(c[1], x)),
    "LessOrEqual": lambda c, x: _negated(_greater(x, c[1])),
    "Equal": lambda c, x: _negated(apply("abs", apply("sign", x - c[1]))),
    "Not": lambda _, x: _negated(x),
    "Where": lambda c, x: _only(x, c[1]) + _only(_negated(x), c[2]),
}

#: In float32 these depend on the order of their steps, which ONNX leaves open.
_COMPOSED: dict[str, Formula] = {
    "BatchNormalization": _batch_norm,
    "Mean": lambda c, x: sum(c.operands[1:], x) / len(c.operands),
    "Elu": lambda c, x: _exponential_unit(x, c.number("alpha", 1)),
    "Celu": lambda c, x: _exponential_unit(x, c.number("alpha", 1), c.number("alpha", 1)),
    "Selu": lambda c, x: (
        _exponential_unit(x, c.number("alpha", 1.67326319)) * c.number("gamma", 1.05070102)
    ),
    "HardSigmoid": lambda c, x: _clipped(x * c.number("alpha", 0.2) + c.number("beta", 0.5), 0, 1),
    "HardSwish": lambda _, x: x * _clipped(x + 3, 0, 6) / 6,
    "Swish": lambda c, x: x * apply("sigmoid", x * c.number("alpha", 1)),
    "Mish": lambda _, x: x * apply("tanh", apply("softplus", x)),
    "Softsign": lambda _, x: x / (apply("abs", x) + 1),
    "Gelu": _gelu,
}


def _only(truth: Real, x: Real) -> Real:
    """`x` where `truth` holds, else zero. In float32 the rest may be NaN."""
    if isinstance(y := truth * x, Single):
        left_out = Single.of(truth * apply("abs", constant(np.ones(y.dims))), y.track).data == 0
        doubt = None if y.doubt is None else np.where(left_out & np.isnan(y.doubt), 0, y.doubt)
        return Single(np.where(left_out, np.float32(0), y.data), doubt, y.track)
    return y


def _evaluate(formula: Formula, loose: bool, call: NodeCall) -> Real:
    x = call[0]
    return formula(call, x.loosened() if loose and isinstance(x, Single) else x)


OPERATORS.update({kind: functools.partial(_evaluate, f, False) for kind, f in _PLAIN.items()})
OPERATORS.update({kind: functools.partial(_evaluate, f, True) for kind, f in _COMPOSED.items()})
