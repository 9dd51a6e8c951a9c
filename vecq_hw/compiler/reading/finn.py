"""Rewrites the nodes that FINN's streamlining leaves around MultiThreshold, and reads its types."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import onnx

from vecq_hw.compiler.reading.nodes import QUANT_DOMAIN, Expansion, attribute, each_rewritten
from vecq_hw.errors import UnsupportedError

_CHANNELS_LAST = "qonnx.custom_op.channels_last"
_SMALL_TYPES = {"BINARY": "uint1", "BIPOLAR": "int2", "TERNARY": "int2"}


def input_formats(graph: onnx.GraphProto) -> dict[str, str]:
    """The format of each tensor that FINN has noted to hold integers or fixed-point numbers."""
    if not any(node.op_type == "MultiThreshold" for node in graph.node):
        return {}
    found = {}
    for note in graph.quantization_annotation:
        for entry in note.quant_parameter_tensor_names:
            name = str(_SMALL_TYPES.get(entry.value, entry.value)).lower()
            known = re.fullmatch(r"u?int(\d+)|fixed<(\d+),-?\d\d?>", name)
            if entry.key == "finn_datatype" and known and 0 < int(known[1] or known[2]) <= 24:
                found[note.tensor_name] = name
    return found


def rewritten(nodes: Sequence[onnx.NodeProto]) -> list[onnx.NodeProto]:
    result = each_rewritten(nodes, _in_our_dialect)
    windows = {node.output[0]: node for node in result if node.op_type == "Im2Col"}
    return each_rewritten(result, lambda node: _with_its_windows(node, windows))


def _in_our_dialect(node: onnx.NodeProto) -> Iterator[onnx.NodeProto]:
    kind, x = node.op_type, Expansion(node)
    if "fpgadataflow" in node.domain or kind == "StreamingDataflowPartition":
        raise UnsupportedError(
            node.name,
            f"it is FINN's hardware layer {kind}",
            "give the model as it is after streamlining, such as FINN's step_streamline.onnx",
        )
    if kind in ("MultiThreshold", "Im2Col"):
        node.domain = QUANT_DOMAIN
        yield node
    elif kind in _EXPANDERS:
        _EXPANDERS[kind](x)
        x.finish()
        yield from x.nodes
    else:
        yield node


def _popcount(x: Expansion) -> None:
    """For bits a and w, XNOR is `a * (2 * w - 1) + (1 - w)`."""
    signs = x.add("SignsOfBits", x.input(1), domain=QUANT_DOMAIN)
    zeros = x.add("CountOfZeros", x.input(1), domain=QUANT_DOMAIN)
    x.add("Add", x.add("MatMul", x.input(0), signs), zeros)


def _truncating_average(x: Expansion) -> None:
    """The sum of a window, shifted down from the bits that it can need to `obits`."""
    size, stride, before, after = (
        attribute(x.node, name) for name in ("kernel", "stride", "ibits", "obits")
    )
    if not 0 < before <= 32:
        raise ValueError(f"its ibits are {before}")
    domain = _CHANNELS_LAST if attribute(x.node, "data_layout") == b"NHWC" else ""
    window = {"kernel_shape": [size] * 2, "strides": [stride] * 2}
    total = x.add(
        "Mul", x.add("AveragePool", x.input(0), domain=domain, **window), x.number(size**2)
    )
    bits = max((((1 << before) - 1) * size**2).bit_length(), after)
    x.add("Trunc", total, *map(x.number, (1, 0, bits, after)), domain=QUANT_DOMAIN)


def _with_its_windows(
    node: onnx.NodeProto, windows: dict[str, onnx.NodeProto]
) -> list[onnx.NodeProto]:
    """Im2Col and the MatMul after it are the convolution that they were made from."""
    im2col = node if node.op_type == "Im2Col" else windows.get(next(iter(node.input), ""))
    if im2col is None or node.op_type not in ("Im2Col", "MatMul"):
        return [node]
    x, (top, left, bottom, right) = Expansion(node), attribute(im2col, "pad_amount", [0] * 4)
    image, kernel = im2col.input[0], attribute(im2col, "kernel_size")
    window = {
        "kernel_shape": kernel,
        "strides": attribute(im2col, "stride"),
        "dilations": attribute(im2col, "dilations", [1, 1]),
    }
    if (fill := attribute(im2col, "pad_value", 0)) or node is im2col:
        pads = [0, top, left, 0, 0, bottom, right, 0]
        image = x.add("Pad", image, pads=pads, value=float(fill))
    else:
        window["pads"] = [top, left, bottom, right]
    if node is im2col:
        x.add("Patches", image, domain=QUANT_DOMAIN, **window)
    else:
        weights = x.add("Reshape", x.add("Transpose", x.input(1)), shape=[0, *kernel, -1])
        sparse = attribute(im2col, "depthwise", 0)
        x.add("Conv", image, weights, domain=_CHANNELS_LAST, depthwise=sparse, **window)
    x.finish()
    return x.nodes


_EXPANDERS = {
    "XnorPopcountMatMul": _popcount,
    "QuantAvgPool2d": _truncating_average,
    "DebugMarker": lambda x: x.add("Identity", x.input(0)),
}
