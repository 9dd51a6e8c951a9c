"""The stages of `vecq-hw train` that print and write files."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import typer

import vecq_hw
from vecq_hw._files import check_writable, npy_bytes, write_files
from vecq_hw.cli import console
from vecq_hw.data import Dataset, Samples, Vocabulary
from vecq_hw.errors import VecQError
from vecq_hw.quant import quantized_layers
from vecq_hw.report import write_report
from vecq_hw.report.terminal import verification_table
from vecq_hw.training import accuracy, predict
from vecq_hw.training.checkpoint import read_checkpoint
from vecq_hw.training.processes import rank_and_count
from vecq_hw.training.run import Epoch, TrainingRun
from vecq_hw.training.settings import FLOAT, RunSettings
from vecq_hw.verify import verify

CHECKPOINT = "checkpoint.safetensors"
_INTERRUPTED = 130
_SAVED_INPUT_BYTES = 64 << 20


def check_folder(out: Path, settings: RunSettings, *, text: bool, resume: bool) -> None:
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


def show_training(run: TrainingRun, data: Dataset) -> list[float] | None:
    """Train, and give the epochs' losses in the one process that goes on to export."""
    (rank, ranks), trainer, epochs = rank_and_count(), run.trainer, run.settings.recipe.epochs
    losses: list[float] = []

    def say(line: str) -> None:
        if rank == 0:
            # On the bar's own console, which alone can keep a line clear of it.
            console.err.print(line)

    def report(epoch: Epoch) -> None:
        losses.append(epoch.loss)
        say(f"Epoch {epoch.number}/{epochs}: loss {epoch.loss:.4f}, {epoch.seconds:.1f} s")

    say(
        f"Training on {len(data.train):,} samples of shape {data.train.shape} in "
        f"{len(data.classes):,} classes, on {run.device.type}"
        + (f" in {ranks} processes" if ranks > 1 else "")
        + (f", from step {trainer.step:,} of {trainer.steps:,}" if trainer.step else "")
    )
    bar: contextlib.AbstractContextManager[Callable[[int], None]]
    bar = console.progress("Training", trainer.steps)
    with contextlib.nullcontext(lambda _: None) if rank else bar as advance:
        advance(trainer.step)
        finished = run.train(advance, report)
    if not finished:
        say(
            f"Stopped at step {trainer.step:,} of {trainer.steps:,} and saved {run.checkpoint}. "
            "Repeat the command with --resume to go on."
        )
        raise typer.Exit(_INTERRUPTED)
    return None if rank else losses


def finish(
    run: TrainingRun,
    data: Dataset,
    words: Vocabulary | None,
    losses: list[float],
    verify_samples: int,
    *,
    as_json: bool,
) -> None:
    """Measure the trained model and, as far as it is quantized, export and verify it."""
    out, test = run.checkpoint.parent, data.test
    x, labels = _spread(test, verify_samples)
    files = {"inputs.npy": npy_bytes(x), "labels.npy": npy_bytes(labels)}
    files["classes.json"] = json.dumps(list(data.classes), indent=1).encode()
    if words is not None:
        files["vocabulary.json"] = words.to_json().encode()
    write_files(out, files)
    layers = quantized_layers(run.model)
    figures: dict[str, Any] = {
        "losses": losses,
        "test_samples": len(test),
        "held_out": data.held_out,
        "torch_accuracy": accuracy(predict(run.model, test), test.labels),
        "integer_accuracy": None,
        "weight_bits": {name: layer.bits for name, layer in layers.items()},
        "weight_bytes": sum((k.bits * k.weight.numel() + 7) // 8 for k in layers.values()),
        "verification": None,
        "files": [CHECKPOINT, *files],
    }
    result = None
    if layers:
        vecq_hw.export_qonnx(run.model, run.task.example(), out / "model.onnx")
        figures["files"].append("model.onnx")
    if run.settings.act_bits != FLOAT:
        graph = vecq_hw.compile_qonnx(out / "model.onnx")
        outputs = []
        with console.progress("Simulating", len(test)) as advance:
            for batch, _ in test.batches(len(x)):
                outputs.append(vecq_hw.simulate(graph, batch, progress=advance))
        figures["integer_accuracy"] = accuracy(np.concatenate(outputs), test.labels)
        with console.progress("Verifying", len(x)) as advance:
            result = verify(graph, x, labels, model=run.model.cpu(), progress=advance)
        write_report(out / "report.html", graph, verification=result)
        figures["files"].append("report.html")
        figures["verification"] = result.to_json()
    if as_json:
        console.print_json(figures)
    else:
        if result is not None:
            console.show(verification_table(result))
        _print_summary(figures, out)
    if result is not None and not result.passed:
        raise typer.Exit(1)


def _print_summary(figures: dict[str, Any], out: Path) -> None:
    kind = "held-out" if figures["held_out"] else "test"
    line = f"Accuracy on all {figures['test_samples']:,} {kind} samples: "
    line += f"{100 * figures['torch_accuracy']:.2f} % in torch"
    if figures["integer_accuracy"] is None:
        line += ". Not verified, since a model with float activations has no integer form"
    else:
        line += f", {100 * figures['integer_accuracy']:.2f} % in integers"
    console.out.print(line)
    bits = figures["weight_bits"]
    if len(set(bits.values())) > 1:
        console.out.print("Weight bits: " + ", ".join(f"{name} {k}" for name, k in bits.items()))
    if bits:
        console.out.print(f"Weights: {figures['weight_bytes']:,} bytes")
    console.out.print(f"In {out}: {', '.join(sorted(figures['files']))}")


def _spread(samples: Samples, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced samples, since a test set may be sorted by class."""
    fitting = max(1, _SAVED_INPUT_BYTES // samples.batch(slice(1))[0].nbytes)
    count = min(count, fitting, len(samples))
    return samples.batch(np.arange(count) * len(samples) // count)
