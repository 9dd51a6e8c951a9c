"""Float models that train in minutes on a CPU: the paper's kinds of block at a small width."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from vecq_hw.models.paper import image_shape, plain_cnn


def digits_cnn(shape: Sequence[int] = (1, 8, 8), classes: int = 10) -> nn.Sequential:
    """16C3-BN-MP2-32C3-BN-MP2-64FC-10, the network of `vecq-hw demo`.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image of at least 4 x 4 pixels.

    Example:
        >>> digits_cnn((1, 8, 8), classes=5)(torch.zeros(2, 1, 8, 8)).shape
        torch.Size([2, 5])
    """
    return plain_cnn(shape, classes, kernel=3, stages=[[16], [32]], hidden=64)


def mlp(shape: Sequence[int] = (1, 28, 28), classes: int = 10) -> nn.Sequential:
    """Three hidden layers of 64 units, each with BatchNorm.

    Args:
        shape: That of one sample, which is flattened.
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Example:
        >>> mlp((12,), classes=5)(torch.zeros(2, 12)).shape
        torch.Size([2, 5])
    """
    layers: OrderedDict[str, nn.Module] = OrderedDict(flatten=nn.Flatten())
    for i, features in enumerate((math.prod(shape), 64, 64), 1):
        layers[f"fc{i}"] = nn.Linear(features, 64, bias=False)
        layers[f"norm{i}"] = nn.BatchNorm1d(64)
        layers[f"relu{i}"] = nn.ReLU()
    layers["fc4"] = nn.Linear(64, classes)
    return nn.Sequential(layers)


def narrow_resnet(shape: Sequence[int] = (1, 28, 28), classes: int = 10) -> nn.Sequential:
    """A strided stem and three of ResNet-18's blocks, at 16, 32 and 64 channels.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image.

    Example:
        >>> narrow_resnet((1, 28, 28), classes=5)(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 5])
    """
    stem = _conv(image_shape(shape)[0], 16, 3, stride=2, activation=nn.ReLU())
    blocks = [_Residual(16, 16, 1), _Residual(16, 32, 2), _Residual(32, 64, 2)]
    return _classifier(stem, blocks, 64, classes)


def narrow_mobilenet(shape: Sequence[int] = (1, 28, 28), classes: int = 10) -> nn.Sequential:
    """A strided stem and four of MobileNetV2's inverted-residual blocks, at 24 and 48 channels.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image.

    Example:
        >>> narrow_mobilenet((1, 28, 28), classes=5)(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 5])
    """
    stem = _conv(image_shape(shape)[0], 16, 3, stride=2, activation=nn.ReLU6())
    widths = [(16, 24, 2), (24, 24, 1), (24, 48, 2), (48, 48, 1)]
    blocks = [*(_Inverted(*block) for block in widths), _conv(48, 128, 1, activation=nn.ReLU6())]
    return _classifier(stem, blocks, 128, classes)


def small_unet(shape: Sequence[int] = (3, 64, 64), classes: int = 1, width: int = 8) -> nn.Module:
    """A U-Net of three levels.

    Args:
        shape: One image, as (channels, height, width). Its sides are multiples of 4.
        classes: The logits for each pixel.
        width: The channels of the finest level. Each coarser level has twice as many.

    Returns:
        A new float model that gives logits as (batch, classes, height, width).

    Raises:
        VecQError: If `shape` is not that of an image of at least 4 x 4 pixels.

    Example:
        >>> small_unet((3, 8, 8))(torch.zeros(2, 3, 8, 8)).shape
        torch.Size([2, 1, 8, 8])
    """
    return _UNet(image_shape(shape, smallest=4)[0], classes, width)


def _conv(
    inputs: int,
    outputs: int,
    kernel: int,
    *,
    stride: int = 1,
    groups: int = 1,
    activation: nn.Module | None = None,
) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
    unit = nn.Sequential(OrderedDict(conv=conv, norm=nn.BatchNorm2d(outputs)))
    if activation is not None:
        unit.add_module("act", activation)
    return unit


def _classifier(
    stem: nn.Module, blocks: Sequence[nn.Module], features: int, classes: int
) -> nn.Sequential:
    return nn.Sequential(
        OrderedDict(
            stem=stem,
            blocks=nn.Sequential(*blocks),
            pool=nn.AdaptiveAvgPool2d(1),
            flatten=nn.Flatten(),
            fc=nn.Linear(features, classes),
        )
    )


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.first = _conv(inputs, outputs, 3, stride=stride, activation=nn.ReLU())
        self.second = _conv(outputs, outputs, 3)
        same = inputs == outputs and stride == 1
        self.skip = nn.Identity() if same else _conv(inputs, outputs, 1, stride=stride)
        self.act = nn.ReLU()

    def forward(self, x: Tensor) -> Tensor:
        return self.act(self.second(self.first(x)) + self.skip(x))


class _Inverted(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        wide = 4 * inputs
        self.expand = _conv(inputs, wide, 1, activation=nn.ReLU6())
        self.depthwise = _conv(wide, wide, 3, stride=stride, groups=wide, activation=nn.ReLU6())
        self.project = _conv(wide, outputs, 1)
        self.residual = inputs == outputs and stride == 1

    def forward(self, x: Tensor) -> Tensor:
        y = self.project(self.depthwise(self.expand(x)))
        return x + y if self.residual else y


class _UNet(nn.Module):
    def __init__(self, channels: int, classes: int, width: int) -> None:
        super().__init__()
        self.down1 = _conv(channels, width, 3, activation=nn.ReLU())
        self.down2 = _conv(width, 2 * width, 3, activation=nn.ReLU())
        self.bottom = _conv(2 * width, 4 * width, 3, activation=nn.ReLU())
        self.up2 = _conv(6 * width, 2 * width, 3, activation=nn.ReLU())
        self.up1 = _conv(3 * width, width, 3, activation=nn.ReLU())
        self.head = nn.Conv2d(width, classes, 3, padding=1)
        self.pool = nn.MaxPool2d(2)
        self.grow = nn.Upsample(scale_factor=2)

    def forward(self, x: Tensor) -> Tensor:
        fine = self.down1(x)
        coarse = self.down2(self.pool(fine))
        x = self.bottom(self.pool(coarse))
        x = self.up2(torch.cat([self.grow(x), coarse], 1))
        return self.head(self.up1(torch.cat([self.grow(x), fine], 1)))
