"""The state of one lowering: the graph so far, and the ONNX node at hand."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx

from vecq_hw import ir
from vecq_hw.compiler.reading.loader import MAX_ELEMENTS
from vecq_hw.compiler.tensors.values import (
    Activation,
    Constant,
    Unquantized,
    UnquantizedInputError,
    Value,
)
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir.source import Probe, Subject, WeightLayer


class InputLayoutError(Exception):
    """The guessed layout of a model input would need a transpose."""

    def __init__(self, input_name: str) -> None:
        super().__init__(input_name)
        self.input_name = input_name


@dataclass
class Findings:
    """What lowering learns beside the graph. A Scan's body shares it with the outer graph."""

    probes: list[Probe] = field(default_factory=list)
    layers: list[WeightLayer] = field(default_factory=list)
    inexact: list[str] = field(default_factory=list)
    #: The bounds that `inexact` tells of. See `Source.error_bounds`.
    error_bounds: dict[Subject, float] = field(default_factory=dict)
    #: The probes of quantizers that were applied ahead of their place, by the quantizer's output.
    early: dict[str, list[Probe]] = field(default_factory=dict)

    def note_inexact(self, subject: Subject, bound: float, consequence: str) -> None:
        kind, name = subject
        self.inexact.append(f"{kind} {name!r} is not exact: {consequence}.")
        self.error_bounds[subject] = self.error_bounds.get(subject, 0) + bound


@dataclass
class Context:
    opset: int
    #: The batch size that the file's shapes are written for. Lowering works on one sample.
    batch: int
    metadata: Mapping[str, Any]
    values: dict[str, Value] = field(default_factory=dict)
    builder: ir.Builder = field(default_factory=ir.Builder)
    findings: Findings = field(default_factory=Findings)
    edges: list[ir.InputEdge] = field(default_factory=list)
    #: Tensors that are still laid out as a model input is, and that input's name.
    from_input: dict[ir.Tensor, str] = field(default_factory=dict)
    #: The inputs whose layout is a guess that may yet be changed.
    guessed: frozenset[str] = frozenset()
    #: Each activation's batch axis. Empty if the file is written for exactly one sample.
    batch_axes: dict[str, int] = field(default_factory=dict)
    #: See lookahead.py.
    ahead: Mapping[str, onnx.NodeProto] = field(default_factory=dict)
    bound_for_outputs: frozenset[str] = frozenset()
    node: onnx.NodeProto = field(default_factory=onnx.NodeProto)
    _emitted: dict[Hashable, ir.Tensor] = field(default_factory=dict)

    def refusal(self, cause: str, fix: str) -> UnsupportedError:
        return UnsupportedError(self.node.name, cause, fix)

    def attribute(self, name: str, default: Any = None) -> Any:
        for attribute in self.node.attribute:
            if attribute.name == name:
                value = onnx.helper.get_attribute_value(attribute)
                return value.decode() if isinstance(value, bytes) else value
        return default

    def has(self, i: int) -> bool:
        return i < len(self.node.input) and bool(self.node.input[i])

    def operand(self, i: int) -> Value:
        if not self.has(i):
            raise self.refusal(f"its input {i} is missing", "export the model again")
        return self.values[self.node.input[i]]

    def constant(self, i: int) -> Constant:
        if not isinstance(value := self.operand(i), Constant):
            raise self.refusal(
                f"input {i} of {self.node.op_type} is computed from the data, not constant",
                "make it a constant, and export the model in eval mode",
            )
        return value

    def activation(self, i: int = 0) -> Activation:
        return self.integer(self.operand(i))

    def integer(self, value: Value) -> Activation:
        if isinstance(value, Unquantized):
            raise UnquantizedInputError(value.edge.name)
        if not isinstance(value, Activation):
            raise self.refusal(
                f"{self.node.op_type} has a constant where it needs an activation",
                "fold the constant into a bias before the export",
            )
        return value

    def numbers(self, name: str, i: int, default: Any = None) -> Any:
        """A list that old opsets give as an attribute, and new ones as input `i`."""
        if self.has(i):
            return self.constant(i).value.ravel().tolist()
        return self.attribute(name, default)

    @property
    def batch_axis(self) -> int:
        """That of the first operand which has one."""
        return next((self.batch_axes[n] for n in self.node.input if n in self.batch_axes), 0)

    def across(self, shape: tuple[int, ...], axes: Any) -> list[int]:
        """Axes that an op works across, which must not take in the batch."""
        result = [range(len(shape))[axis] for axis in axes]
        tracked = any(name in self.batch_axes for name in self.node.input)
        # With an open batch size, a reshape that merges the batch leaves its place in doubt.
        if (
            tracked
            and self.batch_axis in result
            and (self.batch > 1 or shape[self.batch_axis] == 1)
        ):
            raise self.mixing()
        return result

    def mixing(self) -> UnsupportedError:
        return self.refusal("it mixes the samples of a batch", "leave the batch axis alone")

    def check_size(self, shape: Sequence[int]) -> tuple[int, ...]:
        if math.prod(shape) > MAX_ELEMENTS:
            cause = f"its result is past the limit of {MAX_ELEMENTS:,} values"
            raise self.refusal(cause, "use a smaller input, or work in tiles")
        return tuple(shape)

    def emit(self, op: ir.Op, *inputs: ir.Tensor) -> ir.Tensor:
        result = self.builder.add(self.node.name, op, *inputs)
        self.check_size(result.shape)
        if isinstance(op, ir.Pointwise) and inputs[0] in self.from_input:
            self.from_input[result] = self.from_input[inputs[0]]
        return result

    def emit_rows(self, op: ir.Pointwise, classes: ir.Array, x: ir.Tensor) -> ir.Tensor:
        """Channel c takes row `classes[c]` of `op`. All ops but Rescale can share a single row."""
        arrays = {name: v for name, v in vars(op).items() if isinstance(v, np.ndarray)}
        if any(len(v) > 1 for v in arrays.values()) or isinstance(op, ir.Rescale):
            rows: dict[str, Any] = {name: v[classes] for name, v in arrays.items()}
            op = replace(op, **rows)
        return self.emit(op, x)

    def emit_once(self, key: Hashable, op: ir.Op, x: ir.Tensor) -> ir.Tensor:
        if (x, key) not in self._emitted:
            self._emitted[x, key] = self.emit(op, x)
        return self._emitted[x, key]

    def reordering(self, x: ir.Tensor) -> None:
        """Called before a transpose is emitted, which another input layout might save."""
        if self.from_input.get(x) in self.guessed:
            raise InputLayoutError(self.from_input[x])

    def input(self, x: Unquantized, edge: ir.InputEdge, lo: int, hi: int) -> Activation:
        tensor = self.builder.input(x.layout, lo, hi)
        self.edges.append(edge)
        self.from_input[tensor] = edge.name
        return Activation.of_codes(tensor, x.index)


Handler = Callable[[Context], Value | list[Value]]
