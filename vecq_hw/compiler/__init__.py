"""QONNX to integer graph. docs/compiler.md tells what it takes and how it stays exact.

The passes: load, normalize, check_quantized, lower, fold_padding, keep_last_step,
match_state_order, validate.
"""

from __future__ import annotations

import enum
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import onnx

from vecq_hw import ir
from vecq_hw._files import StrPath
from vecq_hw.compiler.feedback import match_state_order
from vecq_hw.compiler.footprint import warn_of_large_constants
from vecq_hw.compiler.lowering import at_node, inputs, lower_graph
from vecq_hw.compiler.lowering.outputs import lower_output
from vecq_hw.compiler.reading import finn, integers, loader, normalize
from vecq_hw.compiler.simplify import fold_padding, keep_last_step
from vecq_hw.compiler.tensors.context import Context, InputLayoutError
from vecq_hw.compiler.tensors.values import Constant, UnquantizedInputError, Value
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.ir.graph import live_nodes
from vecq_hw.ir.source import Source

__all__ = ["compile_qonnx"]

_METADATA_VERSION = 1


class _InputLayout(enum.Enum):
    """The layouts that are tried for a model input, in this order, to save a transpose."""

    CHANNELS_FIRST = enum.auto()
    CHANNELS_LAST = enum.auto()
    CHANNELS_FIRST_WITH_TRANSPOSE = enum.auto()

    @property
    def next(self) -> _InputLayout:
        return _InputLayout(self.value + 1)


def compile_qonnx(
    model: StrPath | onnx.ModelProto, *, input_format: str | Mapping[str, str] | None = None
) -> ir.Graph:
    """Compile a quantized ONNX model to an integer graph.

    It may be QONNX, QDQ, QCDQ or QOperator, or in FINN's dialect.

    Args:
        model: The path of the file, or a loaded model, which is left unchanged.
        input_format: Describes inputs that have no quantizer, for example "uint8", "uint8/255",
            "int6*0.25" or "fixed<16,6>": one format for them all, or a mapping by input name.

    Returns:
        The graph that `simulate`, `verify` and `generate` take. Its `inexact` lists any node that
        could not be made exact.

    Raises:
        UnsupportedError: A node has no integer form. The text gives the node, cause and fix.
        VecQError: The file cannot be read, is not quantized, or a format is not understood.

    Warns:
        FootprintWarning: Thresholds and tables take far more memory than the weights.

    Example:
        >>> graph = vecq_hw.compile_qonnx("model.onnx")
        >>> graph.inexact
        ()
        >>> y = vecq_hw.simulate(graph, x)
    """
    if isinstance(model, onnx.ModelProto):
        file_name, proto = model.graph.name, onnx.ModelProto()
        proto.CopyFrom(model)
        loader.require_embedded(proto)
    elif isinstance(model, str | os.PathLike):
        file_name, proto = Path(model).name, loader.load(Path(model))
    else:
        raise VecQError(
            f"compile_qonnx takes a path or an onnx.ModelProto, not a {type(model).__name__}. "
            "Save the model as an ONNX file, as vecq_hw.export_qonnx does, and pass its path."
        )
    content = proto.SerializeToString()
    normalize.normalize(proto)
    formats = _formats(proto.graph, input_format)
    normalize.check_quantized(proto.graph, bool(formats))
    graph = keep_last_step(fold_padding(_lower(proto, file_name, content, formats)))
    graph = match_state_order(graph)
    ir.validate(graph)
    warn_of_large_constants(graph)
    return graph


def _formats(
    graph: onnx.GraphProto, given: str | Mapping[str, str] | None
) -> dict[str, inputs.InputFormat]:
    infos = normalize.model_inputs(graph)
    names = [info.name for info in infos]
    texts = {name: text for name, text in finn.input_formats(graph).items() if name in names}
    types = {x.name: x.type.tensor_type.elem_type for x in infos}
    texts |= {
        name: integers.NARROW_TYPES[t] for name, t in types.items() if t in integers.NARROW_TYPES
    }
    texts |= dict.fromkeys(names, given) if isinstance(given, str) else dict(given or {})
    if unknown := texts.keys() - names:
        raise VecQError(f"The model has no input {unknown.pop()!r}. Its inputs are {names}.")
    return {name: inputs.InputFormat.parse(text) for name, text in texts.items()}


