"""Turns an exporter's raw graph into the file we write: folded, named, and free of traces."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import onnx
import onnx_ir as ir
from onnx_ir.passes import common as passes
from onnxscript import optimizer

from vecq_hw.export.labels import DOMAIN, Label
from vecq_hw.export.watching import Mark


class Traced(NamedTuple):
    """A file, and how its tensors belong to the model."""

    proto: onnx.ModelProto
    #: The file's name for each of the model's inputs that it reads, by position.
    inputs: dict[int, str]
    #: The file's name for each result of a module that it still holds.
    tensors: dict[Mark, str]
    #: The layer behind each tensor whose node is named after one.
    layers: dict[str, str]


def tidy(raw: onnx.ModelProto, input_names: list[str], output_names: list[str | None]) -> Traced:
    """Clean up `raw`, in which the model's inputs have `input_names`. Outputs may get names."""
    model = ir.from_proto(raw)
    passes.RemoveInitializersFromInputsPass()(model)
    inputs = {input_names.index(str(x.name)): x for x in model.graph.inputs}
    modules, marked = _take_labels(model)
    optimizer.fold_constants(model, onnx_shape_inference=True)
    passes.IdentityEliminationPass()(model)
    passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    for node in model.graph:
        _free_batch_size(node, model.graph)
        _spell_out_padding(node)
        if node.attributes.get_string("rounding_mode") == "ROUND_TO_ZERO":  # Brevitas's name
            node.attributes["rounding_mode"] = ir.AttrString("rounding_mode", "DOWN")
    passes.RemoveUnusedNodesPass()(model)
    passes.RemoveUnusedOpsetsPass()(model)
    passes.ClearMetadataAndDocStringPass()(model)
    _separate_outputs(model.graph)
    _rename(model.graph, modules, output_names)
    kept = {x for node in model.graph for x in node.outputs if x.name}
    return Traced(
        onnx.shape_inference.infer_shapes(ir.to_proto(model)),
        {position: str(x.name) for position, x in inputs.items()},
        {mark: str(x.name) for mark, x in marked.items() if x in kept},
        {str(node.outputs[0].name): name for node, name in modules.items() if node.graph},
    )


def _take_labels(model: ir.Model) -> tuple[dict[ir.Node, str], dict[Mark, ir.Value]]:
    """Remove the markers. Returns the layer of each node before one, and the marked tensors."""
    modules: dict[ir.Node, str] = {}
    tensors: dict[Mark, ir.Value] = {}
    for node in list(model.graph.all_nodes()):
        if node.domain != DOMAIN:
            continue
        source, (marked,) = node.inputs[0], node.outputs
        assert source is not None and node.graph is not None
        label = Label.parse(node.attributes["label"].as_string())
        tensors[label.mark] = source
        if label.names_node and (producer := source.producer()):
            name = modules.setdefault(producer, label.mark.module)
            # A dense layer on more than two axes is a MatMul and the Add of its bias.
            for before in producer.predecessors() if producer.op_type == "Add" else ():
                if before.op_type == "MatMul":
                    modules.setdefault(before, name)
        source.shape = ir.Shape(label.shape)
        source.type = source.type or marked.type
        marked.replace_all_uses_with(source, replace_graph_outputs=True)
        node.graph.remove(node, safe=True)
    return modules, tensors


def _free_batch_size(node: ir.Node, graph: ir.Graph) -> None:
    """Keep the example's batch size out of the constants of Reshape and Resize."""
    if node.op_type not in ("Reshape", "Resize"):
        return
    source, target = node.inputs[0], node.inputs[-1]
    if source is None or source.shape is None or not source.shape.is_static():
        return
    if target is None or target.const_value is None:
        return
    before, after = np.array(source.shape.numpy()), target.const_value.numpy().copy()
    if node.op_type == "Reshape" and before.size and after.size > 1 and after.all():
        after[after == -1] = before.prod() // -after.prod()
        if before[0] == after[0]:
            after[0] = -1
            node.replace_input_with(1, _constant(graph, after))
            node.attributes.pop("allowzero", None)
    elif len(node.inputs) == 4 and after.shape == before.shape and not (after % before).any():
        node.resize_inputs(3)
        node.replace_input_with(2, _constant(graph, (after // before).astype(np.float32)))


def _spell_out_padding(node: ir.Node) -> None:
    """ONNX Runtime, and so the qonnx executor, cannot run a dilated Conv with padding="same"."""
    if node.op_type != "Conv" or node.attributes.get_string("auto_pad") != "SAME_UPPER":
        return
    kernel, dilations = (node.attributes.get_ints(key, ()) for key in ("kernel_shape", "dilations"))
    if kernel and max(dilations, default=1) > 1:
        totals = [(size - 1) * step for size, step in zip(kernel, dilations, strict=True)]
        pads = [total // 2 for total in totals] + [total - total // 2 for total in totals]
        del node.attributes["auto_pad"]
        node.attributes["pads"] = ir.AttrInt64s("pads", pads)


def _constant(graph: ir.Graph, array: np.ndarray) -> ir.Value:
    name = f"{DOMAIN}.{len(graph.initializers)}"
    value = ir.val(name, const_value=ir.tensor(array, name=name))
    graph.register_initializer(value)
    return value


def _separate_outputs(graph: ir.Graph) -> None:
    """A tensor that is returned twice needs two names."""
    for index, value in enumerate(graph.outputs):
        if value in graph.outputs[:index]:
            graph.append(node := ir.node("Identity", [value]))
            graph.outputs[index] = copy = node.outputs[0]
            copy.name, copy.type, copy.shape = f"{DOMAIN}.output.{index}", value.type, value.shape


def _rename(graph: ir.Graph, modules: dict[ir.Node, str], output_names: list[str | None]) -> None:
    """Name nodes after their layers, and tensors after their nodes."""
    taken = {"input", "output"}
    counts: collections.Counter[str] = collections.Counter()

    def unique(stem: str) -> str:
        name = stem
        while name in taken:
            counts[stem] += 1
            name = f"{stem}_{counts[stem]}"
        taken.add(name)
        return name

    names: dict[ir.Value, str] = {}
    for value in graph.inputs:
        names[value] = "input" if len(graph.inputs) == 1 else unique("input")
    if len(graph.outputs) == 1 or any(output_names):
        taken.remove("output")
    for value, name in zip(graph.outputs, output_names, strict=False):
        if name:
            names.setdefault(value, unique(name))
    for value in graph.outputs:
        if value not in names:
            names[value] = unique("output")
    taken.add("output")
    prefixes: dict[ir.Graph | None, str] = {}
    for node in graph.all_nodes():
        node.name = unique(modules.get(node) or prefixes.get(node.graph, "") + node.op_type)
        if "body" in node.attributes:
            prefixes[node.attributes["body"].as_graph()] = f"{node.name}."
        for value, role in _tensors(node):
            value.metadata_props.clear()
            if value not in names:
                names[value] = unique(f"{node.name}.{role}")
    ir.convenience.rename_values(list(names), list(names.values()))
    graph.name = "vecq_hw"


def _tensors(node: ir.Node) -> Iterator[tuple[ir.Value, str]]:
    for index, value in enumerate(node.inputs):
        if value is not None:
            yield value, f"in{index}"
    for value in node.outputs:
        if value.name:
            yield value, "out"
