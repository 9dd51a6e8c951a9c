"""Brevitas's own quantizers and layers deploy with the values that the live model computes."""

import brevitas.nn as qnn
import numpy as np
import pytest
import torch
from brevitas import quant
from brevitas.core.function_wrapper import FloorSte
from brevitas.quant.mx_quant_ocp import MXInt8Weight
from brevitas.quant.shifted_scaled_int import ShiftedUint8ActPerTensorFloat as ShiftedAct
from brevitas.quant.shifted_scaled_int import ShiftedUint8WeightPerTensorFloat as ShiftedWeight
from qonnx.core.modelwrapper import ModelWrapper
from torch import nn

from tests.quant.networks import Net
from vecq_hw import VecQError, compile_qonnx, export_qonnx, simulate
from vecq_hw.verify import verify

TENSOR = {"return_quant_tensor": True}
X = torch.randn(24, 8, generator=torch.Generator().manual_seed(0))

WEIGHTS = {
    "accumulator-aware": {
        "weight_quant": quant.Int8AccumulatorAwareWeightQuant,
        "weight_accumulator_bit_width": 16,
    },
    "zero-centred accumulator-aware": {
        "weight_quant": quant.Int8AccumulatorAwareZeroCenterWeightQuant,
        "weight_accumulator_bit_width": 16,
    },
    "normalized": {"weight_quant": quant.Int8WeightNormL2PerChannelFixedPoint},
    "decoupled": {"weight_quant": quant.Int4WeightPerTensorFloatDecoupled},
    "ternary": {"weight_quant": quant.SignedTernaryWeightPerTensorConst, "weight_threshold": 0.9},
    "floor": {"weight_float_to_int_impl_type": "FLOOR", "weight_bit_width": 3},
    "one unsigned bit": {"weight_quant": ShiftedWeight, "weight_bit_width": 1},
    "one signed bit": {"weight_bit_width": 1, "weight_narrow_range": False},
    "floored bias": {"bias_quant": quant.Int16Bias, "bias_float_to_int_impl_type": "FLOOR"},
}
ACTIVATIONS = {
    "one-bit relu": lambda: qnn.QuantReLU(bit_width=1),
    "one-bit sigmoid": lambda: qnn.QuantSigmoid(bit_width=1),
    "one signed bit": lambda: qnn.QuantIdentity(bit_width=1),
    "one shifted bit": lambda: qnn.QuantIdentity(ShiftedAct, bit_width=1),
    "ternary": lambda: qnn.QuantIdentity(quant.SignedTernaryActPerTensorConst, threshold=0.3),
    "toward zero": lambda: qnn.QuantIdentity(float_to_int_impl_type="ROUND_TO_ZERO", bit_width=3),
    "floor as a class": lambda: qnn.QuantIdentity(float_to_int_impl=FloorSte, bit_width=3),
}


def mlp(activation=lambda: qnn.QuantReLU(**TENSOR), **options):
    torch.manual_seed(0)
    first, second = qnn.QuantLinear(8, 12, **options), qnn.QuantLinear(12, 3)
    return nn.Sequential(qnn.QuantIdentity(**TENSOR), first, activation(), second)


def assert_deploys(model, folder, **options):
    model(X)
    export_qonnx(model, X[:1], folder / "model.onnx", **options)
    graph = compile_qonnx(folder / "model.onnx")
    with torch.no_grad():
        wanted = model.eval()(X)
    wanted = getattr(wanted, "value", wanted).numpy()
    assert wanted.std(0).max() > 1e-3
    assert np.isclose(simulate(graph, X.numpy()), wanted, atol=1e-5).all(1).mean() > 0.9
    result = verify(graph, X.numpy(), model=model)
    assert result.passed, result.difference


@pytest.mark.slow
@pytest.mark.parametrize("kind", WEIGHTS)
def test_weights(kind, tmp_path):
    assert_deploys(mlp(**WEIGHTS[kind]), tmp_path, dynamo=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ACTIVATIONS)
def test_activations(kind, tmp_path):
    assert_deploys(mlp(ACTIVATIONS[kind]), tmp_path, dynamo=False)


@pytest.mark.slow
def test_through_dynamo(tmp_path):
    options = WEIGHTS["accumulator-aware"] | {"bias_quant": quant.Int32Bias}
    model = mlp(lambda: qnn.QuantReLU(bit_width=1, **TENSOR), **options)
    assert_deploys(model, tmp_path, dynamo=True)


def test_a_shared_quantizer_and_a_bias_on_two_grids(tmp_path):
    torch.manual_seed(0)
    twice = qnn.QuantLinear(8, 8, bias_quant=quant.Int8Bias, weight_bit_width=3)
    sharing = qnn.QuantLinear(8, 8, weight_quant=twice.weight_quant)
    relus = qnn.QuantReLU(**TENSOR), qnn.QuantReLU(bit_width=3, **TENSOR)
    first = qnn.QuantIdentity(**TENSOR)
    assert_deploys(nn.Sequential(first, twice, relus[0], sharing, relus[1], twice), tmp_path)


def test_a_model_that_returns_a_quant_tensor(tmp_path):
    assert_deploys(mlp().append(qnn.QuantIdentity(**TENSOR)), tmp_path)


def test_a_weight_next_to_a_tie_keeps_its_trained_code(tmp_path):
    """In float32 these quotients are ties. In exact arithmetic most lie to one side."""
    layer = qnn.QuantLinear(128, 1, bias=False)
    layer.weight.data = torch.cat([torch.arange(127) + 0.5, torch.tensor([127.0])])[None] * 0.013
    trained = layer.quant_weight().int().numpy()
    export_qonnx(layer, torch.zeros(1, 128), tmp_path / "model.onnx")
    file = ModelWrapper(str(tmp_path / "model.onnx"))
    (node,) = file.get_nodes_by_op_type("Quant")
    values, scale = (file.get_initializer(name).astype(float) for name in node.input[:2])
    assert (np.round(layer.weight.detach().double().numpy() / scale) != trained).any()
    assert values / scale == pytest.approx(trained, abs=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mlp(weight_quant=MXInt8Weight), r"'1\.weight_quant': QONNX has no form"),
        (lambda: mlp(lambda: qnn.QuantIdentity(float_to_int_impl_type="DPU")), r"'2'.*DPU"),
        (lambda: Net(lambda m, x: m.rnn(x[None])[0], rnn=qnn.QuantRNN(8, 2)), r"'rnn.*VecQLSTM"),
        (lambda: mlp(weight_quant_delay_steps=99), r"first at layer '1\.weight_quant'"),
    ],
)
def test_what_qonnx_cannot_hold_is_refused_by_name(build, message, tmp_path):
    with pytest.raises(VecQError, match=message):
        export_qonnx(build(), X[:1], tmp_path / "model.onnx", dynamo=False)
