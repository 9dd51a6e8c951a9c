"""Reads the bytes of an ONNX file into plain nodes and arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vecq_hw.reference.qoperators import spelled_out
from vecq_hw.reference.rationals import Array

#: Stands for a Round and the Clip after it, as a loop's body has to spell a quantizer.
ROUND_AND_CLIP = "Round and Clip"


@dataclass(frozen=True, eq=False)
class FileNode:
    name: str
    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]
    proto: onnx.NodeProto

    @property
    def reads(self) -> list[str]:
        """Its inputs, and the outer tensors that its body reads."""
        body = self.attributes.get("body")
        return [name for name in (*self.inputs, *(body.outer if body else ())) if name]


@dataclass(frozen=True)
class FileInput:
    name: str
    #: An open size is 1.
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass(frozen=True, eq=False)
class FileGraph:
    inputs: list[FileInput]
    outputs: list[str]
    constants: dict[str, Array]
    #: Those that the outputs need, each after the writers of its inputs.
    nodes: list[FileNode] = field(default_factory=list)

    @property
    def writers(self) -> dict[str, FileNode]:
        return {name: node for node in self.nodes for name in node.outputs}

    @property
    def outer(self) -> set[str]:
        own = {*self.constants, *self.writers, *(port.name for port in self.inputs)}
        return {name for node in self.nodes for name in node.reads} - own


def read(content: bytes) -> tuple[FileGraph, int]:
    """The model's graph, and the version of the standard operators that it is written in."""
    model = onnx.ModelProto.FromString(content)
    versions = [entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")]
    return _graph(model.graph, is_body=False), versions[0] if versions else 13


def _graph(proto: onnx.GraphProto, is_body: bool) -> FileGraph:
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in proto.initializer}
    inputs = [_port(info) for info in proto.input if info.name not in constants]
    nodes = [_node(part) for node in proto.node for part in spelled_out(node)]
    writers = {name: node for node in nodes for name in node.outputs}
    writers |= _clipped_quantizers(writers)
    for name, node in writers.items() if is_body else ():
        before = writers.get(node.inputs[0]) if node.kind == "Clip" else None
        if before and before.kind == "Round" and len(node.inputs) == 3:
            operands = (*before.inputs, *node.inputs[1:])
            writers[name] = replace(node, kind=ROUND_AND_CLIP, inputs=operands)
    outputs = [info.name for info in proto.output]
    needed = set(_in_order(writers, outputs))
    # The file's own order is kept as far as it is a valid one.
    names = [name for name, node in writers.items() if node in needed and name]
    return FileGraph(inputs, outputs, constants, list(_in_order(writers, names)))


def _clipped_quantizers(writers: dict[str, FileNode]) -> dict[str, FileNode]:
    """A QuantizeLinear and a Clip on its codes are one quantizer, with the limits as inputs."""
    found = {}
    for name, node in writers.items():
        before = writers.get(node.inputs[0]) if node.kind == "Clip" and node.inputs[1:] else None
        if before and before.kind == "QuantizeLinear":
            operands = (*(*before.inputs, "")[:3], *node.inputs[1:])
            found[name] = replace(before, inputs=operands, outputs=node.outputs)
    return found


def _in_order(writers: dict[str, FileNode], wanted: list[str]) -> Iterator[FileNode]:
    seen: set[FileNode] = set()
    pending = [(writers[name], False) for name in reversed(wanted) if name in writers]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(writers[name], False) for name in node.reads if name in writers]


def _port(info: onnx.ValueInfoProto) -> FileInput:
    tensor = info.type.tensor_type
    dtype = helper.tensor_dtype_to_np_dtype(tensor.elem_type or onnx.TensorProto.FLOAT)
    return FileInput(info.name, tuple(max(dim.dim_value, 1) for dim in tensor.shape.dim), dtype)


def _node(proto: onnx.NodeProto) -> FileNode:
    attributes = {attribute.name: _attribute(attribute) for attribute in proto.attribute}
    name = proto.name or f"{proto.op_type} {proto.output[0]}"
    own = onnx.NodeProto()
    own.CopyFrom(proto)  # so that the rest of the file is not kept alive
    return FileNode(name, proto.op_type, tuple(proto.input), tuple(proto.output), attributes, own)


def _attribute(proto: onnx.AttributeProto) -> Any:
    match value := helper.get_attribute_value(proto):
        case bytes():
            return value.decode(errors="replace")
        case onnx.TensorProto():
            return numpy_helper.to_array(value)
        case onnx.GraphProto():
            return _graph(value, is_body=True)
    return value
