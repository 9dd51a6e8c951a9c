"""The facts about a compiled model that `inspect` and the HTML page show, as plain data."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.data.description import DataDescription
from vecq_hw.data.source import listed
from vecq_hw.ir.source import WeightLayer

_MOST_NAMES = 20
_LONGEST_NAME = 48
_NOTED = ("lambda", "sigma", "alpha", "orientation_loss", "modulus_loss")


def summarize(graph: ir.Graph) -> dict[str, Any]:
    layers = [_row(graph, *pair) for pair in weight_layers(graph)]
    return {
        "model": graph.source.file_name if graph.source else "",
        "inputs": [
            {"name": edge.name, "shape": edge.shape, "bits": x.bits}
            for edge, x in zip(graph.input_edges, graph.inputs, strict=True)
        ],
        "outputs": [
            {"name": edge.name, "shape": edge.shape, "function": edge.function}
            for edge in graph.output_edges
        ],
        "weights": sum(layer["weights"] for layer in layers),
        "weight_bytes": -(-graph.weight_bits // 8),
        "macs": graph.macs,
        "exact": not graph.inexact,
        "inexact": list(graph.inexact),
        "ops": dict(Counter(type(node.op).__name__ for node in graph.walk())),
        "layers": layers,
        "data": _data(DataDescription.of(graph)),
    }


def data_facts(data: dict[str, Any]) -> list[tuple[str, str]]:
    """What the model remembers of its data, from the "data" of its summary."""
    labels = "Targets" if data["regression"] else "Label column"
    lists = {"Features": "features", labels: "label_columns", "Classes": "classes"}
    facts = [(name, listed(data[key], _MOST_NAMES)) for name, key in lists.items() if data[key]]
    images = [
        data["layout"] and data["layout"].replace("_", " "),
        data["pixel_range"] and "black {:g} and white {:g}".format(*data["pixel_range"]),
        data["image_size"] and "files scaled and cropped to {0} x {0}".format(data["image_size"]),
    ]
    if any(images):
        facts.append(("Images", ", ".join(filter(None, images))))
    if data["vocabulary"]:
        facts.append(("Vocabulary", f"{data['vocabulary']:,} tokens"))
    return facts


def weight_layers(graph: ir.Graph) -> list[tuple[WeightLayer, ir.Node]]:
    nodes = {node.output: node for node in graph.walk()}
    return [(layer, nodes[layer.output]) for layer in (graph.source.layers if graph.source else ())]


def short_name(node: str) -> str:
    """`quantize` calls the quantizer after the layer a.b "activations.a_b". This gives "a_b"."""
    return cut_name(node.removeprefix("activations.").removesuffix(".layer"))


def cut_name(name: str) -> str:
    """TFLite names a layer after all that it fused, with semicolons between."""
    if len(name) > _LONGEST_NAME:
        name = name.partition(";")[0] or name
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def size_text(count: float) -> str:
    for unit, size in (("MiB", 1 << 20), ("KiB", 1 << 10)):
        if count >= size:
            return f"{count / size:,.2f} {unit}"
    return f"{count:,.0f} bytes"


def _data(description: DataDescription) -> dict[str, Any]:
    words = description.vocabulary
    return asdict(replace(description, vocabulary=None)) | {"vocabulary": words and len(words)}


def _row(graph: ir.Graph, layer: WeightLayer, node: ir.Node) -> dict[str, Any]:
    op = node.op
    assert isinstance(op, ir.Conv | ir.Embedding) and graph.source
    probe = next((p for p in graph.source.probes if p.layer == layer.name), None)
    writer = probe and next((n for n in graph.walk() if n.output == probe.tensor), None)
    return {
        "name": layer.name,
        "kind": _kind(op, node.inputs[0]),
        "output_shape": node.output.shape,
        "weights": op.weights.values.size,
        "weight_bits": op.weights.grid.bits,
        "grid": "odd" if op.weights.grid.step == 2 else "integer",
        "input_bits": node.inputs[0].bits,
        "accumulator_bits": node.output.bits if isinstance(op, ir.Conv) else None,
        "output_bits": probe.tensor.bits if probe else None,
        "requantizer": type(writer.op).__name__ if writer and writer is not node else None,
        "macs": node.macs * _turns(graph, node),
        "scale": [float(layer.scale.min()), float(layer.scale.max())],
        **{key: _noted(layer.training.get(key)) for key in _NOTED},
    }


def _turns(graph: ir.Graph, node: ir.Node) -> int:
    """How often `node` runs for one sample: once, or once for each step of the loops around it."""
    for outer in graph.nodes:
        if outer is node:
            return 1
        if isinstance(outer.op, ir.Scan) and (turns := _turns(outer.op.body, node)):
            return outer.inputs[0].pixels * turns
    return 0


def _kind(op: ir.Conv | ir.Embedding, x: ir.Tensor) -> str:
    if isinstance(op, ir.Embedding):
        return "embedding"
    if x.pixels == 1 and op.window.taps == 1 and op.groups == 1:
        return "dense"
    family = "conv" if op.groups == 1 else "depthwise" if op.groups == x.channels else "grouped"
    return f"{family} {op.window.kernel[0]}x{op.window.kernel[1]}"


def _noted(value: object) -> float | None:
    """A number from the metadata, or the mean of one per channel. Anything else is dropped."""
    items: list[Any] = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(v, int | float) and abs(v) < 1e300 for v in items):
        return None
    return float(np.mean(items))
