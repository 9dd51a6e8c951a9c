"""Rewrites a model in place into the one dialect that lowering and `verify` read.

Afterwards the nodes are named, live and in running order; quantizers are in `QUANT_DOMAIN`; and
no channels-last or QOperator node is left.
"""

from __future__ import annotations

import graphlib
import heapq
from collections.abc import Iterator

import onnx
from onnx import helper

from vecq_hw.compiler.reading import finn, integers, qdq
from vecq_hw.compiler.reading.nodes import QUANT_DOMAIN
from vecq_hw.errors import UnsupportedError, VecQError

#: RoundClip(x, lo, hi) is ours: how a quantizer is spelled where only standard ops may stand.
QUANTIZERS = (
    *("Quant", "BipolarQuant", "Trunc", "RoundClip"),
    *("QuantizeLinear", "DequantizeLinear", "MultiThreshold"),
)
WEIGHT_OPS = ("Conv", "ConvTranspose", "Gemm", "MatMul")


def normalize(model: onnx.ModelProto) -> None:
    graph = model.graph
    _normalize_graph(graph, inside_scan=False)
    known = {x.name for x in (*graph.input, *graph.initializer)}
    known.update(name for node in graph.node for name in node.output)
    for node in graph.node:
        if missing := set(reads(node)) - known:
            cause = f"nothing writes its input {min(missing)!r}"
            raise UnsupportedError(node.name, cause, "export the model again")
    integers.check_arithmetic(graph, varying_names(graph))


def opset(model: onnx.ModelProto) -> int:
    return next((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), 13)


def model_inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    """Old files list their weights as inputs too."""
    constants = {tensor.name for tensor in graph.initializer}
    return [x for x in graph.input if x.name not in constants]


def reads(node: onnx.NodeProto) -> Iterator[str]:
    """The names that a node reads, from within its body too."""
    yield from filter(None, node.input)
    for body in (a.g for a in node.attribute if a.HasField("g")):
        local = {x.name for x in (*body.input, *body.initializer)}
        local.update(name for inner in body.node for name in inner.output)
        yield from (name for inner in body.node for name in reads(inner) if name not in local)


def varying_names(graph: onnx.GraphProto) -> set[str]:
    """The tensors whose values depend on the graph's inputs."""
    names = {x.name for x in model_inputs(graph)}
    for node in graph.node:
        if node.op_type not in ("Shape", "Size") and not names.isdisjoint(reads(node)):
            names.update(node.output)
    return names


def check_quantized(graph: onnx.GraphProto, has_input_format: bool) -> None:
    """Refuse float and weights-only models as a whole, rather than at their first node."""
    kinds = {node.op_type for node in graph.node}
    quantizers = [node for node in graph.node if node.op_type in QUANTIZERS]
    if not quantizers and "FloatQuant" not in kinds:
        raise VecQError(
            "This is a float model: it holds no quantizer. Convert the torch model with "
            "vecq_hw.quantize, train or calibrate it, and write it with vecq_hw.export_qonnx. "
            f"Or {qdq.STATIC_QUANTIZATION}."
        )
    varying = varying_names(graph)
    weights_only = quantizers and not any(node.output[0] in varying for node in quantizers)
    if weights_only and _has_layer_on_floats(graph, has_input_format):
        raise VecQError(
            "This is a weights-only model: its activations are float, so it has no integer form. "
            "Quantize the activations too, for example with vecq_hw.quantize(..., act_bits=8). "
            f"Or {qdq.STATIC_QUANTIZATION}."
        )


def _has_layer_on_floats(graph: onnx.GraphProto, has_input_format: bool) -> bool:
    """With no activation quantizer, only an input format or an embedding's rows give integers."""
    floats = set() if has_input_format else {x.name for x in model_inputs(graph)}
    for node in graph.node:
        operands = node.input[:1] if node.op_type == "Gather" else reads(node)
        reads_floats = node.op_type not in ("Shape", "Size") and not floats.isdisjoint(operands)
        if reads_floats and node.op_type in WEIGHT_OPS:
            return True
        if reads_floats or node.op_type in WEIGHT_OPS:
            floats.update(node.output)
    return False


