"""Inputs and labels from a file of any supported format, as a model's description has them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vecq_hw._files import StrPath
from vecq_hw.data import arrays, images, labels, rows, text
from vecq_hw.data.columns import ColumnChoice, ColumnReader
from vecq_hw.data.description import DataDescription
from vecq_hw.data.folders import TEST_NAMES, PartFiles, find_parts
from vecq_hw.data.header import LABEL_NAMES, name_key
from vecq_hw.data.samples import scale_pixels
from vecq_hw.data.source import check_size, opened
from vecq_hw.data.table import read_table
from vecq_hw.errors import VecQError

INPUT_KEYS = ("x", "inputs", "input", "images", "data")
LABEL_KEYS = ("y", "labels", "label", "targets", "target")

Shape = tuple[int, ...]


def read_inputs(
    path: StrPath,
    shape: Sequence[int] | None = None,
    name: str | None = None,
    *,
    raw: bool = False,
    description: DataDescription | None = None,
    label_columns: Sequence[str] = (),
    ignore_columns: Sequence[str] = (),
    limit: int | None = None,
) -> np.ndarray:
    """Read samples from .npy, .npz, IDX, CSV, a workbook, a CIFAR-10 batch or images.

    Args:
        path: The file or folder. Of a data set with a test part, that part is read.
        shape: That of one sample. It is given to the samples where only one arrangement fits.
        name: Picks an array from an .npz.
        raw: Leaves pixels as stored. Else IDX bytes, CIFAR-10 and images become 0 to 1.
        description: The model's. Columns are then matched by name, texts become tokens, and
            images get the size, the layout and the range of training.
        label_columns: Columns of a table that hold labels, by name or by number from 1.
        ignore_columns: Other columns that are no features.
        limit: Reads only the first so many samples.

    Returns:
        One sample per row. A .npy file that needs no scaling is memory-mapped.

    Raises:
        VecQError: If the file is damaged, can be read in two ways, or lacks a column.

    Example:
        >>> x = read_inputs("log.csv", description=DataDescription(features=["volts", "rpm"]))
    """
    known, wanted = description or DataDescription(), None if shape is None else tuple(shape)
    path, choice = tested_part(Path(path), known).path, ColumnChoice(label_columns, ignore_columns)
    kind = file_format(path)
    if kind == "table":
        return _read_rows(path, wanted, choice, known)[:limit]
    if kind == "images":
        return _read_images(path, wanted, raw, known, limit)
    keys = [*([name] if name else []), *split_keys(INPUT_KEYS)]
    stored = stored_array(path, kind, keys)
    stored = stored[:limit] if stored.ndim and stored.shape != wanted else stored
    if kind == "cifar" and wanted == (32, 32, 3):
        stored = stored.transpose(0, 2, 3, 1)
    pixels = stored.dtype == np.uint8 and (known.pixel_range or kind in ("idx", "cifar"))
    if pixels and not raw:
        stored = _in_range(scale_pixels(stored), known)
    return _arrange(_in_layout(stored, wanted, known), wanted)


def read_labels(
    path: StrPath,
    *,
    description: DataDescription | None = None,
    label_columns: Sequence[str] = (),
    ignore_columns: Sequence[str] = (),
) -> np.ndarray:
    """Read class numbers, class names, one-hot rows, a folder of class folders, or targets.

    Args:
        path: The file or folder. Of a data set with a test part, that part is read.
        description: The model's. It numbers class names, and says if the model is a regression.
        label_columns: The columns of a table that hold the labels, by name or by number from 1.
        ignore_columns: Columns that are not to be taken for labels.

    Returns:
        Class numbers as int64, or for a regression one float32 row of targets a sample.

    Raises:
        VecQError: If the file is damaged, can be read in two ways, or has an unknown class.

    Example:
        >>> y = read_labels("log.csv", description=DataDescription(classes=["fine", "worn"]))
    """
    known, choice = description or DataDescription(), ColumnChoice(label_columns, ignore_columns)
    part = tested_part(Path(path), known)
    path = part.labels or part.path
    match kind := file_format(path):
        case "images" if not path.is_dir():
            raise VecQError(f"{path} is an image and has no label. Give a folder of class folders.")
        case "images":
            stored = images.folder_labels(path) if known.classes else images.class_labels(path)
        case "table" if known.vocabulary and text.holds_texts(path, choice, known):
            stored = text.read_text_table(path, choice, known).label_values()
            labels.warn_of_numbers(path, stored, known.classes)
        case "table":
            stored = ColumnReader(path, choice, known).stored_labels()
            labels.warn_of_numbers(path, stored, known.classes)
        case "cifar":
            stored = arrays.read_cifar([path])[1]
        case _:
            stored = stored_array(path, kind, split_keys(LABEL_KEYS), names=bool(known.classes))
    if known.regression:
        return labels.targets(path, stored)
    return labels.class_numbers(path, stored, known.classes)


def holds_labels(path: Path, known: DataDescription, choice: ColumnChoice) -> bool:
    """Whether a file of inputs also has labels that the model's description accounts for."""
    if not (known.classes or known.regression or choice.labels):
        return False
    part = tested_part(path, known)
    match file_format(part.path):
        case "images":
            return part.path.is_dir() and images.has_class_folders(part.path)
        case "table" if known.vocabulary and text.holds_texts(part.path, choice, known):
            return text.read_text_table(part.path, choice, known).labels is not None
        case "table":
            reader = ColumnReader(part.path, choice, known)
            named = {column.key for column in reader.table.columns}.intersection(LABEL_NAMES)
            return bool(reader.stated_labels() or named.difference(map(name_key, known.features)))
        case "npz":
            names = {name.lower() for name in arrays.npz_names(part.path)}
            return len(names) > 1 and not names.isdisjoint(split_keys(LABEL_KEYS))
        case kind:
            return kind == "cifar" or part.labels is not None


