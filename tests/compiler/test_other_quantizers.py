"""Whole networks as ONNX Runtime's quantizer and Brevitas's QCDQ export write them."""

import numpy as np
import onnx
import pytest
import torch
from brevitas.export import export_onnx_qcdq
from onnxruntime.quantization import QuantFormat, QuantType

import vecq_hw
from tests.compiler.exactness import assert_exact, in_onnx_runtime, statically_quantized, verified
from tests.compiler.float_networks import float_file
from tests.compiler.test_brevitas_exports import exported
from vecq_hw.verify import verify

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

CONTRIB = {"UseQDQContribOps": True}
SYMMETRIC = {"ActivationSymmetric": True, "AddQDQPairToWeight": True, "DedicatedQDQPair": True}
SETTINGS = {
    "int8": {},
    "uint8": {
        "activation_type": QuantType.QUInt8,
        "weight_type": QuantType.QUInt8,
        "per_channel": True,
    },
    "symmetric": {"per_channel": True, "extra_options": SYMMETRIC | {"QuantizeBias": False}},
    "uint16": {"activation_type": QuantType.QUInt16, "extra_options": CONTRIB},
    "int4": {"weight_type": QuantType.QInt4, "per_channel": True, "extra_options": CONTRIB},
    "QOperator": {
        "quant_format": QuantFormat.QOperator,
        "activation_type": QuantType.QUInt8,
        "per_channel": True,
    },
}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("residual", "int8"),
        ("residual", "QOperator"),
        ("mobile", "uint8"),
        ("mobile", "QOperator"),
        ("branches", "int4"),
        ("branches", "QOperator"),
        ("segmenter", "symmetric"),
        ("signal", "uint16"),
        ("transformer", "int8"),
        ("transformer", "QOperator"),
    ],
)
def test_quantized_by_onnx_runtime(name, setting, tmp_path):
    content, x = float_file(name)
    model = statically_quantized(onnx.load_from_string(content), x, tmp_path, **SETTINGS[setting])
    by_oracle = setting != "QOperator" and name != "transformer"
    graph = (assert_exact if by_oracle else verified)(model, x[:2])
    assert len(graph.inexact) == (3 if name == "transformer" else 0)  # two norms and a softmax
    theirs = in_onnx_runtime(model, x)
    assert np.abs(vecq_hw.simulate(graph, x) - theirs).max() < 0.02 * np.ptp(theirs)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("int32_bias", {"export_weight_q_node": True}),
        ("shifted", {}),
        ("pooled_silu", {}),
        ("per_channel_activations", {}),
    ],
)
def test_qcdq_from_brevitas_is_the_model_that_qonnx_is(name, options, tmp_path):
    qonnx, x, network = exported(name, dynamo=False)
    path = tmp_path / "qcdq.onnx"
    export_onnx_qcdq(network, torch.tensor(x[:1]), export_path=path, dynamo=False, **options)
    graph, twin = vecq_hw.compile_qonnx(path), vecq_hw.compile_qonnx(qonnx)
    result = verify(graph, x, model=network)
    assert result.passed and result.weights_compared, result.difference
    assert (len(graph.nodes), graph.weight_bits) == (len(twin.nodes), twin.weight_bits)
    np.testing.assert_allclose(vecq_hw.simulate(graph, x), vecq_hw.simulate(twin, x), 1e-6)
