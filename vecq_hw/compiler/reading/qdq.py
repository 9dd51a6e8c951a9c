"""Rewrites the ways in which standard ONNX spells quantization into one: QDQ.

Afterwards QuantizeLinear and DequantizeLinear are the only such nodes. A Clip on the codes of a
QuantizeLinear, as in QCDQ, has become its inputs 3 and 4.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import onnx
from onnx import TensorProto

from vecq_hw.compiler.reading.nodes import QUANT_DOMAIN, Expansion, attribute, each_rewritten
from vecq_hw.errors import UnsupportedError

STATIC_QUANTIZATION = (
    "quantize the float ONNX file with onnxruntime.quantization.quantize_static, "
    "which takes samples to fix the range of each activation"
)
_DOMAINS = ("", "com.microsoft")
_DYNAMIC = ("DynamicQuantizeLinear", "DynamicQuantizeMatMul", "DynamicQuantizeLSTM")
#: QOperator nodes whose operands come as (codes, scale, zero point), and then the result's scale.
_IN_TRIPLES = (
    *("Add", "Mul", "MatMul", "Sigmoid", "LeakyRelu", "Softmax"),
    *("AveragePool", "GlobalAveragePool", "ReduceMean"),
)


def rewritten(nodes: Sequence[onnx.NodeProto]) -> list[onnx.NodeProto]:
    result = each_rewritten(nodes, _in_qdq_form)
    quantizers = {node.output[0]: node for node in result if node.op_type == "QuantizeLinear"}
    return [_with_its_clip(node, quantizers) for node in result]


def _with_its_clip(node: onnx.NodeProto, quantizers: dict[str, onnx.NodeProto]) -> onnx.NodeProto:
    if node.op_type != "Clip" or len(node.input) < 2 or node.input[0] not in quantizers:
        return node
    fused = onnx.NodeProto()
    fused.CopyFrom(quantizers[node.input[0]])
    fused.input[:] = [*[*fused.input, "", ""][:3], *node.input[1:]]
    fused.output[:] = node.output
    return fused


def _in_qdq_form(node: onnx.NodeProto) -> Iterator[onnx.NodeProto]:
    kind = node.op_type
    if node.domain not in _DOMAINS:
        yield node
    elif kind in _DYNAMIC:
        cause = "it is dynamic quantization, whose scale is a float computed from each input"
        raise UnsupportedError(node.name, cause, STATIC_QUANTIZATION)
    elif kind in ("MatMulNBits", "GatherBlockQuantized"):
        cause = "it quantizes only weights, and computes in floats"
        raise UnsupportedError(node.name, cause, STATIC_QUANTIZATION)
    elif kind in ("QuantizeLinear", "DequantizeLinear"):
        node.domain = QUANT_DOMAIN
        del node.input[3:]
        yield node
    elif kind in _EXPANDERS:
        if attribute(node, "channels_last"):
            raise UnsupportedError(
                node.name,
                "it is a channels-last operator from ONNX Runtime's graph optimizer",
                "give the file that the quantizer wrote, not an optimized one",
            )
        expansion = _QOperator(node)
        _EXPANDERS[kind](expansion)
        yield from expansion.nodes
    else:
        yield node


class _QOperator(Expansion):
    def dequantized(self, codes: str, scale: str, zero: str = "", axis: int = 1) -> str:
        return self.add("DequantizeLinear", codes, scale, zero, domain=QUANT_DOMAIN, axis=axis)

    def operand(self, first: int, axis: int = 1) -> str:
        codes, scale, zero = map(self.input, range(first, first + 3))
        return self.dequantized(codes, scale, zero, axis)

    def bias(self, i: int) -> str:
        """Integer codes under the product of the two operands' scales."""
        if not self.input(i):
            return ""
        scale = self.add("Mul", self.input(1), self.input(4))
        return self.dequantized(self.input(i), scale, axis=-1)

    def quantize(self, x: str, first: int) -> None:
        if not self.input(first + 1):
            cause = "it has no zero point for its result, and so no type"
            raise UnsupportedError(self.node.name, cause, "quantize with QuantFormat.QDQ")
        self.add("QuantizeLinear", x, self.input(first), self.input(first + 1), domain=QUANT_DOMAIN)
        self.finish()


def _in_triples(x: _QOperator) -> None:
    kind = x.node.op_type.removeprefix("QLinear")
    count = 2 if kind in ("Add", "Mul", "MatMul") else 1
    operands = [x.operand(3 * i, axis=i - 2) for i in range(count)]
    x.quantize(x.add_like(kind, *operands), 3 * count)


def _convolution(x: _QOperator) -> None:
    x.quantize(x.add_like("Conv", x.operand(0), x.operand(3, axis=0), x.bias(8)), 6)


def _gemm(x: _QOperator) -> None:
    weights = x.operand(3, axis=0 if attribute(x.node, "transB") else 1)
    beta = attribute(x.node, "alpha", 1.0)  # the bias is added to the sum before it is scaled
    y = x.add_like("Gemm", x.operand(0), weights, x.bias(6), beta=beta)
    if x.input(7):
        x.quantize(y, 7)
    else:
        x.finish()


def _concat(x: _QOperator) -> None:
    x.quantize(x.add_like("Concat", *map(x.operand, range(2, len(x.node.input), 3))), 0)


def _where(x: _QOperator) -> None:
    x.quantize(x.add("Where", x.input(0), x.operand(1), x.operand(4)), 7)


def _integer_layer(x: _QOperator) -> None:
    kind = x.node.op_type.removesuffix("Integer")
    one = x.number(1)
    axes = (1, 0) if kind == "Conv" else (-2, -1)
    operands = [x.dequantized(x.input(i), one, x.input(i + 2), axes[i]) for i in (0, 1)]
    x.add("Cast", x.add_like(kind, *operands), to=TensorProto.INT32)
    x.finish()


_EXPANDERS = {
    **{f"QLinear{kind}": _in_triples for kind in _IN_TRIPLES},
    "QLinearConv": _convolution,
    "QGemm": _gemm,
    "QLinearConcat": _concat,
    "QLinearWhere": _where,
    "ConvInteger": _integer_layer,
    "MatMulInteger": _integer_layer,
}
