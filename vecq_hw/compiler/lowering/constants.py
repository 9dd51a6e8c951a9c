"""Folds nodes whose inputs are all constant."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.functions import FUNCTIONS
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Constant, QuantizedConstant, Value
from vecq_hw.errors import VecQError

#: Larger constants are weights on the way to their quantizer, and are folded in float32.
_EXACT_ELEMENTS = 1 << 14


def read_tensor(tensor: onnx.TensorProto) -> Constant:
    try:
        return Constant(numpy_helper.to_array(tensor))
    except (ValueError, TypeError, KeyError, OSError, onnx.checker.ValidationError):
        raise VecQError(
            f"The data of tensor {tensor.name!r} is damaged. Export it again."
        ) from None


def _power(base: Fraction, exponent: Fraction) -> Fraction:
    if exponent.denominator <= 2 and abs(exponent) <= 64:
        return (base if exponent.denominator == 1 else exact.sqrt(base)) ** exponent.numerator
    return FUNCTIONS["Exp"].exact(exponent * FUNCTIONS["Log"].exact(base))


_ARITHMETIC: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "Add": (np.add, np.add),
    "Sub": (np.subtract, np.subtract),
    "Mul": (np.multiply, np.multiply),
    "Div": (np.divide, np.divide),
    "Neg": (np.negative, np.negative),
    "Abs": (np.abs, np.abs),
    "Pow": (np.power, lambda a, b: exact.each(_power, a, b)),
    "Sqrt": (np.sqrt, lambda a: exact.each(exact.sqrt, a)),
    "Reciprocal": (np.reciprocal, lambda a: 1 / a),
}


def fold(cx: Context) -> Value | list[Value]:
    kind = cx.node.op_type
    if kind == "Constant":
        value = helper.get_attribute_value(cx.node.attribute[0])
        if isinstance(value, onnx.TensorProto):
            return read_tensor(value)
        return Constant(
            np.array(value, np.float32 if "float" in cx.node.attribute[0].name else None)
        )
    operands = [cx.constant(i) for i in range(len(cx.node.input)) if cx.has(i)]
    if kind in ("Mul", "Div") and (scaled := _scaled_weights(kind, *operands)):
        return scaled
    if kind == "ConstantOfShape":
        cx.check_size(operands[0].value.tolist())
    if kind not in _ARITHMETIC or operands[0].value.dtype.kind != "f":
        return [Constant(result) for result in _run(cx)]
    cx.check_size(np.broadcast_shapes(*(c.shape for c in operands)))
    approximate, exactly = _ARITHMETIC[kind]
    value = np.asarray(approximate(*(c.value for c in operands)), operands[0].value.dtype)
    if value.size > _EXACT_ELEMENTS or not np.isfinite(value).all():
        return Constant(value)
    return Constant(value, np.asarray(exactly(*(c.exact for c in operands)), object))


def _scaled_weights(kind: str, a: Constant, b: Constant) -> QuantizedConstant | None:
    """Quantized weights stay on their grid under a factor, as QKeras exports have it."""
    if kind == "Mul" and not isinstance(a, QuantizedConstant):
        a, b = b, a
    if not isinstance(a, QuantizedConstant) or np.broadcast_shapes(a.shape, b.shape) != a.shape:
        return None
    if math.prod(b.shape) > _EXACT_ELEMENTS:
        return None
    compact = a.which[tuple(slice(None) if step else slice(1) for step in a.which.strides)]
    scale = a.scales[compact] * b.exact if kind == "Mul" else a.scales[compact] / b.exact
    return QuantizedConstant.on_grid(a.codes, np.asarray(scale, object), a.origin)


def _run(cx: Context) -> list[Any]:
    """Shape arithmetic and the like is left to ONNX Runtime."""
    import onnxruntime

    names = dict.fromkeys(filter(None, cx.node.input))
    tensors = [
        numpy_helper.from_array(cx.constant(list(cx.node.input).index(n)).value, n) for n in names
    ]
    outputs = [onnx.ValueInfoProto(name=name) for name in cx.node.output]
    graph = helper.make_graph([cx.node], "constant", [], outputs, tensors)
    model = helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", cx.opset)], ir_version=10
    )
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    try:
        session = onnxruntime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"]
        )
        return list(session.run(None, {}))
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        cause = f"its constant value cannot be computed ({error})"
        raise cx.refusal(cause, "store the value as an initializer") from None
