"""The model that a run starts with: a new one, one from --init, or the one to resume."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from vecq_hw.data import DataDescription, Dataset, Samples
from vecq_hw.models import standardized
from vecq_hw.quant import quantized_layers, set_weight_bits
from vecq_hw.training.checkpoint import Checkpoint, load_weights, read_weights
from vecq_hw.training.folder import file_digest
from vecq_hw.training.mixed import choose_bits
from vecq_hw.training.monitor import Monitor
from vecq_hw.training.settings import FLOAT, RunSettings, Task, converted, float_model

_PROBE_SAMPLES = 256


@dataclass(frozen=True)
class InitialWeights:
    """The file that --init names."""

    path: Path
    digest: str
    tensors: dict[str, Tensor]
    checkpoint: Checkpoint | None

    @classmethod
    def read(cls, path: Path) -> InitialWeights:
        found = read_weights(path)
        if isinstance(found, Checkpoint):
            return cls(path, file_digest(path), found.weights, found)
        return cls(path, file_digest(path), found, None)

    @property
    def description(self) -> DataDescription:
        return self.checkpoint.record.description if self.checkpoint else DataDescription()

    @property
    def is_float(self) -> bool:
        if self.checkpoint:
            return not self.checkpoint.bits
        return not any(".weight_quant." in n or n.startswith("activations.") for n in self.tensors)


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
    model, original = float_model(settings.architecture, task), None
    if init is None:
        model = _standardized(model, data, task) if settings.standardize else model
    else:
        model = load_weights(model, init.tensors, str(init.path))
        if init.is_float and settings.weight_bits != FLOAT and not quantized_layers(model):
            original = model.eval()
    settings = settings.resolved(calibrated=False)
    model = converted(model, settings, task)
    if settings.mixed:
        inputs = _some_inputs(data.train, _PROBE_SAMPLES)
        set_weight_bits(model, choose_bits(model, inputs, settings.weight_bits))
    return Start(model, original, settings)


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
