"""Float arithmetic at an edge of the graph, as a formula and as the list of steps that runs it."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass

from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import Affine, Apply, Clamp, Combine, Expr
from vecq_hw.ir import Array
from vecq_hw.ir.edges import Step

#: The constant with which each operation changes nothing.
_NEUTRAL = {"add": 0, "mul": 1, "div": 1, "max": -float("inf"), "min": float("inf"), "mask": 1}


@dataclass(frozen=True, eq=False)
class Formula:
    """`operation` of `left` and `right`. Constants broadcast against the edge's tensor."""

    operation: str
    left: Formula | None = None
    right: Formula | Array | None = None

    def then(self, operation: str, operand: Formula | Array | None = None) -> Formula:
        if operand is None or isinstance(operand, Formula):
            return Formula(operation, self, operand)
        if operation in _NEUTRAL and (operand == _NEUTRAL[operation]).all():
            return self
        return Formula(operation, self, compact(operand))

    @property
    def operands(self) -> list[Formula]:
        return [x for x in (self.left, self.right) if isinstance(x, Formula)]

    def steps(self) -> tuple[Step, ...]:
        """A value is saved only if the next step is not its one reader, and slots are reused."""
        order = self._running_order()
        readers = Counter(operand for formula in order for operand in formula.operands)
        slots: dict[Formula, int] = {}
        steps: list[Step] = []
        for last, formula in itertools.pairwise(order):
            if readers[last] > (formula.left is last):
                slots[last] = min(set(range(len(slots) + 1)) - set(slots.values()))
                steps.append(("save", slots[last]))
            if formula.left is not None and formula.left is not last:
                steps.append(("load", slots[formula.left]))
            right = formula.right
            steps.append((formula.operation, slots[right] if isinstance(right, Formula) else right))
            readers.subtract(formula.operands)
            slots = {saved: slot for saved, slot in slots.items() if readers[saved]}
        return tuple(steps)

    def _running_order(self) -> list[Formula]:
        """From ARGUMENT to this formula, with left operands as late as they can be."""
        order, pending = {ARGUMENT: None}, [self]
        while pending:
            if missing := [x for x in pending[-1].operands if x not in order]:
                pending.append(missing[-1])
            else:
                order[pending.pop()] = None
        return list(order)


#: The value that the edge starts from.
ARGUMENT = Formula("argument")


def compact(constant: Array) -> Array:
    """The same constant, cut to length 1 on each axis along which it does not vary."""
    for axis in range(constant.ndim):
        if (constant == (first := constant.take([0], axis))).all():
            constant = first
    return constant


def from_expr(expr: Expr, channels: Array) -> Formula:
    """`expr` in float64, where `channels` says which of its channels each position takes."""

    def placed(constant: Array) -> Array:
        return exact.floats(constant)[channels]

    match expr:
        case Affine(inner, gain, offset):
            # The mask keeps an infinity in one part of a Concat out of the other parts.
            used = from_expr(inner, channels).then("mask", placed(gain != 0))
            return used.then("mul", placed(gain)).then("add", placed(offset))
        case Clamp(inner, lo, hi):
            return from_expr(inner, channels).then("max", placed(lo)).then("min", placed(hi))
        case Apply(inner, function):
            argument = from_expr(inner, channels)
            if function.name == "Sqrt":  # rounding may take an exact zero below zero
                argument = argument.then("max", exact.floats([[[0]]]))
            return argument.then(function.name)
        case Combine(kind, left, right):
            return from_expr(left, channels).then(kind, from_expr(right, channels))
    return ARGUMENT
