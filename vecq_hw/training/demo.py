"""The network of `vecq-hw demo`: 2-bit weights, trained on scikit-learn's handwritten digits."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn

from vecq_hw import engines, ir
from vecq_hw._files import check_writable
from vecq_hw.conversion import quantize
from vecq_hw.data import DataDescription, Samples
from vecq_hw.data.scores import Score
from vecq_hw.errors import VecQError
from vecq_hw.models import digits_cnn
from vecq_hw.training.deployment import deploy
from vecq_hw.training.folder import CHECKPOINT, INPUTS, LABELS, MODEL, REPORT
from vecq_hw.training.judging import harms
from vecq_hw.training.loop import accuracy, fit, predict
from vecq_hw.training.monitor import Advance, Monitor
from vecq_hw.training.recipe import Recipe
from vecq_hw.verify import Verification

FILES = (MODEL, INPUTS, LABELS, REPORT)
WEIGHT_BITS, ACT_BITS = 2, 8
_IMAGES, _HELD_OUT = 1797, 360
_RECIPE = Recipe(epochs=15, batch_size=64, learning_rate=1e-2)
DEMO_STEPS = 2 * _RECIPE.steps(_IMAGES - _HELD_OUT)


@dataclass(frozen=True, eq=False)
class DemoRun:
    """The trained model, and the images (N x 1 x 8 x 8, in [0, 1]) and labels that it never saw."""

    model: nn.Module
    inputs: np.ndarray
    labels: np.ndarray
    #: The float model that `model` was made from.
    original: nn.Module


def digits() -> tuple[Samples, Samples]:
    """The training and held-out parts of the UCI digits (Alpaydin and Kaynak)."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return Samples(data.images[:, None] / 16, data.target).split(_HELD_OUT)


def train_demo(advance: Advance = lambda _: None) -> DemoRun:
    """Train in float from a fixed seed, then at 2 bits. `advance(1)` is called DEMO_STEPS times."""
    train, held_out = digits()
    torch.manual_seed(_RECIPE.seed)
    example = torch.zeros(1, *train.shape)
    original = digits_cnn()
    fit(original, train, _RECIPE, advance=advance)
    model = quantize(original, example, weight_bits=WEIGHT_BITS, act_bits=ACT_BITS)
    fit(model, train, _RECIPE, advance=advance)
    return DemoRun(model, *held_out.batch(), original)


def run_demo(out: Path | None, monitor: Monitor) -> tuple[ir.Graph, Verification]:
    """Train, and verify in HLS. With `out`, keep FILES and the HLS project there."""
    if out:
        if (out / CHECKPOINT).exists():
            raise VecQError(f"{out} holds a run of `vecq-hw train`. Choose another --out.")
        check_writable(*(out / name for name in FILES))
    torch.set_num_threads(1)  # so that the trained model does not depend on the number of cores
    with monitor.stage("Training", DEMO_STEPS) as advance:
        run = train_demo(advance)
    test = Samples(run.inputs, run.labels)
    original, quantized = (
        Score(len(test), "held-out digits", accuracy(predict(model, test), test.labels))
        for model in (run.original, run.model)
    )
    description = DataDescription(
        classes=list(map(str, range(10))),
        layout="channels_first",
        original=original,
        quantized=quantized,
        harms=harms(run.original, run.model, test),
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        done = deploy(
            run.model, test, folder, monitor, description, verify_samples=len(test), engine="hls"
        )
    assert done.graph is not None and done.verification is not None
    if out:
        engines.generate(done.graph, "hls", out / "hls", x=run.inputs)
    return done.graph, done.verification
