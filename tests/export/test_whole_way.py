"""Converted models compile and verify with no hand edits."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.quant.networks import NETWORKS, built, conv, images, residual, sequential, unet
from vecq_hw import calibrate, compile_qonnx, export_qonnx, quantize, simulate
from vecq_hw.quant import freeze_norms
from vecq_hw.verify import verify

X = images(7)


def deployed(model, folder, batch=1, batch_norm=True, **options):
    calibrate(model, [images(16)], batch_norm=batch_norm)
    export_qonnx(model, X[:batch], folder / "model.onnx", **options)
    return compile_qonnx(folder / "model.onnx")


def assert_verifies(graph, model):
    result = verify(graph, X.numpy(), model=model)
    assert result.passed, result.difference
    assert not result.inexact


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(("bits", "batch"), [((2, 8), 1), ((4, 3), 3)])
def test_ordinary_models(network, bits, batch, tmp_path):
    model = quantize(built(network), X[:1], *bits, trial=False)
    assert_verifies(deployed(model, tmp_path, batch), model)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "a"), [(1, 1), (8, 2), (16, 12)])
def test_the_extreme_widths_per_channel(k, a, tmp_path):
    model = quantize(built(unet), X[:1], k, a, per_channel=True, lambda_="search", trial=False)
    assert_verifies(deployed(model, tmp_path), model)


@pytest.mark.slow
def test_the_dynamo_exporter(tmp_path):
    model = quantize(built(residual), X[:1], trial=False)
    assert_verifies(deployed(model, tmp_path, dynamo=True), model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [torch.zero_, lambda w: w.fill_(0.25), lambda w: w.mul_(w.abs() > w.abs().median())],
    ids=["zero", "equal", "pruned"],
)
@pytest.mark.parametrize("layer", [0, 6, 9])
def test_degenerate_weights(spoil, layer, tmp_path):
    model = built(sequential)
    spoil(model[layer].weight.data)
    model = quantize(model, X[:1], trial=False)
    assert_verifies(deployed(model, tmp_path, batch_norm=False), model)
    # BatchNorm measured on a dead layer leaves only rounding noise, which no two runs share.
    graph = deployed(model, tmp_path)
    assert np.isfinite(simulate(graph, X.numpy())).all() and model(X).isfinite().all()


def test_a_single_weight_on_unsigned_pixels(tmp_path):
    layer = nn.Linear(1, 1, bias=False)
    layer.weight.data.fill_(-0.5)
    pixels = torch.arange(256.0)[:, None]
    model = quantize(layer, pixels, input_signed=False)
    calibrate(model, pixels)
    export_qonnx(model, pixels[:1], tmp_path / "model.onnx")
    y = simulate(compile_qonnx(tmp_path / "model.onnx"), pixels.numpy())
    assert y == pytest.approx(-0.5 * pixels.numpy())


def test_group_norm_deploys_once_frozen(tmp_path):
    torch.manual_seed(0)
    model = quantize(
        nn.Sequential(conv(), nn.GroupNorm(2, 4), nn.ReLU(), conv(4)), X[:1], trial=False
    )
    assert freeze_norms(model, [X]) == ["1"]
    graph = deployed(model, tmp_path)
    assert len(graph.nodes) == 3
    assert_verifies(graph, model)
