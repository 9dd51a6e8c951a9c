"""Runs the nodes of a file."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vecq_hw.errors import UnsupportedError
from vecq_hw.reference import formats, model, runtime
from vecq_hw.reference.model import FileGraph, FileNode
from vecq_hw.reference.moves import transposed
from vecq_hw.reference.operators import OPERATORS, NodeCall, movement
from vecq_hw.reference.operators.quantizers import QUANTIZERS
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.rounding import Rounding
from vecq_hw.reference.values import Real, Single, Stored, constant

#: Sees each activation quantizer, and may give the codes that the run goes on with.
Hook = Callable[[Rounding], Array | None]

#: By the contract, these are exact on constants of up to so many values. Others are in float32.
_EXACT_ON_CONSTANTS = ("Add", "Sub", "Mul", "Div", "Neg", "Abs", "Pow", "Sqrt", "Reciprocal")
_EXACT_CONSTANT_SIZE = 1 << 14
#: The inputs at which an operator takes weights.
_WEIGHT_INPUTS = {
    "Conv": slice(1, 2),
    "ConvTranspose": slice(1, 2),
    "Gemm": slice(2),
    "MatMul": slice(2),
    "Gather": slice(1),
    "Scan": slice(None),
}


class QuantizedWeights(NamedTuple):
    """What a weight quantizer gives. `scale` broadcasts against `values`."""

    layer: str
    node: str
    values: Array
    scale: Array


class Reference:
    """A QONNX file, ready to run.

    Args:
        content: The bytes of the file, with any external data inside.
        input_formats: The stated format of each input that has no quantizer, by its name.

    Example:
        >>> reference = Reference(Path("model.onnx").read_bytes())
        >>> y = reference.run({"input": x})["output"]
    """

    def __init__(self, content: bytes, input_formats: Mapping[str, str] | None = None) -> None:
        self.graph, self.opset = model.read(content)
        self.formats = dict(input_formats or {})
        #: The samples that the file takes in one run.
        self.batch = max((port.shape[0] for port in self.graph.inputs if port.shape), default=1)
        self._constants: dict[FileGraph, dict[str, Real]] = {}
        self._folded: dict[FileNode, list[Real]] = {}

    def run(
        self, inputs: Mapping[str, Array], *, float32: bool = False, hook: Hook | None = None
    ) -> dict[str, Array]:
        """The outputs for any number of samples, by name: in float64, unless all is `float32`.

        Raises:
            UnsupportedError: The reference cannot evaluate a node.
        """
        count = len(next(iter(inputs.values())))
        outputs = self.evaluate(inputs, float32=float32, hook=hook)
        arrays = {
            name: y.data if isinstance(y, Single) else y.floats for name, y in outputs.items()
        }
        return {name: self.by_sample(y, count) for name, y in arrays.items()}

    def evaluate(
        self, inputs: Mapping[str, Array], *, float32: bool = False, hook: Hook | None = None
    ) -> dict[str, Real]:
        """As `run`, but the outputs have their error bounds, and are still grouped in runs."""
        count = len(next(iter(inputs.values())))
        run = _Run(self, float32, hook or (lambda _: None))
        values: list[Real] = []
        with np.errstate(all="ignore"):
            for port in self.graph.inputs:
                # An input that the model does not read may be left out.
                given = inputs.get(port.name, np.broadcast_to(0, (count, *port.shape[1:])))
                data = given.astype(port.dtype if port.dtype.kind in "iu" else np.float32)
                x = Single(self.in_runs(data).reshape(-1, *port.shape), track=not float32)
                text = self.formats.get(port.name)
                values.append(formats.stated(port.name, x, text, run.decide) if text else x)
            return dict(zip(self.graph.outputs, run.graph(self.graph, values, {}), strict=True))

    def in_runs(self, x: Array) -> Array:
        """(samples, ...) as (runs, batch, ...). The last sample fills the last run."""
        if missing := -len(x) % self.batch:
            x = np.concatenate([x, x[-1:].repeat(missing, axis=0)])
        return x.reshape(-1, self.batch, *x.shape[1:])

    def by_sample(self, y: Array, count: int) -> Array:
        """An output's (runs, batch, ...) as (samples, ...). A batch of one may have no axis."""
        if y.shape[1:2] == (self.batch,):
            y = y.reshape(-1, *y.shape[2:])
        return y[:count]

    def weights(self) -> Iterator[QuantizedWeights]:
        """The quantized weights of every layer. The model must have run before."""
        writers = self.graph.writers
        known = self.constants(self.graph) | {
            name: value
            for node, values in self._folded.items()
            for name, value in zip(node.outputs, values, strict=False)
        }
        for layer in self.graph.nodes:
            for name in layer.inputs[_WEIGHT_INPUTS.get(layer.kind, slice(0))]:
                node = writers.get(name) if name in known else None
                while node and node.inputs and node.kind not in QUANTIZERS:
                    node = writers.get(node.inputs[0])
                if node and node.kind in QUANTIZERS and node in self._folded:
                    title = node.name if layer.kind == "Scan" else layer.name
                    values = Single.of(known[node.outputs[0]], track=False).data[0]
                    grid = known[node.outputs[0]].grid
                    by_axis = grid and node.kind == "DequantizeLinear"
                    scale = grid.scale if grid and by_axis else known[node.inputs[1]]
                    yield QuantizedWeights(title, node.name, values, scale.floats[0])

    def constants(self, graph: FileGraph) -> dict[str, Real]:
        if graph not in self._constants:
            self._constants[graph] = {name: constant(x) for name, x in graph.constants.items()}
        return self._constants[graph]


