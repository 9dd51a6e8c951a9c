"""Ordinary small networks without weights, of the kinds that people put on a microcontroller."""

from itertools import pairwise

from torch import nn

from benchmarks.networks import Residual, normed
from benchmarks.pretrained import ResNet8
from vecq_hw.models import digits_cnn
from vecq_hw.models.paper import plain_cnn


def unit(*arguments, **options):
    return *normed(*arguments, **options), nn.ReLU()


def pooled_head(inputs, classes):
    return nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, classes)


def dense(*widths):
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Flatten(), *layers[:-1]


def narrow_cnn():
    first = nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    rest = nn.Conv2d(8, 20, 3, padding=1), nn.ReLU(), nn.Conv2d(20, 32, 3, 2), nn.ReLU()
    return *first, *rest, *dense(800, 6)


def odd_cnn():
    first = *unit(1, 7, 5), nn.MaxPool2d(2), *unit(7, 13, 3), nn.MaxPool2d(3, 2)
    return *first, *unit(13, 27, 3), *pooled_head(27, 5)


def lenet():
    first = nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.AvgPool2d(2)
    return *first, nn.Conv2d(6, 16, 5), nn.ReLU(), nn.AvgPool2d(2), *dense(400, 120, 84, 10)


def mnist_cnn():
    first = nn.Conv2d(1, 10, 5), nn.MaxPool2d(2), nn.ReLU()
    return *first, nn.Conv2d(10, 20, 5), nn.MaxPool2d(2), nn.ReLU(), *dense(320, 50, 10)


def wide_cnn():
    first = *unit(3, 48, 3), *unit(48, 48, 3), nn.MaxPool2d(2)
    return *first, *unit(48, 96, 3), *unit(96, 96, 3), nn.MaxPool2d(2), *dense(1536, 10)


def resnet():
    layers, inputs = [*unit(3, 12, 3)], 12
    for width in (12, 24, 40):
        stride = 1 + (width > inputs)
        body = *unit(inputs, width, 3, stride), *normed(width, width, 3)
        skip = nn.Sequential(*normed(inputs, width, 1, stride)) if stride > 1 else None
        layers += [Residual(body, skip), nn.ReLU()]
        inputs = width
    return *layers, *pooled_head(inputs, 10)


def separable(inputs, outputs, stride=1):
    return *unit(inputs, inputs, 3, stride, inputs), *unit(inputs, outputs)


def ds_cnn():
    blocks = (part for _ in range(3) for part in separable(44, 44))
    return *unit(1, 44, 5, 2), *blocks, *pooled_head(44, 8)


def mobilenet():
    layers = [*unit(3, 8, 3, 2)]
    for inputs, outputs in pairwise((8, 16, 32, 32, 64, 64, 128, 128)):
        layers += separable(inputs, outputs, 1 + (16 <= inputs < outputs))
    return *layers, *pooled_head(128, 2)


def inverted_residuals():
    def block(inputs, outputs, stride):
        wide = 4 * inputs
        return *unit(inputs, wide), *unit(wide, wide, 3, stride, wide), *normed(wide, outputs)

    first = *unit(3, 12, 3, 2), Residual(block(12, 12, 1)), *block(12, 20, 2)
    return *first, Residual(block(20, 20, 1)), *unit(20, 80), *pooled_head(80, 10)


def motion_1d():
    first = nn.Conv1d(6, 18, 7, padding=3), nn.ReLU(), nn.MaxPool1d(2)
    second = nn.Conv1d(18, 36, 5, padding=2), nn.ReLU(), nn.MaxPool1d(2)
    return *first, *second, nn.Conv1d(36, 36, 3), nn.ReLU(), *dense(36 * 30, 6)


def audio_1d():
    layers = [nn.Conv1d(1, 16, 32, 4), nn.ReLU()]
    for dilation in (1, 2, 4):
        layers += [nn.Conv1d(16, 16, 3, dilation=dilation), nn.BatchNorm1d(16), nn.ReLU()]
    return *layers, nn.AdaptiveAvgPool1d(1), *dense(16, 4)


def small_cnn():
    """32C5-BN-MP2-32C5-BN-MP2-64C5-BN-MP2-64FC-10."""
    return [plain_cnn((3, 32, 32), 10, kernel=5, stages=[[32], [32], [64]], hidden=64)]


def keyword_spotter():
    """A 10x4 convolution and four depthwise-separable blocks of 64 channels, for 12 words."""
    first = nn.Conv2d(1, 64, (10, 4), 2, (5, 1), bias=False), nn.BatchNorm2d(64), nn.ReLU()
    return *first, *(part for _ in range(4) for part in separable(64, 64)), *pooled_head(64, 12)


#: The layers of each network, and the shape of one sample.
FAMILY = {
    "narrow": (narrow_cnn, (3, 24, 24)),
    "odd": (odd_cnn, (1, 40, 40)),
    "lenet": (lenet, (1, 28, 28)),
    "mnist": (mnist_cnn, (1, 28, 28)),
    "wide": (wide_cnn, (3, 16, 16)),
    "resnet": (resnet, (3, 28, 28)),
    "ds-cnn": (ds_cnn, (1, 32, 20)),
    "mobilenet-v1": (mobilenet, (3, 64, 64)),
    "inverted": (inverted_residuals, (3, 32, 32)),
    "motion": (motion_1d, (6, 128)),
    "audio": (audio_1d, (1, 1024)),
    "mlp": (lambda: dense(784, 128, 64, 10), (784,)),
    "small-mlp": (lambda: dense(20, 32, 16, 3), (20,)),
}
#: With those that other libraries have been measured on, and the demo's.
NETWORKS = FAMILY | {
    "cnn": (small_cnn, (3, 32, 32)),
    "kws": (keyword_spotter, (1, 49, 10)),
    "resnet8": (lambda: [ResNet8()], (3, 32, 32)),
    "demo": (lambda: [digits_cnn((1, 8, 8))], (1, 8, 8)),
}