def _metadata(model: onnx.ModelProto) -> Mapping[str, Any]:
    """What the export noted about each layer. It is shown to users, and never computed with."""
    for entry in model.metadata_props:
        if entry.key == "vecq_hw":
            try:
                notes = json.loads(entry.value)
                if notes["version"] == _METADATA_VERSION:
                    return dict(notes["layers"])
            except (ValueError, KeyError, TypeError):
                pass
    return {}


def _lower(
    model: onnx.ModelProto, file_name: str, content: bytes, formats: dict[str, inputs.InputFormat]
) -> ir.Graph:
    """Lower the model. Retry if an input needs another layout, or its stated format."""
    infos = normalize.model_inputs(model.graph)
    layouts = {info.name: _InputLayout.CHANNELS_FIRST for info in infos}
    unquantized: set[str] = set()
    cx = Context(normalize.opset(model), inputs.batch_size(infos), _metadata(model))
    while True:
        folded: dict[str, Value] = {n: v for n, v in cx.values.items() if isinstance(v, Constant)}
        cx = Context(cx.opset, cx.batch, cx.metadata, folded)
        final = _InputLayout.CHANNELS_FIRST_WITH_TRANSPOSE
        cx.guessed = frozenset(name for name, layout in layouts.items() if layout is not final)
        cx.batch_axes = {info.name: 0 for info in infos if inputs.takes_many(info)}
        try:
            for info in infos:
                channels_first = layouts[info.name] is not _InputLayout.CHANNELS_LAST
                x = inputs.declare(info, channels_first, has_format=info.name in formats)
                stated = info.name in unquantized
                cx.values[info.name] = inputs.formatted(cx, x, formats[info.name]) if stated else x
            lower_graph(cx, model.graph)
            used = {name: formats[name].text for name in unquantized}
            return _finish(cx, model, file_name, content, used)
        except InputLayoutError as error:
            layouts[error.input_name] = layouts[error.input_name].next
        except UnquantizedInputError as error:
            name = error.input_name
            if name not in formats:
                raise UnsupportedError(
                    error.reader,
                    f"it reads the input {name!r}, which has no quantizer",
                    f"state the input's format with --input-format (input_format= in Python), "
                    f"such as {inputs.FORMAT_EXAMPLES}",
                ) from None
            unquantized.add(name)


def _finish(
    cx: Context, model: onnx.ModelProto, file_name: str, content: bytes, formats: Mapping[str, str]
) -> ir.Graph:
    lowered = []
    writers = {name: node for node in model.graph.node for name in node.output}
    for output in model.graph.output:
        with at_node(cx, writers.get(output.name, onnx.NodeProto(name=output.name))):
            lowered.append(lower_output(cx, output.name, integers.output_type(output)))
    outputs, edges, layers = zip(*lowered, strict=True)
    nodes = live_nodes(cx.builder.nodes, outputs)
    names = [x.name for x in normalize.model_inputs(model.graph)]
    pairs = sorted(
        zip(cx.builder.inputs, cx.edges, strict=True), key=lambda p: names.index(p[1].name)
    )
    tensors, input_edges = zip(*pairs, strict=True)
    found = cx.findings
    graph = ir.Graph(tensors, nodes, outputs, input_edges, edges, tuple(found.inexact))
    live = {*tensors, *(node.output for node in graph.walk())}
    source = Source(
        file_name,
        model,
        tuple(probe for probe in found.probes if probe.tensor in live),
        tuple(layer for layer in found.layers if layer.output in live),
        layers,
        content,
        formats,
        found.error_bounds,
    )
    return replace(graph, source=source)
