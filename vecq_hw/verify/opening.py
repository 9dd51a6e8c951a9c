"""Rewrites a model in standard operators alone, with its quantizers opened up.

Each quantizer shows the value that it rounds, and can be made to pass on given codes in place of
its own. All arithmetic comes from the file's nodes, and none from the integer graph.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vecq_hw.compiler.reading import normalize
from vecq_hw.ir import Array
from vecq_hw.ir.edges import SIGN
from vecq_hw.ir.source import FIRST_ROUNDING, Rounding, Source

FORCE = "vecq_hw/force"
#: Round needs this version of the standard operators.
_OLDEST_OPSET = 11


def given_name(name: str) -> str:
    return f"vecq_hw/given/{name}"


def shown_name(name: str) -> str:
    return f"vecq_hw/shown/{name}"


def opened(source: Source) -> onnx.ModelProto:
    opset = normalize.opset(source.model)
    graph = _Opener(source, opset, itertools.count()).graph(source.model.graph)
    for output in graph.output:  # declared shapes are often stale
        output.ClearField("type")
    graph.input.append(helper.make_tensor_value_info(FORCE, TensorProto.BOOL, []))
    graph.input.extend(_float(given_name(probe.output)) for probe in source.probes)
    graph.output.extend(_float(shown_name(probe.output)) for probe in source.probes)
    imports = [helper.make_opsetid("", max(opset, _OLDEST_OPSET))]
    return helper.make_model(graph, opset_imports=imports, ir_version=10)


def _float(name: str, shape: list[int] | None = None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


def _attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {a.name: helper.get_attribute_value(a) for a in node.attribute}


class _Opener:
    """Copies a graph in standard operators alone."""

    def __init__(self, source: Source, opset: int, counter: itertools.count[int]) -> None:
        self.source, self.opset, self.counter = source, opset, counter
        self.probed = {probe.output: probe for probe in source.probes}
        self.nodes: list[onnx.NodeProto] = []
        self.opened: list[str] = []
        self.dtype: Any = np.float32

    def graph(self, graph: onnx.GraphProto) -> onnx.GraphProto:
        for node in graph.node:
            if node.op_type in normalize.QUANTIZERS:
                self._quantizer(node)
            elif spelled := self.source.spelled_out.get(node.output[0]):
                moves = node.op_type == "MoveChannels"
                given = {} if moves else _attributes(node)
                kind = "Transpose" if moves else node.op_type
                self._name(self._op(kind, *node.input, **given | dict(spelled)), node.output[0])
            elif node.op_type == "Scan":
                self._scan(node)
            else:
                self._standard(node)
        inputs = normalize.model_inputs(graph)
        return helper.make_graph(self.nodes, "opened", inputs, graph.output, graph.initializer)

    def _op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        names = [
            x if isinstance(x, str) else self._constant(np.array(x, self.dtype)) for x in inputs
        ]
        result = f"vecq_hw/{next(self.counter)}"
        self.nodes.append(helper.make_node(kind, names, [result], **attributes))
        return result

    def _constant(self, value: Array) -> str:
        return self._op("Constant", value=numpy_helper.from_array(value))

    def _name(self, value: str, name: str) -> None:
        self.nodes.append(helper.make_node("Identity", [value], [name]))

    def _cast(self, name: str) -> str:
        return self._op("Cast", name, to=helper.np_dtype_to_tensor_dtype(np.dtype(self.dtype)))

    def _standard(self, node: onnx.NodeProto) -> None:
        """Old operators take as attributes what opset 11 takes as inputs."""
        kind, inputs = node.op_type, list(node.input)
        given = _attributes(node)
        if self.opset >= _OLDEST_OPSET or kind not in (
            "Clip",
            "Pad",
            "Slice",
            "Upsample",
            "Resize",
        ):
            kept = [a for a in node.attribute if a.name not in ("spatial", "is_test")]
            self.nodes.append(
                onnx.NodeProto(op_type=kind, input=inputs, output=node.output, attribute=kept)
            )
            return
        if kind == "Clip":
            result = self._op(kind, inputs[0], given.get("min", -np.inf), given.get("max", np.inf))
        elif kind == "Pad":
            pads, mode = self._constant(np.array(given["pads"])), given.get("mode", "constant")
            result = self._op(kind, inputs[0], pads, given.get("value", 0), mode=mode)
        elif kind == "Slice":
            lists = (given[name] for name in ("starts", "ends", "axes") if name in given)
            result = self._op(kind, *inputs, *(self._constant(np.array(v)) for v in lists))
        else:
            result = self._op(
                "Resize",
                *(inputs[0], [], inputs[1] if len(inputs) > 1 else given["scales"]),
                mode=given.get("mode", b"nearest").replace(b"bilinear", b"linear"),
                coordinate_transformation_mode="asymmetric",
                nearest_mode="floor",
            )
        self._name(result, node.output[0])

    def _scan(self, node: onnx.NodeProto) -> None:
        """The codes of each step enter as more scan inputs, and leave as more scan outputs."""
        given = _attributes(node)
        inner = _Opener(self.source, self.opset, self.counter)
        body = given["body"] = inner.graph(given["body"])
        for name in inner.opened:
            count, *rest = self.probed[name].index.shape
            shape = [count * self.source.batch, *rest]
            body.input.append(_float(given_name(name) + "/step", shape))
            body.output.append(_float(shown_name(name) + "/step", shape))
        given["num_scan_inputs"] += len(inner.opened)
        for name in given:
            if name.startswith(("scan_input_", "scan_output_")):
                given[name] = [*given[name], *[0] * len(inner.opened)]
        results = [name or f"vecq_hw/{next(self.counter)}" for name in node.output]
        inputs, outputs = (
            [*node.input, *map(given_name, inner.opened)],
            [*results, *map(shown_name, inner.opened)],
        )
        self.nodes.append(helper.make_node("Scan", inputs, outputs, **given))

    def _quantizer(self, node: onnx.NodeProto) -> None:
        name, op = node.output[0], self._op
        # Both runs get the same weights too: those of exact arithmetic.
        self.dtype = np.float32 if name in self.probed else np.float64
        x, scale, *rest = map(self._cast, node.input)
        if node.op_type == "RoundClip":
            result = self._codes(x, name)
        elif node.op_type == "BipolarQuant":
            result = op("Mul", self._codes(x, name), scale)
        else:
            zero = rest[0]
            x = op("Add", op("Div", x, scale), zero)
            if node.op_type == "Trunc":
                x = self._codes(x, name + FIRST_ROUNDING)
                if len(rest) == 3:
                    divisor = op("Pow", 2, op("Sub", rest[1], rest[2]))
                else:
                    octaves = op("Div", op("Log", op("Div", rest[2], scale)), np.log(2))
                    divisor = op("Pow", 2, op("Round", octaves))
                    scale, zero = rest[2], op("Div", zero, divisor)
                x = op("Div", x, divisor)
            result = op("Mul", op("Sub", self._codes(x, name), zero), scale)
        self.dtype = np.float32
        self._name(self._cast(result), name)

    def _codes(self, x: str, name: str) -> str:
        rounding = self.source.roundings[name]
        codes = self._rounded(x, rounding)
        if name in self.probed:
            ending = "/step" if self.probed[name].looped else ""
            self.opened.append(name)
            self._name(x, shown_name(name) + ending)
            codes = self._op("Where", FORCE, given_name(name) + ending, codes)
        return self._op("Sub", self._op("Mul", codes, 2), 1) if rounding.mode == SIGN else codes

    def _rounded(self, x: str, rounding: Rounding) -> str:
        op, mode = self._op, rounding.mode
        if mode == SIGN:
            return self._cast(op("Not", op("Less", x, 0)))
        if self.dtype is np.float32:
            x = op("Clip", x, rounding.lo, rounding.hi)
        else:
            x = op("Min", op("Max", x, rounding.lo), rounding.hi)
        if mode in ("ROUND", "CEIL", "FLOOR"):
            return op(mode.title(), x)
        kind, nudge = {
            "UP": ("Ceil", 0),
            "DOWN": ("Floor", 0),
            "HALF_UP": ("Floor", 0.5),
            "HALF_DOWN": ("Ceil", -0.5),
        }[mode]
        return op("Mul", op("Sign", x), op(kind, op("Add", op("Abs", x), nudge)))
