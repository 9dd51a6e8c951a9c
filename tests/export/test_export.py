"""Exports against the qonnx executor, which shares no code with the layers."""

import copy
import json

import brevitas.export
import brevitas.nn as qnn
import numpy as np
import onnx
import pytest
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_onnx
from qonnx.util.cleanup import cleanup_model
from torch import nn

from tests.quant.networks import NETWORKS, Net, built, conv, images, residual, sequential, unet
from vecq_hw import VecQError, calibrate, export_qonnx, quantize
from vecq_hw.export.formulas import FORMULAS
from vecq_hw.quant import VecQWeight

X = images(4)


def converted(model, *bits, **options):
    quantized = quantize(model, X[:1], *bits, trial=False, **options)
    calibrate(quantized, [images(16)], batch_norm=True)
    return quantized


def exported(model, folder, x=X, **options):
    export_qonnx(model, x, folder / "model.onnx", **options)
    return ModelWrapper(str(folder / "model.onnx"))


def assert_same_outputs(graph, model, x=X):
    result = execute_onnx(graph, {graph.graph.input[0].name: x.numpy()})
    wanted = model.eval()(x).detach().numpy()
    assert wanted.std(0).max() > 1e-4
    # Where the two sum in another order, a value may round the other way; that is rare.
    assert np.isclose(result[graph.graph.output[0].name], wanted, atol=1e-5).mean() >= 0.99


def metadata_of(graph):
    (entry,) = graph.model.metadata_props
    assert entry.key == "vecq_hw"
    return json.loads(entry.value)


def stock(k):
    torch.manual_seed(0)
    options = {"weight_quant": VecQWeight, "weight_bit_width": k}
    model = nn.Sequential(
        qnn.QuantIdentity(return_quant_tensor=True),
        qnn.QuantConv2d(3, 4, 3, **options),
        qnn.QuantReLU(bit_width=4),
        nn.Flatten(),
        qnn.QuantLinear(144, 5, weight_per_channel=True, **options),
    )
    model(X)
    return model


@pytest.fixture(scope="module", params=NETWORKS)
def ordinary(request, tmp_path_factory):
    model = converted(built(request.param), 2, 4)
    return model, exported(model, tmp_path_factory.mktemp("export"))


@pytest.mark.slow
def test_the_executor_gives_the_models_outputs(ordinary):
    model, graph = ordinary
    onnx.checker.check_model(graph.model)
    assert not graph.get_nodes_by_op_type("Shape")
    assert_same_outputs(graph, model)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "a"), [(1, 1), (2, None), (3, 2), (8, 8), (16, 5)])
@pytest.mark.parametrize("options", [{}, {"per_channel": True, "lambda_": "search"}])
def test_every_option(k, a, options, tmp_path):
    model = converted(built(unet), k, a, **options)
    assert_same_outputs(exported(model, tmp_path), model)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dynamo": True}, {"dynamo": False}])
@pytest.mark.parametrize("build", [lambda: stock(1), lambda: converted(built(residual), 2, 4)])
@pytest.mark.filterwarnings("ignore")
def test_a_plain_call_of_brevitas_exporter_is_right_too(build, options, tmp_path):
    model = build()
    proto = brevitas.export.export_qonnx(model, X, str(tmp_path / "plain.onnx"), **options)
    assert_same_outputs(cleanup_model(ModelWrapper(proto)), model)


@pytest.mark.parametrize("dynamo", [False, True])
def test_stock_layers_export_quietly_and_leave_no_paths(dynamo, tmp_path, capfd):
    model = stock(2)
    graph = exported(model, tmp_path, dynamo=dynamo)
    assert capfd.readouterr() == ("", "")
    content = (tmp_path / "model.onnx").read_bytes()
    assert not any(word in content for word in (b".py", b"pkg.torch", str(tmp_path).encode()))
    assert_same_outputs(graph, model)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_weights_are_odd_integers_described_by_the_metadata(k, tmp_path):
    model = converted(built(sequential), k)
    graph = exported(model, tmp_path)
    metadata = metadata_of(graph)
    assert metadata["version"] == 1
    assert [layer["name"] for layer in metadata["layers"].values()] == ["0", "6", "9"]
    for tensor, layer in metadata["layers"].items():
        node = graph.find_producer(tensor)
        values, scale, *rest = map(graph.get_initializer, node.input)
        weights = model.get_submodule(layer["name"]).weight.detach().numpy()
        assert graph.find_consumer(tensor).name == layer["name"]
        assert (node.op_type, rest) == (("Quant", [0, k + 1]) if k > 1 else ("BipolarQuant", []))
        assert set(np.round(values / scale, 3).flat) <= set(range(1 - 2**k, 2**k, 2))
        assert (layer["bits"], layer["alpha"]) == (k, 2 * scale)
        assert layer["sigma"] == pytest.approx(weights.std(), rel=1e-4)
        assert layer["modulus_loss"] == pytest.approx(((weights - values) ** 2).sum(), rel=1e-4)


