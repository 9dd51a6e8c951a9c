"""Resizes and pools that the exporters would get wrong deploy with torch's values."""

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from vecq_hw import calibrate, compile_qonnx, export_qonnx, simulate
from vecq_hw.nn import VecQIdentity


def assert_same_pixels(shape, folder, dynamo=False, layer=nn.Upsample, **options):
    """Returns the file's operators."""
    x = torch.rand(3, 2, *shape, generator=torch.Generator().manual_seed(0))
    model = nn.Sequential(VecQIdentity(12), layer(**options))
    calibrate(model, [x])
    export_qonnx(model, x[:1], folder / "model.onnx", dynamo=dynamo)
    y = simulate(compile_qonnx(folder / "model.onnx"), x.numpy())
    np.testing.assert_allclose(y, model.eval()(x).numpy(), atol=1e-6)
    return [node.op_type for node in onnx.load(folder / "model.onnx").graph.node]


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((14,), {"size": 46}),
        ((26, 14), {"size": (44, 46)}),
        ((2,), {"scale_factor": 41}),
        ((10, 30), {"scale_factor": (0.7, 1.1)}),
        ((7, 7), {"scale_factor": 1.1}),
        ((9, 5), {"scale_factor": 1.7, "recompute_scale_factor": True}),
        ((6, 9), {"size": (4, 21), "mode": "nearest-exact"}),
    ],
)
def test_odd_ratios(shape, options, tmp_path):
    assert_same_pixels(shape, tmp_path, **options)


@pytest.mark.slow
def test_through_dynamo(tmp_path):
    assert_same_pixels((26, 14), tmp_path, dynamo=True, size=(44, 46))


@pytest.mark.parametrize("options", [{"scale_factor": (2, 3)}, {"size": (8, 5)}])
def test_whole_factors_stay_a_resize_as_finn_wants(options, tmp_path):
    assert assert_same_pixels((4, 5), tmp_path, **options) == ["Quant", "Resize"]


@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 2, "divisor_override": 3},
        {"kernel_size": (3, 2), "stride": 2, "padding": (1, 0), "divisor_override": 1},
        {
            "kernel_size": 3,
            "stride": (2, 3),
            "padding": 1,
            "ceil_mode": True,
            "divisor_override": 8,
        },
    ],
)
def test_a_pool_with_its_own_divisor(options, tmp_path):
    assert_same_pixels((8, 5), tmp_path, layer=nn.AvgPool2d, **options)
