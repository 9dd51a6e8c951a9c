"""Runs a QONNX model under the exactness contract.

A float32 input stays float32 up to and including its first quantizer, as in QONNX's own executor.
All else is exact: constants, inputs given in float64, and whatever follows a quantizer.
"""

from fractions import Fraction

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from tests.oracle.operators import ARITHMETIC, MOVES
from tests.oracle.qdq import QDQ
from tests.oracle.quantizers import QUANTIZERS
from tests.oracle.reals import exact


def _attribute(attribute):
    match value := helper.get_attribute_value(attribute):
        case bytes():
            return value.decode()
        case float():
            return Fraction(value)
        case TensorProto():
            return widened(numpy_helper.to_array(value))
    return value


def _arithmetic(kind, inputs, attributes, opset):
    if kind == "Resize" and opset < 11:
        kind = "Upsample"
    if kind.endswith("Softmax") and opset < 13:
        (x,) = inputs
        rows = MOVES["Flatten"](x, attributes.get("axis", 1))
        return _arithmetic(kind, [rows], {}, 13).reshape(x.shape)
    types = {x.dtype.name for x in inputs if x is not None}
    if "float32" in types:
        inputs = [x if x is None else x.astype(np.float32) for x in inputs]
    y = ARITHMETIC[kind](*(x if x is None else exact(x) for x in inputs), **attributes)
    whole = len(types) == 1 and "int" in min(types)
    dtype = np.float32 if "float32" in types else inputs[0].dtype if whole else object
    return np.asarray(y, object).astype(dtype)


def widened(constant):
    return constant.astype(np.float64) if constant.dtype == np.float32 else constant


def evaluate(node, inputs, opset):
    """The node's outputs. An input that is left out is None."""
    kind, attributes = node.op_type, {a.name: _attribute(a) for a in node.attribute}
    if kind in QUANTIZERS:
        return [QUANTIZERS[kind](*inputs, **attributes)]
    if kind in QDQ:
        return [QDQ[kind](*inputs, **attributes)]
    if kind == "TopK":
        return MOVES[kind](*inputs, **attributes)
    if kind == "Split":
        return MOVES[kind](*inputs, **attributes | {"num_outputs": len(node.output)})
    if kind in MOVES:
        return [np.asarray(MOVES[kind](*inputs, **attributes))]
    if not node.domain.endswith("channels_last"):
        return [_arithmetic(kind, inputs, attributes, opset)]
    moved = 2 if kind == "Conv" else 1
    inputs = [np.moveaxis(x, -1, 1) for x in inputs[:moved]] + inputs[moved:]
    return [np.moveaxis(_arithmetic(kind, inputs, attributes, opset), 1, -1)]


def opset_of(model):
    return next(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))


def _advance(nodes, values, opset):
    """Run the nodes whose inputs are known, and return the others."""
    waiting = []
    for node in nodes:
        if all(name in values for name in node.input):
            results = evaluate(node, [values[name] for name in node.input], opset)
            values.update(zip(node.output, results, strict=False))
        else:
            waiting.append(node)
    return waiting


def run(model, inputs):
    """Outputs by name, as float64. `inputs` is an array or a dict, of any number of samples."""
    graph, opset = model.graph, opset_of(model)
    constants = {"": None} | {t.name: widened(numpy_helper.to_array(t)) for t in graph.initializer}
    declared = [x for x in graph.input if x.name not in constants]
    if not isinstance(inputs, dict):
        inputs = {declared[0].name: inputs}
    nodes = _advance(graph.node, constants, opset)
    batch = declared[0].type.tensor_type.shape.dim[0].dim_value or 1
    outputs = {y.name: [] for y in graph.output}
    for start in range(0, len(inputs[declared[0].name]), batch):
        values = constants | {name: x[start : start + batch] for name, x in inputs.items()}
        assert not _advance(nodes, values, opset)
        for name, parts in outputs.items():
            parts.append(values[name].astype(np.float64))
    return {name: np.concatenate(parts) for name, parts in outputs.items()}