def _normalize_graph(graph: onnx.GraphProto, inside_scan: bool) -> None:
    nodes = _running_order(graph)
    for node in nodes:
        texts = (node.name, node.op_type, node.domain, *node.input, *node.output)
        if not all(isinstance(text, str) for text in texts):  # protobuf's way with bad UTF-8
            raise VecQError("The model is damaged: a name in it is not text. Export it again.")
        node.name = node.name or f"{node.op_type} {node.output[0]}"
        if node.op_type in ("Quant", "IntQuant", "BipolarQuant", "Trunc"):
            node.op_type, node.domain = node.op_type.removeprefix("Int"), QUANT_DOMAIN
        elif node.domain == "ai.onnx":
            node.domain = ""
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _normalize_graph(attribute.g, inside_scan=True)
    if inside_scan:
        nodes = _fuse_round_clip(nodes)
    read = {y.name for y in graph.output}.union(*map(reads, nodes))
    for node in nodes:
        if node.op_type == "TopK" and node.output[0] not in read:
            node.output[0] = ""
    nodes = finn.rewritten(qdq.rewritten(nodes))
    _set_nodes(graph, [new for node in nodes for new in _channels_first(node)])
    reorder(graph)  # drops the nodes that were fused into others


def reorder(graph: onnx.GraphProto) -> None:
    _set_nodes(graph, _running_order(graph))


def _set_nodes(graph: onnx.GraphProto, nodes: list[onnx.NodeProto]) -> None:
    copy = onnx.GraphProto(node=nodes)
    del graph.node[:]
    graph.node.extend(copy.node)


def _running_order(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The nodes that the outputs need, as close to the file's order as their inputs allow."""
    nodes = list(graph.node)
    writer = {name: i for i, node in enumerate(nodes) for name in node.output if name}
    needs: dict[int, set[int]] = {}
    pending = [writer[y.name] for y in graph.output if y.name in writer]
    while pending:
        if (i := pending.pop()) not in needs:
            needs[i] = {writer[name] for name in reads(nodes[i]) if name in writer}
            pending.extend(needs[i])
    sorter = graphlib.TopologicalSorter(needs)
    try:
        sorter.prepare()
    except graphlib.CycleError as cycle:
        name = nodes[cycle.args[1][0]].name
        raise UnsupportedError(name, "it depends on its own output", "export it again") from None
    order: list[onnx.NodeProto] = []
    ready: list[int] = []
    while sorter.is_active():
        for i in sorter.get_ready():
            heapq.heappush(ready, i)
        order.append(nodes[i := heapq.heappop(ready)])
        sorter.done(i)
    return order


def _fuse_round_clip(nodes: list[onnx.NodeProto]) -> list[onnx.NodeProto]:
    rounded = {node.output[0]: node.input[0] for node in nodes if node.op_type == "Round"}
    for node in nodes:
        if node.op_type == "Clip" and len(node.input) == 3 and node.input[0] in rounded:
            node.op_type, node.domain = "RoundClip", QUANT_DOMAIN
            node.input[0] = rounded[node.input[0]]
    return nodes


def _channels_first(node: onnx.NodeProto) -> list[onnx.NodeProto]:
    """Wrap a channels-last operator in transposes, which cost nothing once lowered.

    The rank is not always known here, so MoveChannels(first) stands for the transpose.
    """
    if not node.domain.endswith("channels_last") and node.op_type != "MaxPoolNHWC":
        return [node]
    result = node.output[0]
    node.op_type, node.domain = node.op_type.removesuffix("NHWC"), ""
    node.output[0] = f"{result} (channels first)"

    def move(source: str, target: str, first: int) -> onnx.NodeProto:
        return helper.make_node(
            "MoveChannels", [source], [target], node.name, domain=QUANT_DOMAIN, first=first
        )

    before = []
    for i, name in enumerate(node.input[: 2 if node.op_type == "Conv" else 1]):
        node.input[i] = f"{result} (input {i})"
        before.append(move(name, node.input[i], 1))
    return [*before, node, move(node.output[0], result, 0)]
