"""Norms that a model writes out, such as `x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + eps)`.

Rounded step by step, the squares and the root would lose most of their precision. So the whole
formula becomes one layer.
"""

from __future__ import annotations

import itertools
import operator
from dataclasses import dataclass, replace
from typing import Any

from torch import fx

from vecq_hw.conversion.kinds import Kind, operands, option
from vecq_hw.conversion.rules.norms import norm_step
from vecq_hw.conversion.steps import Call, QuantizedStep, step_for
from vecq_hw.nn.norms import Divisor, VecQNorm

_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1.0, "square": 2.0}
#: A guard up to this size may stand inside the root or outside, as a sum or as a limit.
_SMALL_GUARD = 1e-4


@dataclass(frozen=True)
class _Spread:
    """`(sum of squares / divisor + eps) ** power`, of `source` over `axes`."""

    source: fx.Node
    axes: tuple[int, ...]
    centred: bool
    divisor: Divisor
    power: float = 1
    eps: float = 0


@step_for("mul")
def _written_norm(call: Call) -> QuantizedStep | None:
    """The tracer has restated division, var, std and norm in the operations that are read here."""
    reader = _Reader(call)
    for top, factor in itertools.permutations(call.operands, 2):
        spread = reader.spread(factor)
        if spread is None or spread.power != -0.5:
            continue
        for values, weight in reader.weighted(top):
            if reader.deviations(values, spread.axes) == (spread.source, spread.centred):
                if (bits := call.settings.act_bits) is None:
                    return None
                layer = VecQNorm(spread.axes, spread.eps, bits, spread.centred, spread.divisor)
                return norm_step(layer, call, spread.source, weight)
    return None


@dataclass(frozen=True)
class _Reader:
    call: Call

    def spread(self, node: fx.Node) -> _Spread | None:
        node = _plain(node)
        name = node.meta["operation"]
        if node.meta["kind"] is Kind.STEP or len(operands(node)) != 1:
            return None
        if name in ("mean", "sum"):
            return self._sum_of_squares(node)
        if len(node.args) + len(node.kwargs) > 2 or not (inner := self.spread(operands(node)[0])):
            return None
        number = self._option(node, "min" if "clamp" in name else "other", 1)
        if name == "mul":
            return _corrected(inner, number)
        number = _POWERS.get(name, number)
        if not isinstance(number, int | float):
            return None
        if name in (*_POWERS, "pow"):
            return replace(inner, power=inner.power * number)
        if name not in ("add", "radd", "clamp", "clampmin") or number < 0 or inner.power <= 0:
            return None
        fits = number <= _SMALL_GUARD or (inner.power == 1 and "add" in name)
        return replace(inner, eps=inner.eps + number ** (1 / inner.power)) if fits else None

    def weighted(self, node: fx.Node) -> list[tuple[fx.Node, Any]]:
        """The ways to read `node` as values times a constant, which may be None."""
        node = _plain(node)
        if node.meta["operation"] not in ("mul", "rmul") or len(operands(node)) != 1:
            return [(node, None)]
        (values,) = operands(node)
        return [(node, None), *((values, x) for x in node.args if x is not values)]

    def deviations(self, node: fx.Node, axes: tuple[int, ...]) -> tuple[fx.Node, bool]:
        """The values behind `node`, and whether it takes their mean over `axes` off."""
        node = _plain(node)
        if node.meta["operation"] == "sub" and len(operands(node)) == 2 and not node.kwargs:
            x, mean = map(_plain, operands(node))
            is_mean = mean.meta["operation"] == "mean" and _plain(operands(mean)[0]) is x
            if is_mean and self._axes(mean) == axes:
                return x, True
        return node, False

    def _sum_of_squares(self, node: fx.Node) -> _Spread | None:
        axes, root = self._axes(node), self._squared(_plain(operands(node)[0]))
        if axes is None or root is None:
            return None
        source, centred = self.deviations(root, axes)
        divisor = Divisor.COUNT if node.meta["operation"] == "mean" else Divisor.ONE
        return _Spread(source, axes, centred, divisor)

    def _squared(self, node: fx.Node) -> fx.Node | None:
        name, factors = node.meta["operation"], operands(node)
        if name == "square" or (name == "pow" and self._option(node, "exponent", 1) == 2):
            return factors[0]
        return factors[0] if name == "mul" and factors[:1] == factors[1:] else None

    def _axes(self, node: fx.Node) -> tuple[int, ...] | None:
        """Those of a reduction that keeps them, counted from the end."""
        given, rank = self._option(node, "dim", 1), len(operands(node)[0].meta["shape"])
        given = node.kwargs.get("axis") if given is None else given
        axes: Any = given if isinstance(given, tuple | list) else [given]
        if len(node.meta["shape"]) != rank or not all(isinstance(axis, int) for axis in axes):
            return None
        return tuple(sorted(axis % rank - rank for axis in axes))

    def _option(self, node: fx.Node, name: str, position: int) -> Any:
        return option(node, self.call.root, name, position)


def _corrected(spread: _Spread, factor: Any) -> _Spread | None:
    """A mean times `count / (count - correction)`, as a variance has it."""
    if (spread.divisor, spread.power, spread.eps) != (Divisor.COUNT, 1, 0):
        return None
    if not isinstance(factor, fx.Node) or factor.target is not operator.truediv:
        return None
    count, rest = factor.args
    if not isinstance(rest, fx.Node) or rest.target is not operator.sub:
        return None
    divisors = {(count, 0): Divisor.COUNT, (count, 1): Divisor.COUNT_LESS_ONE}
    return replace(spread, divisor=divisors[rest.args]) if rest.args in divisors else None


def _plain(node: fx.Node) -> fx.Node:
    """Past casts and copies."""
    while node.meta["kind"] is Kind.TRANSPARENT and node.op != "call_module":
        if "dropout" in node.meta["operation"] or node.meta["operation"] == "detach":
            break
        node = operands(node)[0]
    return node
