"""Numbers that remember which tensor's size they came from, also through arithmetic."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

from torch import fx


class TracedNumber:
    node: fx.Node

    def _apply(self, other: Any, function: Callable[..., Any], reflected: bool) -> Any:
        if not isinstance(other, int | float):
            return NotImplemented
        pair = (other, self) if reflected else (self, other)
        operands = tuple(x.node if isinstance(x, TracedNumber) else x for x in pair)
        value = function(*map(plain_number, pair))
        return traced(value, self.node.graph.call_function(function, operands))


class TracedInt(TracedNumber, int):
    pass


class TracedFloat(TracedNumber, float):
    pass


def traced(value: Any, node: fx.Node) -> Any:
    if not isinstance(value, int | float):
        return value
    number = TracedInt(value) if isinstance(value, int) else TracedFloat(value)
    number.node = node
    return number


def plain_number(x: Any) -> Any:
    return int(x) if isinstance(x, int) else float(x)


for _name in ("add", "sub", "mul", "floordiv", "mod", "truediv", "pow"):
    for _prefix in ("", "r"):
        _method = functools.partialmethod(
            TracedNumber._apply, function=getattr(operator, _name), reflected=bool(_prefix)
        )
        setattr(TracedNumber, f"__{_prefix}{_name}__", _method)
