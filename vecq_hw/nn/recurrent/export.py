"""Exports a loop over time as one ONNX Scan.

Neither of torch's exporters can write a node with a body, so the loop is traced as a placeholder,
and a step appended to Brevitas's exporter replaces it. The body holds standard operators only and
reads no outer tensor, because the qonnx executor hands the node to ONNX Runtime on its own.

The rounding of a first state is a placeholder too, as only the whole graph shows if it is constant.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from vecq_hw.nn.fixed_point import FixedPoint
from vecq_hw.nn.recurrent.equations import EQUATIONS, Formats, grids
from vecq_hw.quant._brevitas import QONNXManager

_DOMAIN = "vecq_hw.recurrent"
_QUANT_DOMAIN = "qonnx.custom_op.general"

_Settings = dict[str, Any]


class ScanPlaceholder(nn.Module):
    """Stands for the last states, and h at every step along `axis` of `x`."""

    def __init__(self, mode: str, bits: int | None, axis: int, reverse: bool) -> None:
        super().__init__()
        self.settings = {"mode": mode, "bits": bits or 0, "axis": axis, "reverse": int(reverse)}

    def forward(
        self, states: Sequence[Tensor], parameters: Sequence[Tensor], x: Tensor
    ) -> tuple[Tensor, ...]:
        width = int(parameters[0].shape[0])
        shapes = [*(state.shape for state in states), (*x.shape[:2], width)]
        settings = {**self.settings, "width": width}
        return _placeholder("Recurrence", (*states, *parameters, x), shapes, settings)


def rounding_placeholder(state: Tensor, grid: FixedPoint, always: bool) -> Tensor:
    """Stands for `state` on a signed `grid`. Unless `always`, it is left out if it is on it."""
    settings = {"scale": grid.scale, "bits": grid.bits, "always": int(always)}
    return _placeholder("Rounding", (state,), [state.shape], settings)[0]


def _placeholder(
    operator: str, inputs: Sequence[Tensor], shapes: Sequence[Sequence[int]], settings: _Settings
) -> tuple[Tensor, ...]:
    name = f"{_DOMAIN}::{operator}"
    if torch.jit.is_tracing():
        sizes = [[int(size) for size in shape] for shape in shapes]
        outputs = _Traced.apply((name, sizes, settings), *inputs)
        return outputs if isinstance(outputs, tuple) else (outputs,)
    dtypes = [inputs[-1].dtype] * len(shapes)
    return tuple(
        torch.onnx.ops.symbolic_multi_out(
            name, inputs, settings, dtypes=dtypes, shapes=shapes, version=1
        )
    )


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, node: tuple[str, list[list[int]], _Settings], *inputs: Tensor) -> Any:
        outputs = tuple(inputs[-1].new_zeros(shape) for shape in node[1])
        return outputs if len(outputs) > 1 else outputs[0]

    @staticmethod
    def symbolic(graph: Any, node: tuple[str, list[list[int]], _Settings], *inputs: Any) -> Any:
        name, shapes, settings = node
        attributes = {f"{key}_{type(value).__name__[0]}": value for key, value in settings.items()}
        outputs = graph.op(name, *inputs, outputs=len(shapes), **attributes)
        for y, shape in zip(outputs if len(shapes) > 1 else [outputs], shapes, strict=True):
            y.setType(inputs[-1].type().with_sizes(shape))
        return outputs


class _Writer:
    """Collects nodes and constants, under names that start with `prefix`."""

    def __init__(self, prefix: str, width: int = 0) -> None:
        self.prefix, self.width = prefix, width
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, value: object, dtype: type = np.float32) -> _Value:
        name = f"{self.prefix}.constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.array(value, dtype), name))
        return _Value(self, name)

    def node(
        self, operator: str, inputs: Sequence[_Value], count: int, **attributes: Any
    ) -> list[_Value]:
        name = f"{self.prefix}.{operator}{len(self.nodes)}"
        outputs = [f"{name}.{i}" for i in range(count)]
        self.nodes.append(
            helper.make_node(operator, [x.name for x in inputs], outputs, name, **attributes)
        )
        return [_Value(self, output) for output in outputs]

    def rounded(self, x: _Value, grid: FixedPoint | None) -> _Value:
        if grid is None:
            return x
        scale, low, high = map(self.constant, grid)
        return x.apply("Div", scale).apply("Round").apply("Clip", low, high) * scale


@dataclass(frozen=True)
class _Value:
    """An ONNX tensor, with as much of a torch tensor's interface as the equations use."""

    writer: _Writer
    name: str

    def apply(self, operator: str, *others: _Value, **attributes: Any) -> _Value:
        return self.writer.node(operator, [self, *others], 1, **attributes)[0]

    __add__ = functools.partialmethod(apply, "Add")
    __sub__ = functools.partialmethod(apply, "Sub")
    __mul__ = functools.partialmethod(apply, "Mul")
    sigmoid = functools.partialmethod(apply, "Sigmoid")
    tanh = functools.partialmethod(apply, "Tanh")
    relu = functools.partialmethod(apply, "Relu")

    def chunk(self, count: int, axis: int) -> list[_Value]:
        sizes = self.writer.constant([self.writer.width] * count, np.int64)
        return self.writer.node("Split", [self, sizes], count, axis=axis)


