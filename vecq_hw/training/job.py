"""What `vecq-hw train` or `vecq-hw quantize` is asked to do, and the data that it reads for it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vecq_hw.data import DataDescription, Dataset, Samples, read_dataset, read_text_dataset
from vecq_hw.data.source import listed, warn
from vecq_hw.errors import VecQError
from vecq_hw.training.settings import IMAGE_ARCHITECTURES, RunSettings, Task

_MOST_NAMES = 40


@dataclass(frozen=True)
class DataOptions:
    """None leaves a choice to the data, or to the model that the run starts from."""

    path: Path
    label_columns: Sequence[str] = ()
    ignore_columns: Sequence[str] = ()
    regression: bool | None = None
    image_size: int | None = None
    text: bool = False
    vocabulary: int | None = None
    sequence_length: int | None = None


@dataclass(frozen=True)
class Job:
    settings: RunSettings
    data: DataOptions
    out: Path
    init: Path | None = None
    resume: bool = False
    overwrite: bool = False
    device: str = "auto"
    verify_samples: int = 1000


def read_data(job: Job, known: DataDescription) -> Dataset:
    """The data set, with the columns, classes and words of the model that `known` describes."""
    given, architecture = job.data, job.settings.architecture
    options: dict[str, Any] = {
        "label_columns": given.label_columns,
        "ignore_columns": given.ignore_columns,
        "regression": given.regression,
        "need_labels": job.settings.trained,
    }
    if given.text:
        data = _read_texts(job, known, options)
    else:
        as_images = architecture in IMAGE_ARCHITECTURES or known.layout is not None
        data = read_dataset(
            given.path,
            image_size=given.image_size,
            as_images=as_images,
            description=known,
            **options,
        )
        if ":" not in architecture:
            data = replace(data, train=_as_floats(data.train), test=_as_floats(data.test))
    if known.classes and list(known.classes) != list(data.classes) and not job.resume:
        news = listed([name for name in data.classes if name not in known.classes])
        problem = f"{given.path} has the class {news}, and {job.init} has {listed(known.classes)}"
        if not job.settings.trained:
            raise VecQError(f"{problem}. Give samples of the model's own classes.")
        if data.classes:
            warn(f"{problem}. Its outputs are given to the new classes in their order.")
    return data


def task_of(data: Dataset) -> Task:
    words, regression = data.description.vocabulary, data.description.regression
    targets = data.train.labels.shape[1] if regression and data.labelled else 0
    tokens = len(words) if words else _tokens(data)
    return Task(data.train.shape, tuple(data.classes), tokens, targets)


def with_all_classes(data: Dataset, task: Task, job: Job) -> Dataset:
    """Class numbers may leave some of a model's outputs out. Names must cover them all."""
    classes, numbers = list(data.classes), list(map(str, range(task.size)))
    if data.description.regression or len(classes) >= task.size or task.size < 2:
        return data
    if classes != numbers[: len(classes)]:
        raise VecQError(
            f"{job.data.path} has the classes {listed(classes)}, and {job.init} has {task.size} "
            "outputs, so it is unclear which is which. Give samples of every class, or no labels."
        )
    # Without labels, only the built-in networks are known to be classifiers.
    if not classes and ":" in job.settings.architecture:
        return data
    return replace(data, classes=numbers, description=replace(data.description, classes=numbers))


def data_lines(data: Dataset) -> Iterator[str]:
    """How a table was read, for the user to check."""
    described = data.description
    if described.features:
        yield f"Features ({len(described.features):,}): {listed(described.features, _MOST_NAMES)}"
    if described.text_column:
        yield f"Text: {described.text_column!r}"
    if not data.labelled:
        yield "Labels: none"
    elif described.label_columns:
        names = listed(described.label_columns, _MOST_NAMES)
        classes = f", with the classes {listed(data.classes, 12)}"
        yield f"Regression targets: {names}" if described.regression else f"Label: {names}{classes}"
    if data.left_out:
        yield "Left out: " + ", ".join(f"{n!r} ({why})" for n, why in data.left_out.items())


def _read_texts(job: Job, known: DataDescription, options: dict[str, Any]) -> Dataset:
    given, words = job.data, known.vocabulary
    sizes = {"vocabulary": given.vocabulary, "length": given.sequence_length}
    if words:
        if given.vocabulary is not None and given.vocabulary < len(words):
            raise VecQError(
                f"The model has a vocabulary of {len(words):,} tokens. Leave out --vocabulary."
            )
        known = replace(known, vocabulary=replace(words, length=sizes["length"] or words.length))
    elif not job.settings.trained:
        warn(
            f"{job.init} holds no vocabulary, so the words are numbered from {given.path}. That "
            "is right only for the texts and the --vocabulary that the model was trained with."
        )
    options |= {name: size for name, size in sizes.items() if size is not None}
    return read_text_dataset(given.path, description=known, **options)[0]


def _are_tokens(samples: Samples) -> bool:
    return samples.batch(slice(1))[0].dtype.kind != "f"


def _as_floats(samples: Samples) -> Samples:
    """The built-in networks for tables and images take whole numbers as measurements."""
    if not _are_tokens(samples):
        return samples
    return Samples(np.asarray(samples.inputs, np.float32), samples.labels)


def _tokens(data: Dataset) -> int | None:
    """The size of the vocabulary, if the inputs are rows of integers other than bytes."""
    if not _are_tokens(data.train):
        return None
    parts = [np.asarray(part.inputs) for part in (data.train, data.test)]
    if len(data.train.shape) != 1 or min(part.min() for part in parts) < 0:
        raise VecQError(
            f"The inputs are {parts[0].dtype}, which your own model gets as token numbers. "
            "Store pixels as uint8, and other values as float32."
        )
    return int(max(part.max() for part in parts)) + 1
