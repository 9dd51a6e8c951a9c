"""A run's folder: whether the run in it is this one, and what may be replaced there."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from vecq_hw._files import check_writable, remove_files
from vecq_hw.data import Dataset
from vecq_hw.data.images import ImageFiles
from vecq_hw.data.source import reading
from vecq_hw.errors import VecQError
from vecq_hw.training.checkpoint import Checkpoint, RunRecord, read_checkpoint
from vecq_hw.training.settings import FLOAT, RunSettings

CHECKPOINT, CLASSES, VOCABULARY = "checkpoint.safetensors", "classes.json", "vocabulary.json"
MODEL, INPUTS, LABELS, REPORT = "model.onnx", "inputs.npy", "labels.npy", "report.html"
_RESULTS = (CLASSES, VOCABULARY, MODEL, INPUTS, LABELS, REPORT)
_BLOCK_VALUES = 1 << 22


def earlier_run(
    out: Path, settings: RunSettings, *, text: bool, resume: bool, overwrite: bool
) -> Checkpoint | None:
    """The checkpoint to resume or to protect. Refuses now what could not be written later."""
    if resume and overwrite:
        raise VecQError("--resume goes on with a run, and --overwrite discards it. Choose one.")
    unwanted = {
        VOCABULARY: not text,
        MODEL: settings.weight_bits == FLOAT,
        REPORT: settings.act_bits == FLOAT,
    }
    check_writable(*(out / name for name in (CHECKPOINT, *_RESULTS) if not unwanted.get(name)))
    if os.path.exists(out / CHECKPOINT):
        return None if overwrite else read_checkpoint(out / CHECKPOINT)
    if resume:
        raise VecQError(f"{out} holds no checkpoint to resume. Leave out --resume.")
    return None


def require_resumable(out: Path, stored: Checkpoint, now: RunRecord, data: Dataset) -> None:
    if difference := _difference(stored.record, now, data):
        raise VecQError(
            f"{out / CHECKPOINT} was {difference}. Resume with the same data and options, "
            "or start anew from it with --init and another --out."
        )


def require_repeated(
    out: Path, stored: Checkpoint, now: RunRecord, data: Dataset, init: Path | None
) -> None:
    """Only the command that made a finished checkpoint may replace it unasked."""
    if stored.step < stored.steps:
        raise VecQError(
            f"{out} holds an unfinished run. Add --resume, choose another --out, "
            "or add --overwrite to discard it."
        )
    then = stored.record
    difference = _difference(then, now, data)
    from_itself = init is not None and init.samefile(out / CHECKPOINT)
    if from_itself or (then.version > 1 and then.init_digest != now.init_digest):
        difference = difference or "started from other weights"
    if difference:
        raise VecQError(
            f"{out / CHECKPOINT} is from another run: it was {difference}. "
            "Choose another --out, or add --overwrite to replace it."
        )


@contextlib.contextmanager
def replacing_run(out: Path) -> Iterator[None]:
    """Span a run's first save. The results of a checkpoint that it replaces go with it."""
    replaces = (out / CHECKPOINT).exists()
    yield
    if replaces:
        remove_files(out, _RESULTS)


def data_digest(data: Dataset) -> str:
    """Of every sample and label, and of the names that give them their meaning."""
    names = [data.description.features, data.classes]
    digest = hashlib.sha256(json.dumps(list(map(list, names))).encode())
    for part in (data.train, data.test):
        for values in (part.inputs, part.labels):
            digest.update(repr(tuple(values.shape)).encode())
            if isinstance(values, ImageFiles):
                digest.update("".join(map(file_digest, values.files)).encode())
                continue
            rows = 1 + _BLOCK_VALUES * len(values) // values.size
            for start in range(0, len(values), rows):
                digest.update(values[start : start + rows].tobytes())
    return digest.hexdigest()


def file_digest(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _difference(then: RunRecord, now: RunRecord, data: Dataset) -> str | None:
    if then.settings.trained != now.settings.trained:
        return f"made by `vecq-hw {'train' if then.settings.trained else 'quantize'}`"
    before = _options(then.settings)
    after = _options(now.settings.resolved(calibrated=then.settings.calibrated))
    verb = "trained" if then.settings.trained else "quantized"
    for name, value in after.items():
        if value != before[name]:
            return f"{verb} with {name.strip('_')} {_shown(before[name])}, not {_shown(value)}"
    digest = now.data_digest if then.version > 1 else _digest_of_version_1(data)
    return f"{verb} on other data" if (then.task, then.data_digest) != (now.task, digest) else None


def _options(settings: RunSettings) -> dict[str, Any]:
    fields = asdict(settings)
    recipe = fields.pop("recipe")
    return fields | recipe


def _shown(value: object) -> str:
    return str(value).removesuffix(".0")


def _digest_of_version_1(data: Dataset) -> str:
    train = data.train
    some = train.batch(slice(None, None, max(1, len(train) // 16)))[0]
    return hashlib.sha256(np.asarray(train.labels, "<i8").tobytes() + some.tobytes()).hexdigest()
