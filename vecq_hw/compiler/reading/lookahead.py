"""Finds the quantizer or the output that a tensor is bound for.

Moving, padding and taking maxima commute with a quantizer, and quantizing twice changes nothing.
So a node of those kinds that lacks integers can apply the later quantizer to its operand.
"""

from __future__ import annotations

from collections import defaultdict

import onnx

from vecq_hw.compiler.reading.normalize import reads

#: The operators that keep every value, and need no integers to do so.
REARRANGING = frozenset(
    ("Identity", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Shape", "Concat")
)
QDQ = frozenset(("QuantizeLinear", "DequantizeLinear"))
_COMMUTING = REARRANGING | {
    *("Dropout", "MoveChannels", "Slice", "DepthToSpace", "SpaceToDepth", "Pad", "Relu", "Clip"),
    *("MaxPool", "GlobalMaxPool", "ReduceMax"),
}


def bound_for_outputs(graph: onnx.GraphProto) -> frozenset[str]:
    """The tensors that are only rearranged on their way to the model's outputs.

    The result of a QDQ node may pass more such nodes, but must not join another tensor.
    """
    quantized = {node.output[0] for node in graph.node if node.op_type in QDQ}
    last_quantized = _only_through(graph, (REARRANGING - {"Concat"}) | QDQ) & quantized
    return (_only_through(graph, REARRANGING) - quantized) | last_quantized


def _only_through(graph: onnx.GraphProto, kinds: frozenset[str]) -> frozenset[str]:
    computed_with: set[str] = set()
    for node in reversed(graph.node):
        if node.op_type not in kinds or (
            node.op_type != "Shape" and node.output[0] in computed_with
        ):
            computed_with.update(reads(node))
    return frozenset(node.output[0] for node in graph.node) - computed_with


def quantizers_ahead(graph: onnx.GraphProto) -> dict[str, onnx.NodeProto]:
    """For each tensor that reaches nothing but one quantizer, through such nodes: that one."""
    readers: dict[str, list[onnx.NodeProto]] = defaultdict(list)
    for node in graph.node:
        for name in set(reads(node)) if node.op_type != "Shape" else ():
            readers[name].append(node)
    for output in graph.output:
        readers[output.name].append(onnx.NodeProto())
    found = {}
    for name in (node.output[0] for node in reversed(graph.node)):
        match readers[name]:
            case [node] if node.op_type in ("Quant", "BipolarQuant", "QuantizeLinear"):
                found[name] = node
            case [node] if _commutes(node, name) and node.output[0] in found:
                found[name] = found[node.output[0]]
    return found


def _commutes(node: onnx.NodeProto, operand: str) -> bool:
    if node.op_type in ("Gather", "Resize", "Upsample"):
        mode = next((a.s for a in node.attribute if a.name == "mode"), b"nearest")
        return mode == b"nearest" and operand == node.input[0]
    return node.op_type in _COMMUTING


def constants_first(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The nodes in an order in which a quantizer's parameters are known from the start."""
    known = {tensor.name for tensor in graph.initializer}
    for node in graph.node:
        if known.issuperset(reads(node)):
            known.update(node.output)
    return sorted(graph.node, key=lambda node: node.output[0] not in known)
