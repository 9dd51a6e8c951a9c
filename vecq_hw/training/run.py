"""One run of `vecq-hw train`: from data and settings to a checkpoint and a trained model."""

from __future__ import annotations

import contextlib
import hashlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from vecq_hw.data import Dataset, Samples
from vecq_hw.errors import VecQError
from vecq_hw.quant import set_weight_bits
from vecq_hw.training.checkpoint import (
    Checkpoint,
    load_weights,
    read_checkpoint,
    read_weights,
    save_checkpoint,
)
from vecq_hw.training.loop import Trainer, mean_loss
from vecq_hw.training.mixed import choose_bits
from vecq_hw.training.processes import rank_and_count, stop_requests
from vecq_hw.training.settings import RunSettings, Task, converted, float_model

_PROBE_SAMPLES = 256
_SECONDS_BETWEEN_SAVES = 30


@dataclass(frozen=True)
class Epoch:
    number: int
    loss: float
    seconds: float


class TrainingRun:
    """Builds the model, from `init`'s float weights or, with `resume`, from the checkpoint."""

    def __init__(
        self,
        settings: RunSettings,
        data: Dataset,
        checkpoint: Path,
        device: torch.device,
        *,
        vocabulary: int | None = None,
        init: Path | None = None,
        resume: bool = False,
    ) -> None:
        self.settings, self.checkpoint, self.device = settings, checkpoint, device
        vocabulary = vocabulary or _tokens(data, settings.architecture)
        self.task = Task(data.train.shape, tuple(data.classes), vocabulary)
        self._digest = _digest(data.train)
        stored = self._stored() if resume else None
        torch.manual_seed(settings.recipe.seed)
        self.model = self._built(data.train, stored, init).to(device)
        if ":" not in settings.architecture:
            # Faster on a CPU. A user's model may call view(), which this layout breaks.
            _lay_out(self.model, torch.channels_last)
        self.trainer = Trainer(self.model, data.train, settings.recipe)
        if stored:
            stored.restore_progress(self.trainer)

    def train(self, advance: Callable[[int], None], report: Callable[[Epoch], None]) -> bool:
        """Say whether training came to its end. After Ctrl-C or SIGTERM, it can be resumed."""
        trainer, saved = self.trainer, time.monotonic()
        batches = self.settings.recipe.batches(len(trainer.samples))
        # Asking the other ranks makes a GPU wait, so they are not asked at every step.
        interval = 1 if rank_and_count()[1] == 1 else 10
        with contextlib.closing(trainer), stop_requests(self.device) as stop_requested:
            while trainer.step < trainer.steps:
                start, losses = time.monotonic(), []
                for loss in trainer.epoch():
                    losses.append(loss)
                    advance(1)
                    if trainer.step % interval == 0 and stop_requested():
                        mean_loss(losses)
                        self._save()
                        return False
                epoch = Epoch(trainer.step // batches, mean_loss(losses), time.monotonic() - start)
                if (
                    trainer.step == trainer.steps
                    or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES
                ):
                    self._save()
                    saved = time.monotonic()
                report(epoch)
        _lay_out(self.model.eval(), torch.contiguous_format)
        return True

    def _built(self, train: Samples, stored: Checkpoint | None, init: Path | None) -> nn.Module:
        model = float_model(self.settings.architecture, self.task)
        if init and not stored:
            load_weights(model, read_weights(init), str(init))
        model = converted(model, self.settings, self.task)
        if stored:
            stored.restore_model(model)
        elif self.settings.mixed:
            rows = np.random.default_rng(0).permutation(len(train))[:_PROBE_SAMPLES]
            inputs = train.batch(rows)[0]
            set_weight_bits(model, choose_bits(model, inputs, self.settings.weight_bits))
        return model

    def _stored(self) -> Checkpoint:
        stored = read_checkpoint(self.checkpoint)
        then, now = _flat(stored.settings), _flat(self.settings)
        if changed := [name for name in now if now[name] != then[name]]:
            name = changed[0]
            raise VecQError(
                f"{self.checkpoint} was trained with {name.strip('_')} {then[name]}, not "
                f"{now[name]}. Resume with the same options, or start anew from it with --init."
            )
        if (stored.task, stored.data_digest) != (self.task, self._digest):
            raise VecQError(
                f"{self.checkpoint} was trained on other data. "
                "Resume with the same data, or start anew from it with --init."
            )
        return stored

    def _save(self) -> None:
        if rank_and_count()[0] == 0:
            save_checkpoint(self.checkpoint, self.trainer, self.settings, self.task, self._digest)


def _lay_out(model: nn.Module, layout: torch.memory_format) -> None:
    model.to(memory_format=layout)  # type: ignore[call-overload]


def _flat(settings: RunSettings) -> dict[str, Any]:
    fields = asdict(settings)
    recipe = fields.pop("recipe")
    return fields | recipe


def _tokens(data: Dataset, architecture: str) -> int | None:
    """The size of the vocabulary, if the inputs are rows of integers other than bytes."""
    if data.train.batch(slice(1))[0].dtype.kind == "f":
        return None
    parts = [np.asarray(part.inputs) for part in (data.train, data.test)]
    if (
        ":" not in architecture
        or len(data.train.shape) != 1
        or min(part.min() for part in parts) < 0
    ):
        raise VecQError(
            f"The inputs are {parts[0].dtype}, which is for token numbers and your own model. "
            "Store pixels as uint8, and other values as float32."
        )
    return int(max(part.max() for part in parts)) + 1


def _digest(samples: Samples) -> str:
    """Of all labels and some inputs: enough to notice that a path now holds other data."""
    some = samples.batch(slice(None, None, max(1, len(samples) // 16)))[0]
    return hashlib.sha256(samples.labels.astype("<i8").tobytes() + some.tobytes()).hexdigest()
