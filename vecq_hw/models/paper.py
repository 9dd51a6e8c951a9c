"""The image classifiers that the paper defines itself, as float models."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence

from torch import nn

from vecq_hw.errors import VecQError

Layers = list[tuple[str, nn.Module]]


def lenet5(shape: Sequence[int] = (1, 28, 28), classes: int = 10) -> nn.Sequential:
    """32C5-BN-MP2-64C5-BN-MP2-512FC-10.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image of at least 4 x 4 pixels.

    Example:
        >>> lenet5((1, 28, 28), classes=5)(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 5])
    """
    return plain_cnn(shape, classes, kernel=5, stages=[[32], [64]], hidden=512)


def vgg_like(shape: Sequence[int] = (3, 32, 32), classes: int = 10) -> nn.Sequential:
    """Three stages of two 3x3 convolutions (64, 128 and 256 channels), then 1024FC.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image of at least 8 x 8 pixels.

    Example:
        >>> vgg_like((3, 8, 8), classes=5)(torch.zeros(2, 3, 8, 8)).shape
        torch.Size([2, 5])
    """
    stages = [[64, 64], [128, 128], [256, 256]]
    return plain_cnn(shape, classes, kernel=3, stages=stages, hidden=1024)


def alexnet(shape: Sequence[int] = (3, 224, 224), classes: int = 1000) -> nn.Sequential:
    """AlexNet with BatchNorm: 50.88 M parameters, counting BatchNorm's running statistics.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image of at least 67 x 67 pixels.

    Example:
        >>> alexnet((3, 67, 67), classes=5)(torch.zeros(2, 3, 67, 67)).shape
        torch.Size([2, 5])
    """
    channels, *sides = image_shape(shape, smallest=67)
    layers: Layers = []
    convolutions = [(96, 11, 4, 0), (256, 5, 1, 2), (384, 3, 1, 1), (384, 3, 1, 1), (256, 3, 1, 1)]
    for i, (width, kernel, stride, padding) in enumerate(convolutions, 1):
        layers += _unit(i, nn.Conv2d(channels, width, kernel, stride, padding))
        channels, sides = width, [(side + 2 * padding - kernel) // stride + 1 for side in sides]
        if i in (1, 2, 5):
            layers.append((f"pool{i}", nn.MaxPool2d(3, 2)))
            sides = [(side - 3) // 2 + 1 for side in sides]
    layers.append(("flatten", nn.Flatten()))
    for i, features in ((6, channels * sides[0] * sides[1]), (7, 4096)):
        layers += [
            (f"fc{i}", nn.Linear(features, 4096)),
            (f"norm{i}", nn.BatchNorm1d(4096)),
            (f"relu{i}", nn.ReLU()),
        ]
    return nn.Sequential(OrderedDict([*layers, ("fc8", nn.Linear(4096, classes))]))


def plain_cnn(
    shape: Sequence[int], classes: int, *, kernel: int, stages: Sequence[Sequence[int]], hidden: int
) -> nn.Sequential:
    """Stages of convolutions that each end in a 2x2 max pool, then two dense layers."""
    shrink = 2 ** len(stages)
    channels, height, width = image_shape(shape, smallest=shrink)
    layers: Layers = []
    index = 0
    for stage in stages:
        for outputs in stage:
            index += 1
            layers += _unit(index, nn.Conv2d(channels, outputs, kernel, 1, kernel // 2, bias=False))
            channels = outputs
        layers.append((f"pool{index}", nn.MaxPool2d(2)))
    layers += [
        ("flatten", nn.Flatten()),
        ("fc1", nn.Linear(channels * (height // shrink) * (width // shrink), hidden)),
        (f"relu{index + 1}", nn.ReLU()),
        ("fc2", nn.Linear(hidden, classes)),
    ]
    return nn.Sequential(OrderedDict(layers))


def image_shape(shape: Sequence[int], smallest: int = 1) -> tuple[int, int, int]:
    if len(shape) != 3 or min(shape[1:]) < smallest:
        raise VecQError(
            f"This network takes images (channels, height, width) of at least {smallest} x "
            f"{smallest} pixels, and the samples have shape {tuple(shape)}. "
            "Reshape the data or choose another network."
        )
    return shape[0], shape[1], shape[2]


def _unit(index: int, conv: nn.Conv2d) -> Layers:
    return [
        (f"conv{index}", conv),
        (f"norm{index}", nn.BatchNorm2d(conv.out_channels)),
        (f"relu{index}", nn.ReLU()),
    ]