def _step(node: onnx.NodeProto, settings: _Settings) -> onnx.GraphProto:
    equations, bits = EQUATIONS[settings["mode"].decode()], settings["bits"]
    body = _Writer(node.output[0], settings["width"])
    formats = grids(bits) if bits else (None,) * len(Formats._fields)
    q: Any = Formats(*(functools.partial(body.rounded, grid=grid) for grid in formats))
    *carried, x = (_Value(body, f"{body.prefix}.input{i}") for i in range(len(node.input)))
    count = len(equations.states)
    states, parameters = carried[:count], carried[count:]
    fed_back = sum(parameters[1:], start=states[0].apply("MatMul", parameters[0]))
    after = equations.step(q, x, q.product(fed_back), *states)
    outputs = [*after, *(y.apply("Identity") for y in (*parameters, after[0]))]
    taken, given = (
        [helper.make_tensor_value_info(y.name, onnx.TensorProto.FLOAT, None) for y in values]
        for values in ([*carried, x], outputs)
    )
    return helper.make_graph(body.nodes, "step", taken, given, initializer=body.constants)


def _scan(node: onnx.NodeProto) -> onnx.NodeProto:
    """The weights and any bias go in as further states, which every step hands on unchanged."""
    settings = _settings(node)
    *states, steps = node.output
    unchanged = [f"{steps}.unchanged{i}" for i in range(len(node.input) - len(node.output))]
    return helper.make_node(
        "Scan",
        node.input,
        [*states, *unchanged, steps],
        node.name,
        body=_step(node, settings),
        num_scan_inputs=1,
        scan_input_axes=[settings["axis"]],
        scan_output_axes=[settings["axis"]],
        scan_input_directions=[settings["reverse"]],
        scan_output_directions=[settings["reverse"]],
    )


def _settings(node: onnx.NodeProto) -> _Settings:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def _rounding(node: onnx.NodeProto, is_constant: bool, is_rounded: bool) -> _Writer:
    """A quantizer, or for a constant plain operators, which readers will not take for weights."""
    settings, writer = _settings(node), _Writer(node.output[0])
    x, half = _Value(writer, node.input[0]), 1 << (settings["bits"] - 1)
    if is_rounded and not settings["always"]:
        x.apply("Identity")
    elif is_constant:
        writer.rounded(x, FixedPoint(settings["scale"], -half, half - 1))
    else:
        grid = map(writer.constant, (settings["scale"], 0, settings["bits"]))
        x.apply("Quant", *grid, domain=_QUANT_DOMAIN, narrow=0, signed=1, rounding_mode="ROUND")
    writer.nodes[-1].output[0] = node.output[0]
    return writer


def _replace_placeholders(model: onnx.ModelProto) -> onnx.ModelProto:
    graph = model.graph
    opsets = [entry for entry in model.opset_import if entry.domain == _DOMAIN]
    if not opsets:
        return model
    varying = {x.name for x in graph.input} - {x.name for x in graph.initializer}
    rounded: set[str] = set()
    written = onnx.GraphProto()
    for node in graph.node:
        if node.op_type not in ("Shape", "Size") and not varying.isdisjoint(node.input):
            varying.update(node.output)
        if node.op_type in ("Identity", "Label") and node.input[0] in rounded:
            rounded.update(node.output)
        if node.domain != _DOMAIN:
            written.node.append(node)
        elif node.op_type == "Recurrence":
            written.node.append(_scan(node))
        else:
            writer = _rounding(node, node.input[0] not in varying, node.input[0] in rounded)
            written.node.extend(writer.nodes)
            graph.initializer.extend(writer.constants)
            rounded.update(node.output if _settings(node)["always"] else ())
    del graph.node[:]
    graph.node.extend(written.node)
    for opset in opsets:
        model.opset_import.remove(opset)
    return model


QONNXManager.model_transforms = [*QONNXManager.model_transforms, _replace_placeholders]
