"""The float edges of an integer graph: from the model's inputs, and to its outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from vecq_hw.ir.types import Array

#: One float operation on each value. The operand is a constant that broadcasts against (height,
#: width, channels), the number of a slot, or None. docs/integer-graph.md lists the operations.
Step = tuple[str, Array | int | None]

#: QONNX's rounding modes; ROUND takes ties to even, UP and HALF_UP go away from zero.
ROUNDING_MODES = ("ROUND", "CEIL", "FLOOR", "UP", "DOWN", "HALF_UP", "HALF_DOWN")
#: 1 for a value of zero or more, else 0.
SIGN = "SIGN"
#: The value must be an integer within the tensor's range already, as a token is.
EXACT = "EXACT"
#: An output's last function. LpNormalization divides by the Euclidean length, unless that is zero.
Function = Literal["Relu", "Sigmoid", "Tanh", "Softmax", "LogSoftmax", "LpNormalization"]


@dataclass(frozen=True, eq=False)
class Edge:
    """A tensor of the ONNX model, with `shape` lacking the batch axis.

    Its flat values are those of the integer tensor in the order (channels, height, width) if
    `channels_first`, else (height, width, channels).
    """

    name: str
    shape: tuple[int, ...]
    channels_first: bool = False


@dataclass(frozen=True, eq=False)
class InputEdge(Edge):
    """Apply `steps` in float32, round by `rounding`, and clamp to the integer tensor's range.

    Two edges have the same name where one model input feeds two quantizers.
    """

    steps: tuple[Step, ...] = ()
    rounding: str = EXACT

    @property
    def has_functions(self) -> bool:
        return _has_functions(self.steps)


@dataclass(frozen=True, eq=False)
class OutputEdge(Edge):
    """`code * scale[c] + bias[c]` in float64, then `steps` and `function`, stored as float32.

    The last three functions run over `axes` of `shape`. If only parts of a Concat have one, it runs
    over each row of each matrix in `sets`, which hold flat positions. `final_steps` are the
    quantizers after one, with scalar constants. A model's integer output is stored as its `dtype`.
    """

    scale: Array | float = 1.0
    bias: Array | float = 0.0
    function: Function | None = None
    axes: tuple[int, ...] = ()
    steps: tuple[Step, ...] = ()
    sets: tuple[Array, ...] = ()
    final_steps: tuple[Step, ...] = ()
    dtype: str = "float32"

    @property
    def has_functions(self) -> bool:
        return _has_functions(self.steps + self.final_steps)


def _has_functions(steps: tuple[Step, ...]) -> bool:
    """Whether `steps` do more than add, multiply, divide and clip with constants."""
    return any(
        name in ("pow", "mask") or operand is None or isinstance(operand, int)
        for name, operand in steps
    )
