"""Finds arithmetic on tensors of an integer type, which is not that of real numbers."""

from __future__ import annotations

import numpy as np
import onnx
from onnx import TensorProto

from vecq_hw.compiler.reading.nodes import attribute
from vecq_hw.errors import UnsupportedError

_NAMES = ("int2", "uint2", "int4", "uint4", "int8", "uint8", "int16", "uint16")
#: ONNX's types of up to 16 bits by their number, as far as the installed onnx knows them.
NARROW_TYPES = {
    getattr(TensorProto, name.upper()): name
    for name in _NAMES
    if hasattr(TensorProto, name.upper())
}
_INTEGERS = {*NARROW_TYPES, TensorProto.INT32, TensorProto.UINT32, TensorProto.INT64}
_WRAPPING = ("Add", "Sum", "Sub", "Mul", "Neg", "Abs", "Pow", "ReduceSum", "MatMul", "Gemm")
_TRUNCATING = ("Div", "Mean", "ReduceMean")


def limits(type_name: str) -> tuple[int, int]:
    """The range of an integer type such as "uint4"."""
    count = 1 << int(type_name.removeprefix("u").removeprefix("int"))
    return (0, count - 1) if type_name.startswith("u") else (-count // 2, count // 2 - 1)


def output_type(info: onnx.ValueInfoProto) -> str:
    """The numpy type in which an output is handed out."""
    number = info.type.tensor_type.elem_type
    if number not in _INTEGERS:
        return "float32"
    name = TensorProto.DataType.Name(number).lower()
    return name if hasattr(np, name) else f"{name[:-1]}8"


def check_arithmetic(graph: onnx.GraphProto, varying: set[str]) -> None:
    """Refuse a node that would wrap around or truncate. `varying` depend on the model's inputs."""
    types = {x.name: x.type.tensor_type.elem_type for x in graph.input if x.name in varying}
    for node in graph.node:
        kind, operand = node.op_type, next((x for x in node.input if x in varying), "")
        if kind == "Cast":
            result = next((a.i for a in node.attribute if a.name == "to"), None)
        elif kind == "QuantizeLinear":
            result = TensorProto.INT8  # or another narrow type
        elif kind in ("ArgMax", "ArgMin"):
            result = TensorProto.INT64
        elif kind in ("DequantizeLinear", "CastLike") or node.domain:
            result = None
        else:
            result = types.get(operand if kind != "Gather" else next(iter(node.input), ""))
        types.update(dict.fromkeys(node.output, result))
        interpolates = kind == "Resize" and attribute(node, "mode", b"nearest") != b"nearest"
        wraps = kind in _WRAPPING and result in NARROW_TYPES
        if wraps or (result in _INTEGERS and (kind in _TRUNCATING or interpolates)):
            raise UnsupportedError(
                node.name,
                f"it is a {kind} on an integer type, which {'wraps' if wraps else 'truncates'}",
                "put a DequantizeLinear or a Cast to float before it, as QuantFormat.QDQ does",
            )
