"""Reads the training and the test part of a data set as they are stored, in any format."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from vecq_hw.data import arrays, images, readers
from vecq_hw.data.columns import ColumnChoice, ColumnReader, is_one_hot
from vecq_hw.data.description import DataDescription
from vecq_hw.data.folders import TEST_NAMES, PartFiles, find_parts
from vecq_hw.data.source import MEMORY_LIMIT, listed, warn
from vecq_hw.data.table import Column
from vecq_hw.data.text import read_text_table
from vecq_hw.errors import VecQError


@dataclass(frozen=True, eq=False)
class StoredPart:
    """`labels` are numbers or names as the file has them, or None."""

    path: Path
    inputs: np.ndarray | images.ImageFiles
    labels: np.ndarray | None


@dataclass(frozen=True, eq=False)
class StoredParts:
    train: StoredPart
    test: StoredPart | None = None
    #: What the format itself says about the data.
    description: DataDescription = field(default_factory=DataDescription)
    #: The reason for each column that is not used.
    left_out: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """What the user said about a data set, and what an earlier model knows of it."""

    choice: ColumnChoice
    known: DataDescription
    regression: bool | None
    need_labels: bool
    image_size: int | None = None


def read_parts(path: Path, request: Request) -> StoredParts:
    train, test = find_parts(path)
    kind, test_path = readers.file_format(train.path), test.path if test else None
    if kind != "table":
        request.choice.require_none(path)
    if kind == "images":
        return _from_images(train.path, test_path, request)
    if request.image_size is not None:
        raise VecQError(f"Only image files are resized, and {path} holds arrays. Give no size.")
    if kind == "table":
        return _from_tables(train.path, test_path, request)
    if kind == "npz":
        return _from_npz(path, request.need_labels)
    if request.need_labels and not path.is_dir():
        raise VecQError(
            f"{path} alone is not a data set. Name the folder that holds it with its labels, "
            "or an .npz with the arrays x and y."
        )
    return StoredParts(_from_arrays(train, kind), _from_arrays(test, kind) if test else None)


def read_text_parts(path: Path, request: Request) -> StoredParts:
    train, test = find_parts(path)
    if train.path.is_dir():
        raise VecQError(f"{path} holds no train.csv. Add one, or name a CSV file itself.")
    first = read_text_table(train.path, request.choice, request.known)
    description = DataDescription(
        columns=first.columns, text_column=first.text_column, label_columns=first.label_columns
    )
    labelled = request.need_labels or first.labels is not None
    tables = [first, *([read_text_table(test.path, ColumnChoice(), description)] if test else [])]
    parts = [
        StoredPart(
            t.path, np.array(t.texts, object), t.label_values() if t.labels and labelled else None
        )
        for t in tables
    ]
    if labelled:
        first.label_values()  # refuses a table that has none
    used = (first.text_column, *first.label_columns)
    left_out = {name: "not the text" for name in first.columns if name not in used}
    return StoredParts(
        parts[0], _usable(parts[0], parts[1]) if test else None, description, left_out
    )


def _usable(train: StoredPart, test: StoredPart) -> StoredPart | None:
    if test.labels is None and train.labels is not None:
        warn(f"{test.path} has no labels, so a tenth of the training samples is held out instead.")
        return None
    return test if train.labels is not None else replace(test, labels=None)


def _from_arrays(part: PartFiles, kind: str) -> StoredPart:
    if kind == "cifar":
        return StoredPart(part.path, *arrays.read_cifar(part.inputs))
    labels = arrays.read_idx(part.labels) if part.labels else None
    return StoredPart(part.path, readers.stored_array(part.path, kind, ()), labels)


def _from_npz(path: Path, need_labels: bool) -> StoredParts:
    names = {name.lower() for name in arrays.npz_names(path)}

    def part(*splits: str) -> StoredPart | None:
        for split in splits:
            groups = (readers.INPUT_KEYS, readers.LABEL_KEYS)
            x, y = (readers.with_split(keys, split) if split else keys for keys in groups)
            if names.intersection(x) and names.intersection(y):
                return StoredPart(
                    path, arrays.read_npz(path, x), arrays.read_npz(path, y, names=True)
                )
        return None

    if train := part("train", ""):
        return StoredParts(train, part(*TEST_NAMES))
    if need_labels:
        raise VecQError(
            f"{path} holds the arrays {', '.join(sorted(names))}. "
            "Call them x and y, or x_train, y_train, x_test and y_test."
        )
    keys = [*readers.with_split(readers.INPUT_KEYS, "train"), *readers.INPUT_KEYS]
    return StoredParts(StoredPart(path, arrays.read_npz(path, keys), None))


def _from_tables(train: Path, test: Path | None, request: Request) -> StoredParts:
    reader = ColumnReader(train, request.choice, request.known)
    labels = reader.labels(request.regression)
    names = [column.name for column in reader.table.columns]
    if request.need_labels and not labels:
        raise VecQError(
            f"{train} has no column called 'label', 'class' or 'target'. Name the labels with "
            f"--label-column: one of {listed(names, 20)}, or a number from 1 to {len(names)}."
        )
    features = reader.features(labels)
    first = _rows(reader, features, labels)
    if first.labels is not None and is_one_hot(first.labels) and not request.regression:
        first = replace(first, labels=np.array([c.name for c in labels])[first.labels.argmax(1)])
    reader.warn_of_doubts(features, np.asarray(first.inputs), labels, first.labels)
    description = DataDescription(
        features=[column.name for column in features],
        label_columns=[column.name for column in labels],
        columns=names,
    )
    second = None
    if test:
        named = first.labels is not None and first.labels.dtype.kind == "U"
        classes = np.unique(first.labels) if first.labels is not None and named else ()
        other = ColumnReader(test, ColumnChoice(), replace(description, classes=list(classes)))
        stated = other.stated_labels()
        second = _usable(first, _rows(other, other.features(stated), stated))
    return StoredParts(first, second, description, reader.left_out([*features, *labels]))


def _rows(reader: ColumnReader, features: list[Column], labels: list[Column]) -> StoredPart:
    with np.errstate(over="ignore"):
        inputs = reader.table.numbers(features).astype(np.float32)
    return StoredPart(reader.path, inputs, reader.label_values(labels) if labels else None)


def _from_images(train: Path, test: Path | None, request: Request) -> StoredParts:
    labelled = train.is_dir() and bool(images.class_names(train))
    if not request.need_labels:
        labelled = labelled and images.has_class_folders(train)
    elif not labelled:
        raise VecQError(
            f"Found no data set in {train}. Give a folder of IDX files, of CIFAR-10 binary "
            "batches, with train.csv, or with one subfolder of images for each class; "
            "or an .npz file, a CSV or a workbook."
        )
    size = request.image_size or request.known.image_size
    classes = images.class_names(train) if labelled else []
    channels, height, width = images.natural_shape(images.find_images(train))

    def part(source: Path) -> StoredPart:
        shape = (channels, size or height, size or width)
        files = images.ImageFiles(images.find_images(source), shape, resize=size is not None)
        small = 4 * np.prod(files.shape) < MEMORY_LIMIT // 4
        labels = None
        if labelled and (source is train or images.class_names(source)):
            labels = np.array(classes)[images.class_labels(source, classes)]
        return StoredPart(source, files[:] if small else files, labels)

    first = part(train)
    description = DataDescription(
        classes=classes, layout="channels_first", pixel_range=(0, 1), image_size=size
    )
    return StoredParts(first, _usable(first, part(test)) if test else None, description)