@dataclass(frozen=True)
class _Run:
    reference: Reference
    float32: bool
    hook: Hook
    turn: int | None = None

    def decide(self, rounding: Rounding) -> Array:
        rounding = rounding if self.turn is None else replace(rounding, turn=self.turn)
        codes = self.hook(rounding)
        return rounding.codes() if codes is None else codes.astype(rounding.dtype, copy=False)

    def graph(
        self, graph: FileGraph, inputs: Sequence[Real], outer: Mapping[str, Real]
    ) -> list[Real]:
        own = {port.name: x for port, x in zip(graph.inputs, inputs, strict=True)}
        values = ChainMap(own, self.reference.constants(graph), dict(outer))
        last_reader = {name: node for node in graph.nodes for name in node.reads}
        for node in graph.nodes:
            own.update(zip(node.outputs, self._node(node, values), strict=False))
            for name in node.reads:
                if last_reader[name] is node and name not in graph.outputs:
                    own.pop(name, None)
        return [values[name] for name in graph.outputs]

    def _node(self, node: FileNode, values: Mapping[str, Real]) -> list[Real]:
        folded = self.reference._folded
        if node in folded:
            return folded[node]

        def run_body(body: FileGraph, inputs: Sequence[Real], turn: int | None) -> list[Real]:
            outer = {name: values[name] for name in body.outer}
            return replace(self, turn=turn).graph(body, inputs, outer)

        try:
            inputs = [values[name] if name else None for name in node.inputs]
            call = NodeCall(node, inputs, self.reference.opset, self.float32, self.decide, run_body)
            results = _evaluate(call)
        except (ValueError, LookupError, TypeError, ArithmeticError) as error:
            cause = f"the reference cannot evaluate this {node.kind} ({error}), so it is unverified"
            raise UnsupportedError(
                node.name, cause, "use the operators of docs/compiler.md"
            ) from error
        if not any(y.varying for y in results):
            folded[node] = results
        return results


def _evaluate(call: NodeCall) -> list[Real]:
    node = call.node
    if node.proto.domain.endswith("channels_last") or node.kind == "MaxPoolNHWC":
        return [_channels_last(call)]
    varying = any(x.varying for x in call.operands)
    if node.kind in OPERATORS and (varying or _is_exact_on_constants(call)):
        result = OPERATORS[node.kind](call)
        return result if isinstance(result, list) else [result]
    if varying and not call.float32:
        raise ValueError("it has no exact form")
    return runtime.evaluate(call)


def _is_exact_on_constants(call: NodeCall) -> bool:
    kind, operands = call.node.kind, call.operands
    if kind in (*QUANTIZERS, "MultiThreshold", "DebugMarker") or (
        OPERATORS[kind].__module__ == movement.__name__ and kind != "Pad"
    ):
        return True
    whole = any(isinstance(x, Stored) and x.data.dtype.kind in "iub" for x in operands[:1])
    if kind not in _EXACT_ON_CONSTANTS or whole:
        return False
    sizes = [math.prod(np.broadcast_shapes(*(x.dims for x in operands)))]
    if kind in ("Mul", "Div") and any(x.grid for x in operands):  # a factor on quantized weights
        sizes += [math.prod(x.dims) for x in operands]
    return min(sizes) <= _EXACT_CONSTANT_SIZE


def _channels_last(call: NodeCall) -> Real:
    """qonnx's channels-last operators, whose weights have their channels last too."""
    kind, rank = call.node.kind.removesuffix("NHWC"), len(call[0].dims)
    inputs = list(call.inputs)
    first = [0, rank - 1, *range(1, rank - 1)]
    inputs[0] = transposed(call[0], first)
    if kind == "Conv":
        inputs[1] = call.once(1, lambda: transposed(call[1], first), "channels first")
    node = call.node if kind == call.node.kind else replace(call.node, kind=kind)
    y = OPERATORS[kind](replace(call, node=node, inputs=inputs))
    assert isinstance(y, Real)
    return transposed(y, [0, *range(2, rank), 1])
