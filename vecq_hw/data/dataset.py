"""The training and test samples of a data set, and the description that a model keeps of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from vecq_hw._files import StrPath
from vecq_hw.data import labels
from vecq_hw.data.columns import ColumnChoice
from vecq_hw.data.description import DataDescription
from vecq_hw.data.parts import Request, StoredPart, StoredParts, read_parts, read_text_parts
from vecq_hw.data.samples import Samples
from vecq_hw.data.vocabulary import Vocabulary
from vecq_hw.errors import VecQError


@dataclass(frozen=True)
class Dataset:
    """Samples to train on and to test on.

    `classes` names each class number, and is empty for a regression. `held_out` says that `test`
    was split off here. `description` is for `export_qonnx`. `left_out` gives the reason for each
    column of a table that is not used. Unless `labelled`, all labels are 0.
    """

    train: Samples
    test: Samples
    classes: Sequence[str]
    held_out: bool = False
    description: DataDescription = field(default_factory=DataDescription)
    left_out: Mapping[str, str] = field(default_factory=dict)
    labelled: bool = True


def read_dataset(
    path: StrPath,
    *,
    image_size: int | None = None,
    as_images: bool = False,
    label_columns: Sequence[str] = (),
    ignore_columns: Sequence[str] = (),
    regression: bool | None = None,
    description: DataDescription | None = None,
    need_labels: bool = True,
) -> Dataset:
    """Read a folder of IDX files, CIFAR-10 batches or class folders, an .npz, or a table.

    Args:
        path: The file or folder. Without a test part, a fixed tenth of the samples is held out.
        image_size: Scales image files to cover a square of this side, and crops them to it.
        as_images: Gives all arrays the layout (N, C, H, W), which arrays of bytes always get.
        label_columns: A table's labels or targets, by name or by number from 1.
        ignore_columns: Columns that are no features.
        regression: Whether the labels are quantities. None accepts only what has one reading.
        description: An earlier model's, whose order of features and classes is kept.
        need_labels: False also accepts inputs alone, or samples of one class.

    Returns:
        The samples, with class numbers as int64 or rows of targets as float32.

    Raises:
        VecQError: If a file is damaged or can be read in two ways.

    Example:
        >>> data = read_dataset("houses.csv", label_columns=["price"], regression=True)
    """
    path, known = Path(path), description or DataDescription()
    choice = ColumnChoice(label_columns, ignore_columns)
    request = _request(choice, known, regression, need_labels, image_size)
    parts = read_parts(path, request)
    for part in filter(None, (parts.train, parts.test)):
        _check_inputs(part)
    data = _labelled(path, parts, request)
    train, test = (_channels_first(part, as_images) for part in (data.train, data.test))
    if train.shape != test.shape or _stored_type(train) != _stored_type(test):
        raise VecQError(
            f"In {path}, training samples are {_stored_type(train)} of shape {train.shape} and "
            f"test samples {_stored_type(test)} of shape {test.shape}. Store both alike."
        )
    described = data.description
    if _stored_type(train) == "pixels":
        described = replace(described, pixel_range=(0, 1))
    if len(train.shape) == 3 and (as_images or described.pixel_range):
        levels = described.pixel_range or _levels(np.asarray(train.inputs))
        described = replace(described, layout="channels_first", pixel_range=levels)
    return replace(data, train=train, test=test, description=described)


def read_text_dataset(
    path: StrPath,
    *,
    vocabulary: int = 20_000,
    length: int = 200,
    label_columns: Sequence[str] = (),
    ignore_columns: Sequence[str] = (),
    regression: bool | None = None,
    description: DataDescription | None = None,
    need_labels: bool = True,
) -> tuple[Dataset, Vocabulary]:
    """Token numbers and labels from a table, or from a folder with train.csv and maybe test.csv.

    Args:
        path: The file or folder. Without a test file, a fixed tenth is held out.
        vocabulary: The most tokens. The words come from the training texts alone.
        length: The tokens of one text.
        label_columns, ignore_columns, regression, need_labels: As for `read_dataset`.
        description: An earlier model's, whose vocabulary and order of classes are kept.

    Returns:
        The data set, and the vocabulary that encoded it.

    Raises:
        VecQError: If a file is damaged or can be read in two ways.

    Example:
        >>> data, words = read_text_dataset("reviews.csv", length=100)
    """
    known = description or DataDescription()
    request = _request(ColumnChoice(label_columns, ignore_columns), known, regression, need_labels)
    data = _labelled(Path(path), read_text_parts(Path(path), request), request)
    words = known.vocabulary or Vocabulary.fit(list(data.train.inputs[:]), vocabulary, length)
    train, test = (
        Samples(words.encode(list(part.inputs[:])), part.labels) for part in (data.train, data.test)
    )
    described = replace(data.description, vocabulary=words)
    return replace(data, train=train, test=test, description=described), words


def _request(
    choice: ColumnChoice,
    known: DataDescription,
    regression: bool | None,
    need_labels: bool,
    image_size: int | None = None,
) -> Request:
    if regression is None and (known.regression or known.classes):
        regression = known.regression
    return Request(choice, known, regression, need_labels, image_size)


def _labelled(path: Path, parts: StoredParts, request: Request) -> Dataset:
    """Number the labels of both parts together, and hold out samples if there is no test part."""
    stored = [part for part in (parts.train, parts.test) if part]
    given = [np.atleast_1d(part.labels) for part in stored if part.labels is not None]
    counts = [len(part.inputs) for part in stored]
    if not given:
        numbers, classes = np.zeros(sum(counts), np.int64), list(request.known.classes)
    else:
        counts, named = list(map(len, given)), parts.description.classes
        known = request.known.classes
        if named and not set(known).issuperset(np.concatenate(given)):
            known = named
        numbers, classes = labels.interpret(path, _joined(path, given), request.regression, known)
    train, *tests = map(Samples, (p.inputs for p in stored), np.split(numbers, counts[:1]))
    train, test = (train, tests[0]) if tests else train.split(max(1, len(train) // 10))
    if request.need_labels and not np.ptp(train.labels, axis=0).any():
        raise VecQError(
            f"The training samples in {path} all have one label. Give between 2 and "
            f"{labels.CLASS_LIMIT:,} classes, or targets that differ."
        )
    regression = not classes if given else bool(request.regression)
    described = replace(parts.description, classes=classes, regression=regression)
    if not given:
        described = replace(described, label_columns=request.known.label_columns)
    return Dataset(train, test, classes, not tests, described, parts.left_out, bool(given))


def _joined(path: Path, given: list[np.ndarray]) -> np.ndarray:
    rows = [labels.reshape(len(labels), math.prod(labels.shape[1:])) for labels in given]
    if len({row.shape[1] for row in rows}) > 1:
        raise VecQError(f"In {path}, training and test labels differ in shape. Store both alike.")
    return np.concatenate(rows)


def _stored_type(samples: Samples) -> str:
    dtype = samples.inputs[:1].dtype
    return "pixels" if dtype == np.uint8 else "floats" if dtype.kind == "f" else "integers"


def _check_inputs(part: StoredPart) -> None:
    x = part.inputs
    if len(x.shape) < 2:
        raise VecQError(f"The inputs in {part.path} have shape {x.shape}. Give one sample per row.")
    if isinstance(x, np.ndarray) and x.dtype.kind == "f" and not np.isfinite(x).all():
        row = np.argwhere(~np.isfinite(x))[0, 0]
        raise VecQError(f"{part.path}: sample {row} holds NaN or infinity. Mend or remove it.")


def _levels(images: np.ndarray) -> tuple[float, float] | None:
    """The range of images that hold bytes in a wider type, as a CSV of pixels does."""
    some = images[:: 1 + len(images) // 256]
    whole = np.array_equal(some, np.rint(some))
    return (0, 255) if whole and some.min() >= 0 and 128 < some.max() <= 255 else None


def _channels_first(samples: Samples, as_images: bool) -> Samples:
    x = samples.inputs
    if not isinstance(x, np.ndarray) or not (as_images or x.dtype == np.uint8):
        return samples
    side = math.isqrt(x.shape[1])
    if x.ndim == 2 and as_images and side * side == x.shape[1]:
        x = x.reshape(-1, 1, side, side)
    elif x.ndim == 3:
        x = x[:, None]
    elif x.ndim == 4 and x.shape[3] < min(5, x.shape[1]):
        x = x.transpose(0, 3, 1, 2)
    return Samples(x, samples.labels)
