"""Unmodified torchvision and segmentation-models-pytorch networks, on small images.

These run in the environment of requirements/vision.txt. benchmarks/paper_models.py runs the same
networks at the paper's size.
"""

import numpy as np
import pytest
import segmentation_models_pytorch as smp
import torch
import torchvision

import vecq_hw
from vecq_hw.quant import quantized_layers
from vecq_hw.verify import verify


def saliency(decoder, **options):
    return lambda: decoder("resnet18", encoder_weights=None, activation="sigmoid", **options)


NARROW = {"encoder_depth": 4, "decoder_channels": (32, 16, 8, 8)}
NETWORKS = {
    "resnet18": lambda: torchvision.models.resnet18(num_classes=10),
    "mobilenet_v2": lambda: torchvision.models.mobilenet_v2(num_classes=10, width_mult=0.35),
    "unet": saliency(smp.Unet, **NARROW),
    "fpn": saliency(smp.FPN, decoder_pyramid_channels=32, decoder_segmentation_channels=64),
    "linknet": saliency(smp.Linknet, encoder_depth=4),
    "unet++": saliency(smp.UnetPlusPlus, **NARROW),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_it_converts_trains_exports_compiles_and_verifies(name, tmp_path):
    torch.manual_seed(0)
    original, x = NETWORKS[name](), torch.randn(6, 3, 64, 64)
    model = vecq_hw.quantize(original, x[:1], weight_bits=2, act_bits=8)
    layers = quantized_layers(model)
    assert len(layers) == sum(p.dim() > 1 for p in original.parameters())

    model(x).square().mean().backward()
    trained = [layer.weight.grad for layer in layers.values() if layer.weight.grad is not None]
    assert len(trained) > 20 and all(g.isfinite().all() and g.any() for g in trained)

    vecq_hw.calibrate(model, [x], batch_norm=True)
    vecq_hw.export_qonnx(model, x[:1], tmp_path / "model.onnx")
    graph = vecq_hw.compile_qonnx(tmp_path / "model.onnx")
    result = verify(graph, x[:2].numpy(), engine="c", model=model)
    assert result.passed, result.difference
    assert not result.inexact
    first, second = vecq_hw.simulate(graph, x[:2].numpy())
    assert not np.allclose(first, second)