def columns_present(path: Path, choice: ColumnChoice) -> ColumnChoice:
    """Those of the chosen names that `path` has, where the choice is meant for several files."""
    if choice == ColumnChoice() or path.is_dir() or file_format(path) != "table":
        return ColumnChoice()
    keys = set()
    with contextlib.suppress(VecQError):  # a table of texts, or one whose fault is named later
        keys = {column.key for column in read_table(path).columns if column.named}
    groups = (choice.labels, choice.ignored)
    return ColumnChoice(*([name for name in names if name_key(name) in keys] for names in groups))


def tested_part(path: Path, known: DataDescription) -> PartFiles:
    """For a model without a description, a folder of images is read whole, whatever is in it."""
    if path.is_dir() and known == DataDescription() and images.holds_images(path):
        return PartFiles([path])
    train, test = find_parts(path)
    return test or train


def file_format(path: Path) -> str:
    """By content where the format has a signature, else by name."""
    if path.is_dir() or path.suffix.lower() in images.SUFFIXES:
        return "images"
    if rows.is_workbook(path):
        return "table"
    if path.exists() and not path.is_file():
        raise VecQError(f"{path} is a pipe or a device. Save its content to a file first.")
    with opened(path) as file:
        head = file.read(6)
    if not head:
        raise VecQError(f"{path} is empty. Give a file with at least one sample.")
    if head == b"\x93NUMPY":
        return "npy"
    if head[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
        return "npz"
    if path.suffix in (".npy", ".npz", ".pkl", ".pickle") or head[:1] == b"\x80":
        raise VecQError(
            f"{path} is not a NumPy file; pickles are never loaded. Save it with numpy.save."
        )
    if path.suffix == ".bin":
        return "cifar"
    return "idx" if arrays.is_idx(head) else "table"


def stored_array(path: Path, kind: str, keys: Sequence[str], *, names: bool = False) -> np.ndarray:
    """`keys` pick from an .npz. With `names`, the array may hold strings."""
    if kind == "npy":
        return arrays.read_npy(path, names=names)
    if kind == "npz":
        return arrays.read_npz(path, keys, names=names)
    return arrays.read_idx(path) if kind == "idx" else arrays.read_cifar([path])[0]


def with_split(keys: Sequence[str], *splits: str) -> list[str]:
    """The spellings x_test and test_x of each key."""
    return [name for s in splits for key in keys for name in (f"{key}_{s}", f"{s}_{key}")]


def split_keys(keys: Sequence[str]) -> list[str]:
    """The arrays of an .npz in the order in which a model is tested on them."""
    return [*with_split(keys, *TEST_NAMES), *keys, *with_split(keys, "train")]


def _sides(shape: Sequence[int]) -> Shape:
    return tuple(side for side in shape if side != 1)


def _arrange(array: np.ndarray, shape: Shape | None) -> np.ndarray:
    """Add or drop axes of length 1, or go between a flat row and a grey image."""
    if shape is None or not array.ndim or math.prod(array.shape[1:]) != math.prod(shape):
        return array
    have, want = _sides(array.shape[1:]), _sides(shape)
    if have == want or sorted((len(have), len(want))) == [1, 2]:
        return array.reshape(len(array), *shape)
    return array


def _in_layout(array: np.ndarray, shape: Shape | None, known: DataDescription) -> np.ndarray:
    """Move the channels of images that fit the model only so."""
    if not known.layout or shape is None or array.ndim not in (3, 4) or array.shape[-3:] == shape:
        return array
    moved = np.moveaxis(array, *((-1, -3) if known.layout == "channels_first" else (-3, -1)))
    return moved if moved.shape[-3:] == shape else array


def _in_range(pixels: np.ndarray, known: DataDescription) -> np.ndarray:
    if known.pixel_range in (None, (0, 1)):
        return pixels
    black, white = known.pixel_range or (0, 1)
    # Through the stored level, so that a range of (0, 255) gives whole numbers.
    levels = np.rint(pixels * np.float64(65535))
    return (black + levels * (white - black) / 65535).astype(np.float32)


def _read_rows(
    path: Path, shape: Shape | None, choice: ColumnChoice, known: DataDescription
) -> np.ndarray:
    if known.vocabulary and text.holds_texts(path, choice, known):
        return known.vocabulary.encode(text.read_text_table(path, choice, known).texts)
    size = None if shape is None else math.prod(shape)
    values = ColumnReader(path, choice, known).inputs(size or len(known.features) or None)
    if shape is None:
        return values
    if values.shape[1] == size or _sides(values.shape) == _sides(shape):
        return values.reshape(-1, *shape)
    hint = (
        "If the comma is a decimal mark, write a point"
        if (values.shape[1], size) == (2, 1)
        else "Give one sample a line, and name other columns with --label-column or --ignore-column"
    )
    raise VecQError(
        f"{path} has {values.shape[1]} values a line, and the model takes {size} "
        f"(shape {shape}). {hint}."
    )


def _read_images(
    path: Path, shape: Shape | None, raw: bool, known: DataDescription, limit: int | None
) -> np.ndarray:
    files = images.find_images(path)[:limit]
    sample, last = images.natural_shape(files), known.layout == "channels_last"
    if known.image_size:
        sample = (sample[0], known.image_size, known.image_size)
    if shape is not None and len(shape) == 2:
        sample, last = (1, shape[0], shape[1]), False
    elif shape is not None and len(shape) == 3:
        if not known.layout:
            last = shape[2] in (1, 3, 4) and (shape[0] not in (1, 3, 4) or shape[:2] == sample[1:])
        if last and shape[2] in (1, 3, 4):
            sample = (shape[2], shape[0], shape[1])
        elif shape[0] in (1, 3, 4):
            sample = (shape[0], shape[1], shape[2])
    check_size(path, len(files) * math.prod(sample) * 4)
    pixels = images.ImageFiles(files, sample, resize=bool(known.image_size), raw=raw)[:]
    pixels = pixels if raw else _in_range(pixels, known)
    return _arrange(pixels.transpose(0, 2, 3, 1) if last else pixels, shape)