@pytest.mark.slow
def test_quantizers_are_unsigned_exactly_after_a_relu_as_finn_wants(ordinary):
    _, graph = ordinary
    for node in graph.get_nodes_by_op_type("Quant"):
        flags = {a.name: a.i for a in node.attribute}
        before = graph.find_producer(node.input[0])
        assert flags["signed"] == (before is None or before.op_type != "Relu"), node.name
        assert not flags["narrow"]


def test_a_model_in_training_mode_exports_its_inference_and_stays_as_it_was(tmp_path):
    model = converted(built(sequential)).train()
    before = copy.deepcopy(model.state_dict())
    graph = exported(model, tmp_path)
    assert all(module.training for module in model.modules())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert len(graph.get_nodes_by_op_type("BatchNormalization")) == 2
    assert_same_outputs(graph, model)


def test_exporting_again_gives_the_same_bytes(tmp_path):
    model = converted(built(residual))
    assert exported(model, tmp_path).model == exported(model, tmp_path).model


def test_odd_names_and_paths_stay_text(tmp_path):
    names = ['a"/*/\n<script>', "input", "activations"]
    model = nn.Sequential()
    for name in names:
        model.add_module(name, conv(3, 3))
    model = converted(model)
    graph = exported(model, tmp_path / "déjà vu")
    layers = metadata_of(graph)["layers"]
    assert [layer["name"] for layer in layers.values()] == names
    assert_same_outputs(graph, model)


def test_a_dilated_convolution_with_same_padding_runs_in_the_executor(tmp_path):
    torch.manual_seed(0)
    model = converted(nn.Conv2d(3, 2, (2, 3), padding="same", dilation=(3, 2)))
    assert_same_outputs(exported(model, tmp_path, dynamo=False), model)


def test_a_live_group_norm_exports(tmp_path):
    torch.manual_seed(0)
    model = converted(nn.Sequential(conv(), nn.GroupNorm(2, 4), nn.ReLU(), conv(4)), 2, 4)
    assert_same_outputs(exported(model, tmp_path), model)


@pytest.mark.slow
def test_dynamo_takes_over_where_the_older_exporter_fails(tmp_path, monkeypatch):
    monkeypatch.delitem(FORMULAS, "channel_shuffle")
    torch.manual_seed(0)
    model = converted(nn.Sequential(conv(), nn.ChannelShuffle(2), conv(4)), 2, 4)
    with pytest.raises(VecQError, match="channel_shuffle"):
        exported(model, tmp_path, dynamo=False)
    assert_same_outputs(exported(model, tmp_path), model)


def test_ranges_from_the_example_alone_draw_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="calibrate"):
        exported(quantize(sequential(), X), tmp_path)


def test_refusals_leave_no_file_and_print_nothing(tmp_path, capfd):
    model = converted(built(residual))
    with pytest.raises(VecQError, match=r"does not run on an input of shape \(1, 2, 8, 8\)"):
        exported(model, tmp_path, x=torch.zeros(1, 2, 8, 8))
    with pytest.raises(VecQError, match=r"cannot be exported.*lgamma"):
        exported(Net(lambda m, x: m.inner(x).lgamma(), inner=model), tmp_path)
    model.fc.weight.data[0, 0] = float("nan")
    with pytest.raises(VecQError, match=r"'fc\.weight' holds NaN"):
        exported(model, tmp_path)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_a_quantizer_shared_by_two_weight_tensors_is_refused(tmp_path):
    first = qnn.QuantLinear(8, 8, weight_quant=VecQWeight)
    model = nn.Sequential(first, qnn.QuantLinear(8, 8, weight_quant=first.weight_quant))
    with pytest.raises(VecQError, match="share one VecQ quantizer"):
        exported(model, tmp_path)


def test_a_file_of_the_users_is_not_replaced(tmp_path):
    (tmp_path / "model.onnx").write_text("mine")
    with pytest.raises(VecQError, match="did not generate"):
        exported(stock(2), tmp_path)
    assert (tmp_path / "model.onnx").read_text() == "mine"
