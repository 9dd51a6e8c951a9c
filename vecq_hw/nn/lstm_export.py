"""Exports an LSTM's loop over time as one ONNX Scan.

Neither of torch's exporters can write a node with a body, so the loop is traced as a placeholder,
and a step appended to Brevitas's exporter replaces it. The body holds standard operators only and
reads no outer tensor, because the qonnx executor hands the node to ONNX Runtime on its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from vecq_hw.nn.lstm_formats import CellFormats, FixedPoint
from vecq_hw.quant._brevitas import QONNXManager

_DOMAIN = "vecq_hw.lstm"
_PLACEHOLDER = f"{_DOMAIN}::Recurrence"


class ScanPlaceholder(nn.Module):
    """Stands for the last h, the last c, and h at every step along `axis` of `x`."""

    def __init__(self, width: int, bits: int | None, axis: int, reverse: bool) -> None:
        super().__init__()
        self.settings = {"width": width, "bits": bits or 0, "axis": axis, "reverse": int(reverse)}

    def forward(self, h: Tensor, c: Tensor, weights: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        if torch.jit.is_tracing():
            return _Traced.apply(h, c, weights, x, self.settings)
        outputs = torch.onnx.ops.symbolic_multi_out(
            _PLACEHOLDER,
            (h, c, weights, x),
            dict(self.settings),
            dtypes=[x.dtype] * 3,
            shapes=[h.shape, c.shape, (*x.shape[:2], h.shape[1])],
            version=1,
        )
        return tuple(outputs)


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, h: Tensor, c: Tensor, weights: Tensor, x: Tensor, settings: dict[str, int]
    ) -> tuple[Tensor, ...]:
        return h.clone(), c.clone(), x[..., : settings["width"]].clone()

    @staticmethod
    def symbolic(graph: Any, h: Any, c: Any, weights: Any, x: Any, settings: dict[str, int]) -> Any:
        attributes = {f"{name}_i": value for name, value in settings.items()}
        outputs = graph.op(_PLACEHOLDER, h, c, weights, x, outputs=3, **attributes)
        steps = [*(x.type().varyingSizes() or [None, None])[:2], settings["width"]]
        types = h.type(), c.type(), x.type().with_sizes(steps)
        return tuple(y.setType(kind) for y, kind in zip(outputs, types, strict=True))


class _Body:
    """Collects the nodes of one time step, under names that start with `prefix`."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, value: object, dtype: type = np.float32) -> str:
        name = f"{self.prefix}.constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.array(value, dtype), name))
        return name

    def apply(self, operator: str, *inputs: str) -> str:
        name = f"{self.prefix}.{operator}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name))
        return name

    def gates(self, x: str, width: int) -> list[str]:
        names = [f"{self.prefix}.gate_{letter}" for letter in "ifgo"]
        sizes = self.constant([width] * 4, np.int64)
        self.nodes.append(helper.make_node("Split", [x, sizes], names, f"{x}.Split", axis=1))
        return names

    def quantize(self, x: str, grid: FixedPoint | None) -> str:
        if grid is None:
            return x
        scale, low, high = map(self.constant, grid)
        codes = self.apply("Clip", self.apply("Round", self.apply("Div", x, scale)), low, high)
        return self.apply("Mul", codes, scale)


def _step(prefix: str, width: int, bits: int) -> onnx.GraphProto:
    product, gate, hidden, cell = CellFormats.of(bits) if bits else (None,) * 4
    body = _Body(prefix)
    apply, quantize = body.apply, body.quantize
    inputs = h, c, weights, x = [f"{prefix}.{name}" for name in ("h", "c", "weights", "x")]
    i, f, g, o = body.gates(apply("Add", x, quantize(apply("MatMul", h, weights), product)), width)
    i, f, o = (quantize(apply("Sigmoid", z), gate) for z in (i, f, o))
    g = quantize(apply("Tanh", g), hidden)
    c = quantize(apply("Add", apply("Mul", f, c), apply("Mul", i, g)), cell)
    h = quantize(apply("Mul", o, quantize(apply("Tanh", c), hidden)), hidden)
    outputs = [h, c, apply("Identity", weights), apply("Identity", h)]
    taken, given = (
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in names]
        for names in (inputs, outputs)
    )
    return helper.make_graph(body.nodes, "lstm_step", taken, given, initializer=body.constants)


def _scan(node: onnx.NodeProto) -> onnx.NodeProto:
    """The weights go in as a third state, which every step hands on unchanged."""
    settings = {attribute.name: attribute.i for attribute in node.attribute}
    h, c, steps = node.output
    return helper.make_node(
        "Scan",
        node.input,
        [h, c, f"{h}.same_weights", steps],
        node.name,
        body=_step(h, settings["width"], settings["bits"]),
        num_scan_inputs=1,
        scan_input_axes=[settings["axis"]],
        scan_output_axes=[settings["axis"]],
        scan_input_directions=[settings["reverse"]],
        scan_output_directions=[settings["reverse"]],
    )


def _write_scans(model: onnx.ModelProto) -> onnx.ModelProto:
    for node in model.graph.node:
        if node.domain == _DOMAIN:
            node.CopyFrom(_scan(node))
    for opset in [entry for entry in model.opset_import if entry.domain == _DOMAIN]:
        model.opset_import.remove(opset)
    return model


QONNXManager.model_transforms = [*QONNXManager.model_transforms, _write_scans]
