"""Applies a quantizer ahead of its place, for a node that commutes with it and needs integers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import onnx

from vecq_hw.compiler.lowering import qdq, quantizers
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Constant, Unquantized, Value


def quantized_early(cx: Context, i: int = 0) -> Value:
    """Operand `i` through the quantizer that the node's result is bound for, if there is one."""
    value, quantizer = cx.operand(i), cx.ahead.get(cx.node.output[0])
    if quantizer is None or not isinstance(value, Activation | Unquantized):
        return value
    # A pool keeps the channels in place, so the quantizer right after it may have a scale for each.
    pooled = cx.node.op_type == "MaxPool" and quantizer.input[0] == cx.node.output[0]
    pooled &= quantizer.op_type != "QuantizeLinear"  # whose scales do not broadcast
    for name in filter(None, quantizer.input[1:]):
        if not isinstance(parameter := cx.values.get(name), Constant):
            return value
        if math.prod(parameter.shape[2 - len(value.shape) :] if pooled else parameter.shape) > 1:
            return value
        if len(parameter.shape) > len(value.shape):
            return value
        if quantizer.op_type == "BipolarQuant" and (parameter.value <= 0).any():
            return value
    return _applied_early(cx, quantizer, i)


def _applied_early(cx: Context, quantizer: onnx.NodeProto, i: int) -> Activation:
    node = onnx.NodeProto()
    node.CopyFrom(quantizer)
    node.input[0] = cx.node.input[i]
    before = cx.findings.early.pop(node.output[0], [])
    there = replace(cx, node=node)
    result = (quantizers.HANDLERS | qdq.HANDLERS)[node.op_type](there)
    assert isinstance(result, Activation)
    if node.op_type == "QuantizeLinear":
        result = qdq.dequantized(there, result)
    cx.findings.early[node.output[0]] = [*before, cx.findings.probes.pop()]
    return cx.integer(result)


def input_part_quantized(cx: Context, i: int, axis: int, span: slice) -> Value:
    """Operand `i` of a Concat, a function of a model input that fills `span` of `axis`.

    A quantizer right after the Concat may have a scale per feature. The part takes its share.
    """
    value, quantizer = quantized_early(cx, i), cx.ahead.get(cx.node.output[0])
    if not isinstance(value, Unquantized) or value.has_format or quantizer is None:
        return value
    if quantizer.op_type != "Quant" or quantizer.input[0] != cx.node.output[0]:
        return value
    from_the_end, values = axis - len(value.shape), dict(cx.values)
    for name in quantizer.input[1:]:
        if not isinstance(parameter := cx.values.get(name), Constant):
            return value
        if len(parameter.shape) >= -from_the_end and parameter.shape[from_the_end] > 1:
            share: Any = (..., span, *[slice(None)] * (-from_the_end - 1))
            values[name] = Constant(parameter.value[share], parameter.exact[share])
    return _applied_early(replace(cx, values=values), quantizer, i)


def integer_operand(cx: Context, i: int = 0) -> Activation:
    """Operand `i` of a node that commutes with quantizers. A model input gets its one here."""
    raw = isinstance(cx.operand(i), Unquantized)
    return cx.integer(quantized_early(cx, i) if raw else cx.operand(i))
