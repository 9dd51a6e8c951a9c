"""What an operator is given, and the table of operators."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from vecq_hw.reference.model import FileGraph, FileNode
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.rounding import Rounding
from vecq_hw.reference.values import Real, Stored, constant

T = TypeVar("T")


@dataclass(frozen=True)
class NodeCall:
    """One evaluation of a node. `call[i]` is its input `i`."""

    node: FileNode
    inputs: Sequence[Real | None]
    opset: int
    #: Whether all arithmetic is to be in float32, and not only that on a model input.
    float32: bool
    #: Gives the codes to go on with at an activation's quantizer.
    decide: Callable[[Rounding], Array]
    #: Runs a loop's body on its inputs, in the given turn.
    run_body: Callable[[FileGraph, Sequence[Real], int | None], list[Real]]

    def __getitem__(self, i: int) -> Real:
        if (x := self.optional(i)) is None:
            raise ValueError(f"its input {i} is missing")
        return x

    @property
    def operands(self) -> list[Real]:
        return [x for x in self.inputs if x is not None]

    def optional(self, i: int) -> Real | None:
        return self.inputs[i] if i < len(self.inputs) else None

    def get(self, name: str, default: Any = None) -> Any:
        return self.node.attributes.get(name, default)

    def number(self, name: str, default: float) -> Real:
        """A float attribute. Its default is a float32 too."""
        return constant(np.float32(self.get(name, default)))

    def listed(self, name: str, i: int, default: Any = None) -> Any:
        """What old opsets give as the attribute `name`, and new ones as the constant input `i`."""
        x = self.optional(i)
        return self.get(name, default) if x is None else array_of(x).ravel().tolist()

    def axis(self, axis: int, i: int = 0) -> int:
        """An ONNX axis of input `i`, counted as in its `shape`."""
        return range(1, len(self[i].shape))[axis]

    def once(self, i: int, compute: Callable[[], T], *key: Hashable) -> T:
        """Work on input `i` that need not be repeated while that is a constant."""
        x = self[i]
        return compute() if x.varying else x.remembered((self.node, *key), compute)


Operator = Callable[[NodeCall], Real | list[Real]]
OPERATORS: dict[str, Operator] = {}


def operator(*kinds: str) -> Callable[[Operator], Operator]:
    def register(function: Operator) -> Operator:
        OPERATORS.update(dict.fromkeys(kinds, function))
        return function

    return register


def array_of(x: Real) -> Array:
    """A constant, as a float32 run holds it."""
    if x.varying:
        raise ValueError("an input that has to be constant depends on the data")
    held = isinstance(x, Stored) and x.data.dtype != object
    return np.asarray(
        (x.data if isinstance(x, Stored) and held else x.floats.astype(np.float32))[0]
    )
