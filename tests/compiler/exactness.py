"""Holds a model to the oracle, to `verify` and to ONNX Runtime, and runs its quantizer."""

import numpy as np
import onnx
import onnxruntime
from onnxruntime import quantization

import vecq_hw
from tests import oracle
from tests.compiler.cases.registry import assert_same
from vecq_hw.verify import verify


def verified(model, inputs, engine="numpy", **options):
    graph = vecq_hw.compile_qonnx(model, **options)
    result = verify(graph, inputs, engine=engine)
    assert result.passed, result.difference
    return graph


def assert_exact(model, inputs, engine="numpy", **options):
    graph = verified(model, inputs, engine, **options)
    assert graph.inexact == ()
    expected = oracle.run(model, inputs)
    assert all(len(np.unique(y)) > 1 for y in expected.values())
    assert_same(vecq_hw.simulate(graph, inputs), expected)
    return graph


def in_onnx_runtime(model, inputs):
    """The first output, sample by sample, with every node run as the file has it."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    inputs = inputs if isinstance(inputs, dict) else {session.get_inputs()[0].name: inputs}
    rows = zip(*inputs.values(), strict=True)
    feeds = ({name: x[None] for name, x in zip(inputs, row, strict=True)} for row in rows)
    return np.concatenate([session.run(None, feed)[0] for feed in feeds])


class Samples(quantization.CalibrationDataReader):
    def __init__(self, name, x):
        self.feeds = ({name: row[None]} for row in x)

    def get_next(self):
        return next(self.feeds, None)


def statically_quantized(model, x, folder, **options):
    samples = Samples(model.graph.input[0].name, np.float32(x))
    onnx.save(model, folder / "float.onnx")
    quantization.quantize_static(folder / "float.onnx", folder / "static.onnx", samples, **options)
    return onnx.load(folder / "static.onnx")
