"""The network of `vecq-hw demo`: 2-bit weights, trained on scikit-learn's handwritten digits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from vecq_hw.conversion import quantize
from vecq_hw.data import Samples
from vecq_hw.models import digits_cnn
from vecq_hw.training.loop import fit
from vecq_hw.training.recipe import Recipe

WEIGHT_BITS, ACT_BITS = 2, 8
_IMAGES, _HELD_OUT = 1797, 360
_RECIPE = Recipe(epochs=30, batch_size=64, learning_rate=1e-2)
DEMO_STEPS = _RECIPE.steps(_IMAGES - _HELD_OUT)


@dataclass(frozen=True, eq=False)
class DemoRun:
    """The trained model, and the images (N x 1 x 8 x 8, in [0, 1]) and labels that it never saw."""

    model: nn.Module
    inputs: np.ndarray
    labels: np.ndarray


def digits() -> tuple[Samples, Samples]:
    """The training and held-out parts of the UCI digits (Alpaydin and Kaynak)."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return Samples(data.images[:, None] / 16, data.target).split(_HELD_OUT)


def train_demo(advance: Callable[[int], None] = lambda _: None) -> DemoRun:
    """Train from a fixed seed. `advance(1)` is called DEMO_STEPS times."""
    train, held_out = digits()
    torch.manual_seed(_RECIPE.seed)
    example = torch.zeros(1, *train.shape)
    model = quantize(digits_cnn(), example, weight_bits=WEIGHT_BITS, act_bits=ACT_BITS)
    fit(model, train, _RECIPE, advance=advance)
    return DemoRun(model, *held_out.batch())
