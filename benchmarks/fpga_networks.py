"""Published networks as QONNX files, untrained, for the FPGA benchmarks.

Cycles and resources depend on a network's shape and bit widths, and hardly on its training.
"""

import warnings

import torch
from torch import nn

from benchmarks import common, networks


def images(count, side):
    """Seeded noise at several scales, so that images still differ after a global average."""
    torch.manual_seed(0)
    layers = (torch.randn(count, 3, cells, cells) for cells in (1, 4, 16, side))
    return (sum(nn.functional.interpolate(x, side, mode="bilinear") for x in layers) / 2).numpy()


def mobilenet_v1():
    """Howard et al., 2017."""
    layers, inputs = [*networks.normed(3, 32, 3, 2), nn.ReLU()], 32
    stages = [(64, 1), (128, 2), (128, 1), (256, 2), (256, 1), (512, 2), *[(512, 1)] * 5]
    for width, stride in [*stages, (1024, 2), (1024, 1)]:
        layers += [*networks.normed(inputs, inputs, 3, stride, inputs), nn.ReLU()]
        layers += [*networks.normed(inputs, width), nn.ReLU()]
        inputs = width
    return nn.Sequential(*layers, *networks.head(inputs))


def export_imagenet(name, weight_bits, act_bits, path):
    """Through `vecq_hw.quantize`, with every layer at these bits, and the image at eight."""
    build, x = mobilenet_v1 if name == "mobilenet_v1" else getattr(networks, name), images(4, 224)
    with warnings.catch_warnings(action="ignore"):  # of the accuracy, which is none
        common.export_quantized(common.seeded(build, x), x, path, weight_bits, act_bits)


def export_cnv(bits, path):
    """FINN's CIFAR-10 network, as Brevitas defines and exports it."""
    from brevitas.export import export_qonnx
    from brevitas_examples.bnn_pynq.models import model_with_cfg

    x = torch.from_numpy(images(32, 32))
    model, _ = model_with_cfg(f"cnv_{bits}w{bits}a", False)
    for module in model.modules():
        if hasattr(module, "running_mean"):
            module.momentum = 1.0
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        model.train()(x)
        export_qonnx(model.eval(), x[:1], str(path), dynamo=False)
