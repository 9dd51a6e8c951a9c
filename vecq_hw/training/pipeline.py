"""The whole of `vecq-hw train`: read the data, train, export, verify and report."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vecq_hw._files import check_writable, write_files
from vecq_hw.data import Dataset, Vocabulary, read_dataset, read_text_dataset
from vecq_hw.errors import VecQError
from vecq_hw.quant import quantized_layers
from vecq_hw.training.checkpoint import read_checkpoint
from vecq_hw.training.deployment import deploy
from vecq_hw.training.loop import accuracy, predict
from vecq_hw.training.monitor import Monitor
from vecq_hw.training.processes import process_group, rank_and_count
from vecq_hw.training.run import Epoch, TrainingRun
from vecq_hw.training.settings import FLOAT, IMAGE_ARCHITECTURES, RunSettings
from vecq_hw.verify import Verification

CHECKPOINT = "checkpoint.safetensors"


@dataclass(frozen=True)
class Job:
    settings: RunSettings
    data: Path
    out: Path
    image_size: int | None = None
    text: bool = False
    vocabulary: int = 20_000
    sequence_length: int = 200
    init: Path | None = None
    resume: bool = False
    device: str = "auto"
    verify_samples: int = 1000


@dataclass(frozen=True)
class Outcome:
    figures: dict[str, Any]
    verification: Verification | None


def run_job(job: Job, monitor: Monitor) -> Outcome | None:
    """Only the first of several processes exports, and the others give None.

    After Ctrl-C or SIGTERM in training, this saves the checkpoint and raises KeyboardInterrupt.
    """
    _check_folder(job.out, job.settings, text=job.text, resume=job.resume)
    words = None
    if job.text:
        data, words = read_text_dataset(
            job.data, vocabulary=job.vocabulary, length=job.sequence_length
        )
    else:
        as_images = job.settings.architecture in IMAGE_ARCHITECTURES
        data = read_dataset(job.data, image_size=job.image_size, as_images=as_images)
    with process_group(job.device) as device:
        first = rank_and_count()[0] == 0
        run = TrainingRun(
            job.settings,
            data,
            job.out / CHECKPOINT,
            device,
            vocabulary=None if words is None else len(words),
            init=job.init,
            resume=job.resume,
        )
        losses = _train(run, data, monitor if first else Monitor())
    return _finish(job, run, data, words, losses, monitor) if first else None


def _check_folder(out: Path, settings: RunSettings, *, text: bool, resume: bool) -> None:
    """Refuse now what would lose an unfinished run, mix two runs, or fail after training."""
    written = {
        CHECKPOINT: True,
        "classes.json": True,
        "vocabulary.json": text,
        "model.onnx": settings.weight_bits != FLOAT,
        "report.html": settings.act_bits != FLOAT,
        "inputs.npy": True,
        "labels.npy": True,
    }
    check_writable(*(out / name for name, wanted in written.items() if wanted))
    if not os.path.exists(out / CHECKPOINT):
        if resume:
            raise VecQError(f"{out} holds no checkpoint to resume. Leave out --resume.")
        return
    if resume:
        return
    earlier = read_checkpoint(out / CHECKPOINT)
    if earlier.step < earlier.steps:
        raise VecQError(
            f"{out} holds an unfinished run. Add --resume, choose another --out, "
            f"or delete {CHECKPOINT}."
        )
    for name, wanted in written.items():
        if not wanted and (out / name).exists():
            raise VecQError(
                f"{out / name} would be left from an earlier run. Choose another --out."
            )


def _train(run: TrainingRun, data: Dataset, monitor: Monitor) -> list[float]:
    ranks, trainer, epochs = rank_and_count()[1], run.trainer, run.settings.recipe.epochs
    losses: list[float] = []

    def report(epoch: Epoch) -> None:
        losses.append(epoch.loss)
        monitor.say(f"Epoch {epoch.number}/{epochs}: loss {epoch.loss:.4f}, {epoch.seconds:.1f} s")

    monitor.say(
        f"Training on {len(data.train):,} samples of shape {data.train.shape} in "
        f"{len(data.classes):,} classes, on {run.device.type}"
        + (f" in {ranks} processes" if ranks > 1 else "")
        + (f", from step {trainer.step:,} of {trainer.steps:,}" if trainer.step else "")
    )
    with monitor.stage("Training", trainer.steps) as advance:
        advance(trainer.step)
        finished = run.train(advance, report)
    if not finished:
        monitor.say(
            f"Stopped at step {trainer.step:,} of {trainer.steps:,} and saved {run.checkpoint}. "
            "Repeat the command with --resume to go on."
        )
        raise KeyboardInterrupt
    return losses


def _finish(
    job: Job,
    run: TrainingRun,
    data: Dataset,
    words: Vocabulary | None,
    losses: list[float],
    monitor: Monitor,
) -> Outcome:
    test, files = data.test, {"classes.json": json.dumps(list(data.classes), indent=1)}
    if words is not None:
        files["vocabulary.json"] = words.to_json()
    write_files(job.out, files)
    torch_accuracy = accuracy(predict(run.model, test), test.labels)
    integer = job.settings.act_bits != FLOAT
    done = deploy(
        run.model, test, job.out, monitor, verify_samples=job.verify_samples, integer=integer
    )
    layers = quantized_layers(run.model)
    figures = {
        "losses": losses,
        "test_samples": len(test),
        "held_out": data.held_out,
        "torch_accuracy": torch_accuracy,
        "integer_accuracy": None if done.outputs is None else accuracy(done.outputs, test.labels),
        "weight_bits": {name: layer.bits for name, layer in layers.items()},
        "weight_bytes": sum((k.bits * k.weight.numel() + 7) // 8 for k in layers.values()),
        "verification": None if done.verification is None else done.verification.to_json(),
        "files": [CHECKPOINT, *files, *done.files],
    }
    return Outcome(figures, done.verification)
