"""The float models behind the stored files. Changing one makes its files unreadable."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import nn

import vecq_hw
from vecq_hw.models import conv_lstm


def cnn(classes=3):
    return nn.Sequential(
        *(nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(16, 6), nn.ReLU(), nn.Linear(6, classes)),
    )


def text(shape=(12,), classes=2, vocabulary=20):
    return conv_lstm(shape, classes, vocabulary, widths=(6, 4, 4))


def dense():
    return nn.Sequential(nn.Linear(5, 8), nn.ReLU(), nn.Linear(8, 3))


class FunctionFirst(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.body = function, dense()

    def forward(self, x):
        return self.body(self.function(x))


class BoxesAndScores(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.boxes, self.scores = nn.Linear(5, 8), nn.Linear(8, 4), nn.Linear(8, 2)

    def forward(self, x):
        x = self.body(x).relu()
        return torch.cat([self.boxes(x) * 300, self.scores(x).sigmoid()], 1)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.branch = nn.Conv2d(1, 4, 1), nn.Conv2d(4, 4, 3, padding=1, bias=False)
        self.norm, self.head = nn.BatchNorm2d(4), nn.Linear(4, 3)

    def forward(self, x):
        x = self.stem(x).relu()
        return self.head((x + self.norm(self.branch(x))).relu().mean((2, 3)))


def images(count):
    return torch.rand(count, 1, 4, 4)


def features(count):
    return torch.randn(count, 5)


def readings(count):
    """Five sensors with very different offsets and spreads."""
    return features(count) * torch.tensor([0.01, 1, 30, 2, 0.5]) + torch.tensor([0, 20, 900, -5, 1])


def counts(count):
    return features(count).mul(2).exp().floor()


def tokens(count):
    return torch.randint(20, (count, 12))


@dataclass(frozen=True)
class Conversion:
    """A float model, a source of its samples, and the options of `quantize`."""

    build: Callable[[], nn.Module]
    samples: Callable[[int], torch.Tensor]
    options: dict = field(default_factory=dict)

    def fresh(self, seed):
        torch.manual_seed(seed)
        return vecq_hw.quantize(self.build(), self.samples(2), **self.options)


CONVERSIONS = {
    "cnn": Conversion(cnn, images),
    "batch_norm_first": Conversion(lambda: nn.Sequential(nn.BatchNorm1d(5), dense()), readings),
    "log_first": Conversion(lambda: FunctionFirst(lambda x: torch.log(x + 1)), counts),
    "relu_first": Conversion(lambda: nn.Sequential(nn.ReLU(), dense()), features),
    "clamp_first": Conversion(lambda: FunctionFirst(lambda x: x.clamp(-1, 0.5)), features),
    "concatenated_output": Conversion(BoxesAndScores, features, {"weight_bits": 4}),
    "residual": Conversion(Residual, images, {"weight_bits": 4, "act_bits": 4}),
    "per_channel_searched": Conversion(cnn, images, {"per_channel": True, "lambda_": "search"}),
    "eight_bit_weights": Conversion(cnn, images, {"weight_bits": 8}),
    "eight_bit_per_channel": Conversion(dense, features, {"weight_bits": 8, "per_channel": True}),
    "one_bit": Conversion(dense, features, {"weight_bits": 1, "act_bits": 1}),
    "lstm": Conversion(text, tokens),
    "weights_only": Conversion(cnn, images, {"act_bits": None}),
}
