"""How an integer graph lines up with the QONNX model that it was compiled from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from vecq_hw.ir.types import Array, Tensor, bits_for

if TYPE_CHECKING:
    import onnx


#: Trunc rounds twice. Its first rounding goes by its output's name with this ending.
FIRST_ROUNDING = " (first rounding)"
#: What can be inexact, and its name.
Subject = tuple[Literal["Node", "Output"], str]


@dataclass(frozen=True)
class RoundingRule:
    """Round by `mode`, then clamp to [lo, hi]."""

    mode: str
    lo: int
    hi: int

    @property
    def bits(self) -> int:
        return bits_for(self.lo, self.hi)


@dataclass(frozen=True, eq=False)
class Probe:
    """Where the codes of one activation quantizer are in the integer graph."""

    #: The quantizer's node, and the weight layer that feeds it, if any.
    node: str
    layer: str | None
    #: The ONNX tensor that the quantizer writes.
    output: str
    tensor: Tensor
    #: Shaped like the ONNX tensor at batch 1: each value's flat position in `tensor`.
    index: Array
    batch_axis: int = 0
    #: Whether `tensor` is in the body of a Scan, and so has codes for every step.
    looped: bool = False

    def without_batch_axis(self, x: Array) -> Array:
        """(samples, [steps,] 1, ...) as users would index it."""
        axis = 1 + self.looped + self.batch_axis
        return x.squeeze(axis) if x.shape[axis : axis + 1] == (1,) else x


@dataclass(frozen=True, eq=False)
class WeightLayer:
    """A weight layer. `training` is what the file's metadata says about it, often nothing."""

    name: str
    output: Tensor
    #: The real value of integer weight 1, for each output channel.
    scale: Array
    training: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Source:
    file_name: str
    #: As compiler/reading/normalize.py leaves it.
    model: onnx.ModelProto
    probes: tuple[Probe, ...]
    layers: tuple[WeightLayer, ...]
    #: For each output, the weight layer that feeds it.
    output_layers: tuple[str | None, ...]
    #: The file as it was read, with any external data inlined.
    content: bytes = b""
    #: The text of the stated format, for each input that needed it.
    input_formats: Mapping[str, str] = field(default_factory=dict)
    #: The bounds of `Graph.inexact`: in steps for a quantizer, and in real units for an output.
    error_bounds: Mapping[Subject, float] = field(default_factory=dict)
