"""The model that a run starts with: a new one, one from --init, or the one to resume."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from vecq_hw.data import Dataset, Samples
from vecq_hw.data.source import warn
from vecq_hw.errors import AccuracyWarning, VecQError
from vecq_hw.models.scaling import standardized, with_statistics
from vecq_hw.quant import quantized_layers, set_weight_bits
from vecq_hw.training.checkpoint import Checkpoint, load_state, load_weights
from vecq_hw.training.initial import InitialWeights
from vecq_hw.training.mixed import choose_bits
from vecq_hw.training.monitor import Monitor
from vecq_hw.training.settings import FLOAT, RunSettings, Task, converted, float_model

_PROBE_SAMPLES = 256
_PERCENT = 100


@dataclass(frozen=True)
class Start:
    """`original` is the trained float model that `model` is made from, if there is one."""

    model: nn.Module
    original: nn.Module | None
    settings: RunSettings


def resumed(stored: Checkpoint) -> Start:
    settings, task = stored.record.settings, stored.record.task
    torch.manual_seed(settings.recipe.seed)
    model = stored.restored(float_model(settings.architecture, task))
    return Start(model, _original(settings, task, stored.original, "The checkpoint"), settings)


def started(
    settings: RunSettings, task: Task, data: Dataset, init: InitialWeights | None, monitor: Monitor
) -> Start:
    torch.manual_seed(settings.recipe.seed)
    model = float_model(settings.architecture, task)
    if quantized_layers(model) and not settings.trained:
        raise VecQError(f"{settings.architecture} has VecQ layers already. Name its float form.")
    if init is None:
        model = _standardized(model, data, task) if settings.standardize else model
        start = _uncalibrated(model, None, settings, task)
    else:
        init = _usable(init, settings)
        start = _from_weights(model, settings, task, data.train, init, monitor)
    if settings.distill and start.original is None:
        raise VecQError(
            "--distill teaches a quantized model from its float original. "
            "Give float weights with --init, and fewer than 32 --weight-bits."
        )
    if settings.mixed and not (init and init.is_float and start.settings.calibrated):
        set_weight_bits(start.model, _mixed_bits(start.model, settings, data.train))
    return start


def _usable(init: InitialWeights, settings: RunSettings) -> InitialWeights:
    """The float original in place of quantized weights that cannot serve these settings."""
    if init.is_float or (settings.trained and not init.is_rescaled):
        return init
    then = init.checkpoint.record.settings if init.checkpoint else settings
    fits = settings.trained and settings.weight_bits != FLOAT
    fits = fits and (then.act_bits == FLOAT) == (settings.act_bits == FLOAT)
    # Weights that were only calibrated are better calibrated again for other bits.
    same = (then.weight_bits, then.act_bits) == (settings.weight_bits, settings.act_bits)
    if fits and (then.trained or same):
        return init
    if (original := init.original()) is None:
        raise VecQError(f"{init.path} holds a quantized model. Give --init its float weights.")
    if then.trained:
        warn(f"{init.path} is quantized, so this starts from the float model that it came from.")
    return original


def _from_weights(
    model: nn.Module,
    settings: RunSettings,
    task: Task,
    train: Samples,
    init: InitialWeights,
    monitor: Monitor,
) -> Start:
    source, earlier = str(init.path), init.original()
    original = _original(settings, task, earlier.tensors if earlier else {}, source)
    if init.is_rescaled:
        settings = settings.resolved(calibrated=True)
        model = converted(with_statistics(model, init.tensors), settings, task)
        load_state(model, init.tensors, source)
        return Start(model, original, settings)
    model = load_weights(model, init.tensors, source).eval()
    if not init.is_float or settings.weight_bits == FLOAT or quantized_layers(model):
        return _uncalibrated(model, original, settings, task)
    settings = settings.resolved(calibrated=True)
    return Start(_calibrated(model, settings, task, train, monitor), model, settings)


def _uncalibrated(
    model: nn.Module, original: nn.Module | None, settings: RunSettings, task: Task
) -> Start:
    settings = settings.resolved(calibrated=False)
    return Start(converted(model, settings, task), original, settings)


def _calibrated(
    model: nn.Module, settings: RunSettings, task: Task, train: Samples, monitor: Monitor
) -> nn.Module:
    bits = (
        _mixed_bits(converted(model, settings, task), settings, train) if settings.mixed else None
    )
    inputs, shown = _some_inputs(train, settings.calibration_samples), 0
    monitor.say(f"Calibrating on {len(inputs):,} training samples")
    # The finished model is judged instead, with the labels.
    quietly = warnings.catch_warnings(action="ignore", category=AccuracyWarning)
    with monitor.stage("Calibrating", _PERCENT) as advance, quietly:

        def progress(done: int, total: int) -> None:
            nonlocal shown
            advance((now := _PERCENT * done // total) - shown)
            shown = now

        return converted(
            model, settings, task, calibration=inputs, overrides=bits, progress=progress
        )


def _mixed_bits(model: nn.Module, settings: RunSettings, train: Samples) -> dict[str, int]:
    return choose_bits(model, _some_inputs(train, _PROBE_SAMPLES), settings.weight_bits)


def _original(
    settings: RunSettings, task: Task, tensors: dict[str, Tensor], source: str
) -> nn.Module | None:
    if not tensors:
        return None
    return load_weights(float_model(settings.architecture, task), tensors, source).eval()


def _standardized(model: nn.Module, data: Dataset, task: Task) -> nn.Module:
    """Flat rows are a table's features, unless they are tokens or pixels."""
    tabular = len(task.shape) == 1 and not task.vocabulary and not data.description.pixel_range
    return standardized(
        model, data.train.inputs if tabular else None, data.train.labels if task.targets else None
    )


def _some_inputs(train: Samples, count: int) -> np.ndarray:
    """Drawn at random, since a data set may be sorted by class."""
    return train.batch(np.random.default_rng(0).permutation(len(train))[:count])[0]
