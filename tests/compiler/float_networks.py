"""Ordinary float networks, and the files that ONNX Runtime's quantizer makes of them."""

import io
from functools import cache

import torch
from torch import nn

from tests.compiler.brevitas_networks import IMAGE, Wired


def unit(inputs, outputs, activation, kernel=3, **options):
    conv = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, **options)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), activation)


def head(width):
    return nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 5)


def residual():
    branch = nn.Sequential(unit(4, 4, nn.ReLU()), unit(4, 4, nn.Identity()))
    block = Wired(lambda x, branch: (x + branch(x)).relu(), branch)
    stem = unit(3, 4, nn.ReLU()), nn.MaxPool2d(3, 2, 1)
    return nn.Sequential(*stem, block, *head(4), nn.Softmax(1))


def mobile():
    gate = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Conv2d(6, 6, 1), nn.Hardsigmoid())
    depthwise = unit(6, 6, nn.ReLU6(), groups=6, stride=2)
    excited = Wired(lambda x, gate: x * gate(x), gate)
    return nn.Sequential(
        unit(3, 6, nn.Hardswish(), 1), depthwise, excited, unit(6, 4, nn.SiLU(), 1), *head(4)
    )


def branches():
    def wiring(x, a, b, pool):
        return torch.cat([a(x), b(x), pool(x)], 1)

    parts = unit(3, 2, nn.LeakyReLU(), 1), unit(3, 3, nn.Sigmoid()), nn.AvgPool2d(3, 1, 1)
    ending = nn.AvgPool2d(2), nn.Flatten(), nn.Linear(128, 5), nn.Tanh()
    return nn.Sequential(Wired(wiring, *parts), *ending)


def segmenter():
    def wiring(x, down, transposed, nearest):
        return torch.cat([x, transposed(y := down(x)), nearest(y)], 1)

    ups = nn.ConvTranspose2d(4, 2, 2, 2), nn.Upsample(scale_factor=2)
    decoder = Wired(wiring, unit(3, 4, nn.PReLU(4), stride=2), *ups)
    return nn.Sequential(decoder, nn.Conv2d(9, 3, 1), nn.Softmax(1))


def signal():
    causal = nn.ConstantPad1d((4, 0), 0), nn.Conv1d(2, 4, 3, dilation=2), nn.ELU()
    layers = nn.MaxPool1d(2), nn.Conv1d(4, 4, 3, padding=1), nn.ReLU(), nn.AvgPool1d(3)
    return nn.Sequential(*causal, *layers, nn.Flatten(), nn.Linear(8, 5), nn.LogSoftmax(1))


def transformer():
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0, "gelu", batch_first=True, norm_first=True)
    return nn.Sequential(nn.Linear(4, 8), layer, Wired(lambda x: x.mean(1)), nn.Linear(8, 5))


NETWORKS = {build.__name__: (build, IMAGE) for build in (residual, mobile, branches, segmenter)}
NETWORKS |= {"signal": (signal, (2, 12)), "transformer": (transformer, (6, 4))}


@cache
def float_file(name):
    torch.manual_seed(0)
    build, shape = NETWORKS[name]
    x, file = torch.randn(16, *shape), io.BytesIO()
    options = {"input_names": ["x"], "opset_version": 20, "dynamo": False}
    torch.onnx.export(build().eval(), (x[:1],), file, **options)
    return file.getvalue(), x.numpy()
