"""One run of `vecq-hw train`: the epochs, with a checkpoint that a stop does not lose."""

from __future__ import annotations

import contextlib
import time
from pathlib import Path

import torch
from torch import Tensor, nn

from vecq_hw.data import Samples
from vecq_hw.models.scaling import TARGET_SCALE
from vecq_hw.training.checkpoint import Checkpoint, RunRecord, save_checkpoint
from vecq_hw.training.folder import CHECKPOINT, replacing_run
from vecq_hw.training.loop import Loss, Trainer, mean_loss
from vecq_hw.training.monitor import Advance, Monitor
from vecq_hw.training.processes import rank_and_count, stop_requests
from vecq_hw.training.start import Start

_SECONDS_BETWEEN_SAVES = 30


class TrainingRun:
    """Trains `start.model` in place, from the beginning or from where `stored` stopped."""

    def __init__(
        self,
        start: Start,
        record: RunRecord,
        train: Samples,
        out: Path,
        device: torch.device,
        stored: Checkpoint | None,
    ) -> None:
        self.start, self.record, self.out, self.device = start, record, out, device
        self.model = start.model.to(device)
        if ":" not in record.settings.architecture:
            # Faster on a CPU. A user's model may call view(), which this layout breaks.
            _lay_out(self.model, torch.channels_last)
        loss = _regression_loss(self.model, train) if record.task.targets else None
        teacher = start.original if record.settings.distill else None
        self.trainer = Trainer(self.model, train, record.settings.recipe, loss, teacher)
        self._is_stored = stored is not None
        if stored:
            stored.restore_progress(self.trainer)

    def train(self, monitor: Monitor) -> list[float]:
        """Give each epoch's loss. After Ctrl-C or SIGTERM, save and raise KeyboardInterrupt."""
        trainer, task, ranks = self.trainer, self.record.task, rank_and_count()[1]
        aim = f"for {task.targets:,} target(s)" if task.targets else f"in {task.outputs:,} classes"
        monitor.say(
            f"Training on {len(trainer.samples):,} samples of shape {task.shape} {aim}, "
            f"on {self.device.type}"
            + (f" in {ranks} processes" if ranks > 1 else "")
            + (f", from step {trainer.step:,} of {trainer.steps:,}" if trainer.step else "")
        )
        with monitor.stage("Training", trainer.steps) as advance:
            advance(trainer.step)
            losses = self._epochs(advance, monitor)
        if losses is None:
            monitor.say(
                f"Stopped at step {trainer.step:,} of {trainer.steps:,} and saved "
                f"{self.out / CHECKPOINT}. Repeat the command with --resume to go on."
            )
            raise KeyboardInterrupt
        _lay_out(self.model.eval(), torch.contiguous_format)
        return losses

    def _epochs(self, advance: Advance, monitor: Monitor) -> list[float] | None:
        trainer, recipe, saved = self.trainer, self.record.settings.recipe, time.monotonic()
        batches, means = recipe.batches(len(trainer.samples)), []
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
                        return None
                means.append(mean_loss(losses))
                now = time.monotonic()
                if trainer.step == trainer.steps or now - saved > _SECONDS_BETWEEN_SAVES:
                    self._save()
                    saved = time.monotonic()
                monitor.say(
                    f"Epoch {trainer.step // batches}/{recipe.epochs}: "
                    f"loss {means[-1]:.4f}, {now - start:.1f} s"
                )
            return None if stop_requested() else means

    def _save(self) -> None:
        if rank_and_count()[0] == 0:
            with contextlib.nullcontext() if self._is_stored else replacing_run(self.out):
                path = self.out / CHECKPOINT
                save_checkpoint(path, self.record, self.model, self.start.original, self.trainer)
        self._is_stored = True


def _regression_loss(model: nn.Module, train: Samples) -> Loss:
    """The mean squared error, with each target in its own deviations so that all count alike."""
    scale = getattr(model, TARGET_SCALE, None)
    if scale is None:
        deviations = torch.from_numpy(train.labels.std(0))
        scale = deviations.where(deviations > 0, 1)

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        return ((outputs.reshape(targets.shape) - targets) / scale.to(targets)).square().mean()

    return loss


def _lay_out(model: nn.Module, layout: torch.memory_format) -> None:
    model.to(memory_format=layout)  # type: ignore[call-overload]
