"""ONNX Runtime's fused integer operators, as the operators and quantizers that define them."""

from __future__ import annotations

from typing import Any

import onnx
from onnx import helper

#: For each: the float operator; where each operand's codes stand, with the axis of its scales;
#: where the bias stands; and where the result's scale does. Scale and zero point follow codes.
_FORMS: dict[str, tuple[str, dict[int, int], int | None, int]] = {
    "QLinearConv": ("Conv", {0: 1, 3: 0}, 8, 6),
    "QLinearMatMul": ("MatMul", {0: -2, 3: -1}, None, 6),
    "QGemm": ("Gemm", {0: 0, 3: 1}, 6, 7),
    "QLinearAdd": ("Add", {0: 1, 3: 1}, None, 6),
    "QLinearMul": ("Mul", {0: 1, 3: 1}, None, 6),
    "QLinearWhere": ("Where", {1: 1, 4: 1}, None, 7),
    "QLinearConcat": ("Concat", {}, None, 0),
}
_UNARY = "Sigmoid LeakyRelu Softmax AveragePool GlobalAveragePool ReduceMean"
_FORMS |= {f"QLinear{kind}": (kind, {0: 1}, None, 3) for kind in _UNARY.split()}
_PLAIN_SUMS = {"ConvInteger": ("Conv", (1, 0)), "MatMulInteger": ("MatMul", (-2, -1))}


def spelled_out(node: onnx.NodeProto) -> list[onnx.NodeProto]:
    """The nodes that `node` stands for, which is itself unless it is such an operator."""
    if node.op_type not in _FORMS | _PLAIN_SUMS:
        return [node]
    given = [*node.input, *[""] * 9]
    nodes: list[onnx.NodeProto] = []
    settings = {a.name: helper.get_attribute_value(a) for a in node.attribute}

    def step(kind: str, *inputs: str, **attributes: Any) -> str:
        result = f"{kind} {len(nodes)} within {node.output[0]}"
        name = node.name or f"{node.op_type} {node.output[0]}"
        nodes.append(helper.make_node(kind, inputs, [result], name, **attributes))
        return result

    if node.op_type in _PLAIN_SUMS:
        kind, axes = _PLAIN_SUMS[node.op_type]
        one = step("Constant", value_float=1.0)
        pair = (step("DequantizeLinear", given[i], one, given[i + 2], axis=axes[i]) for i in (0, 1))
        step(kind, *pair, **settings)
    else:
        kind, places, bias, result = _FORMS[node.op_type]
        if kind == "Concat":
            places = dict.fromkeys(range(2, len(node.input), 3), 1)
        if kind == "Gemm":
            places = places | {3: 1 - settings.get("transB", 0)}
            settings["beta"] = settings.get("alpha", 1.0)
        operands = given[:1] if kind == "Where" else []
        operands += [step("DequantizeLinear", *given[i : i + 3], axis=a) for i, a in places.items()]
        if bias and given[bias]:
            unit = step("Mul", given[1], given[4])
            operands.append(step("DequantizeLinear", given[bias], unit, axis=-1))
        y = step(kind, *operands, **settings)
        if given[result]:
            step("QuantizeLinear", y, *given[result : result + 2])
    nodes[-1].output[0] = node.output[0]
    return nodes
