"""Well-known ImageNet architectures without weights, for measuring speed."""

from torch import nn


class Residual(nn.Module):
    def __init__(self, body, skip=None):
        super().__init__()
        self.body, self.skip = nn.Sequential(*body), skip or nn.Identity()

    def forward(self, x):
        return self.body(x) + self.skip(x)


def normed(inputs, outputs, kernel=1, stride=1, groups=1):
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
    return conv, nn.BatchNorm2d(outputs)


def head(inputs):
    return nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, 1000)


def resnet18():
    """He et al., 2016."""
    layers, inputs = [*normed(3, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)], 64
    for width in (64, 64, 128, 128, 256, 256, 512, 512):
        stride = width // inputs
        body = *normed(inputs, width, 3, stride), nn.ReLU(), *normed(width, width, 3)
        skip = nn.Sequential(*normed(inputs, width, 1, stride)) if stride > 1 else None
        layers += [Residual(body, skip), nn.ReLU()]
        inputs = width
    return nn.Sequential(*layers, *head(inputs))


def mobilenet_v2():
    """Sandler et al., 2018."""
    layers, inputs = [*normed(3, 32, 3, 2), nn.ReLU6()], 32
    stages = [(16, 1, 1), (24, 2, 2), (32, 3, 2), (64, 4, 2), (96, 3, 1), (160, 3, 2), (320, 1, 1)]
    for width, blocks, first_stride in stages:
        for stride in [first_stride] + [1] * (blocks - 1):
            wide = inputs if width == 16 else 6 * inputs
            body = [*normed(inputs, wide), nn.ReLU6()] if wide > inputs else []
            body += [*normed(wide, wide, 3, stride, wide), nn.ReLU6(), *normed(wide, width)]
            layers += [Residual(body)] if width == inputs else body
            inputs = width
    return nn.Sequential(*layers, *normed(inputs, 1280), nn.ReLU6(), *head(1280))
