"""From labels as a file stores them to class numbers, or to the targets of a regression."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vecq_hw.data.columns import is_one_hot
from vecq_hw.data.header import name_key, tidy_name
from vecq_hw.data.numbers import is_number
from vecq_hw.data.source import listed, warn
from vecq_hw.errors import VecQError

CLASS_LIMIT = 100_000
#: So few different values are classes, however few the samples are.
_FEW = 20
_RARE = 10
_ASK = "Add --regression to estimate them, or --classification if each value is a class"


def class_numbers(path: Path, stored: np.ndarray, classes: Sequence[str] = ()) -> np.ndarray:
    """Labels are matched to `classes` by name. Otherwise they must be class numbers."""
    labels = np.atleast_1d(stored)
    if is_one_hot(labels):
        return labels.argmax(1).astype(np.int64)
    labels = _flat(path, labels)
    values, inverse = np.unique(labels, return_inverse=True)
    names = [_name(value) for value in values]
    numbers = {_key(name): i for i, name in enumerate(classes)}
    numbers |= {tidy_name(name): i for i, name in enumerate(classes)}
    found = [numbers.get(name, numbers.get(_key(name))) for name in names]
    if None not in found:
        return np.array(found, np.int64)[inverse]
    numeric = labels.dtype.kind != "U"
    if classes and not (numeric and np.isin(values, range(len(classes))).all()):
        unknown = [name for name, number in zip(names, found, strict=True) if number is None]
        raise VecQError(
            f"{path} has the class {listed(unknown)}, which the model does not know. "
            f"Its classes are {listed(classes)}."
        )
    if not numeric:
        raise VecQError(
            f"{path} has labels such as {names[0]!r}, and the model names no classes. Number "
            "the classes from 0, or export the model with a description of its data."
        )
    if (bad := np.flatnonzero(~_are_class_numbers(labels))).size:
        raise VecQError(
            f"{path}: the label of sample {bad[0]} is {labels[bad[0]]:g}. Number the classes "
            "with whole numbers from 0, or add --regression for a regression model."
        )
    return labels.astype(np.int64)


def warn_of_numbers(path: Path, stored: np.ndarray, classes: Sequence[str]) -> None:
    """A table's own numbering of named classes need not be the model's."""
    if stored.dtype.kind != "U" and not all(map(is_number, classes)):
        order = listed([f"{number} = {name}" for number, name in enumerate(classes)])
        warn(f"{path} has numbers for the model's classes, which are read as {order}.")


def targets(path: Path, stored: np.ndarray) -> np.ndarray:
    """One float32 row per sample."""
    if stored.dtype.kind == "U":
        raise VecQError(
            f"{path} has labels such as {str(stored.flat[0])!r}, and a regression needs numbers. "
            "Name its targets with --label-column."
        )
    rows = np.atleast_1d(stored)
    with np.errstate(over="ignore"):
        rows = rows.reshape(len(rows), math.prod(rows.shape[1:])).astype(np.float32)
    if not np.isfinite(rows).all():
        sample = np.argwhere(~np.isfinite(rows))[0, 0]
        raise VecQError(f"{path}: the target of sample {sample} is not finite. Mend or remove it.")
    return rows


def interpret(
    path: Path, stored: np.ndarray, regression: bool | None, known: Sequence[str] = ()
) -> tuple[np.ndarray, list[str]]:
    """Class numbers and the classes' names; or targets, and no names.

    The `known` classes keep their numbers if they cover all labels.
    """
    if known and not regression:
        try:
            return class_numbers(path, stored, known), list(known)
        except VecQError:
            pass
    if regression or (regression is None and _are_quantities(path, stored)):
        return targets(path, stored), []
    if is_one_hot(stored):
        return class_numbers(path, stored), [str(i) for i in range(stored.shape[1])]
    labels = _flat(path, stored)
    values = np.unique(labels)
    if labels.dtype.kind == "U":
        classes = _class_names(path, labels)
    elif _are_class_numbers(values).all() and int(values[-1]) < max(_FEW, len(labels) // 2):
        classes = [str(i) for i in range(int(values[-1]) + 1)]
        unused = sorted(set(classes) - set(map(_name, values.astype(np.int64))), key=int)
        if unused and 1 < len(values) <= _FEW:
            warn(f"{path}: labels are class numbers from 0, and no sample has {listed(unused)}.")
    else:
        targets(path, labels)  # refuses NaN
        classes = [_name(value) for value in values]
    most = CLASS_LIMIT if regression is False else max(2, len(labels) // 2)
    if len(classes) > CLASS_LIMIT or (labels.dtype.kind == "U" and len(classes) > most):
        raise VecQError(
            f"{path} has {len(values):,} different labels for {len(labels):,} samples. "
            "Name the right column with --label-column."
        )
    return class_numbers(path, labels, classes), classes


def _class_names(path: Path, labels: np.ndarray) -> list[str]:
    """Sorted. A rare "Cat" among many "cat" is a slip, but "A" and "a" may both be meant."""
    counts: Counter[str] = Counter()
    for value, count in zip(*np.unique(labels, return_counts=True), strict=True):
        counts[_name(value)] += int(count)
    usual: dict[str, str] = {}
    for name, count in counts.most_common():
        other = usual.setdefault(_key(name), name)
        if _RARE * count <= counts[other]:
            warn(f"{path}: the label {name!r} is read as {other!r}.")
            del counts[name]
        elif other != name:
            warn(
                f"{path}: {name!r} and {other!r} are two classes. If they are one, spell it alike."
            )
    return sorted(counts)


def _are_quantities(path: Path, stored: np.ndarray) -> bool:
    """Many different fractions are. Where values could be either, the user is asked."""
    if stored.dtype.kind in "Ub" or is_one_hot(stored):
        return False
    values = np.unique(targets(path, stored))
    fractions = np.count_nonzero(values != np.rint(values))
    if fractions > min(_FEW, len(stored) // 2):
        return True
    what = f"The labels in {path} take {len(values):,} values from {values[0]:g} to {values[-1]:g}"
    if stored.size > len(stored):
        raise VecQError(
            f"The labels in {path} have shape {stored.shape}, and are not one-hot rows. "
            "Add --regression to estimate several targets."
        )
    many = len(values) > _FEW
    sparse = values[0] < 0 or values[-1] >= len(stored) // 2
    if fractions or (many and sparse):
        raise VecQError(f"{what}, in {len(stored):,} samples. {_ASK}.")
    if many and len(values) < values[-1]:
        warn(f"{what}, with gaps, and are read as classes. {_ASK}.")
    return False


def _flat(path: Path, labels: np.ndarray) -> np.ndarray:
    if sum(side != 1 for side in labels.shape) > 1 or not labels.size:
        raise VecQError(
            f"The labels in {path} have shape {labels.shape}. Give one class number or one-hot "
            "row for each sample; in a CSV of several columns, call that column 'label' or name "
            "it with --label-column."
        )
    return labels.reshape(-1).astype(np.int64) if labels.dtype == bool else labels.reshape(-1)


def _are_class_numbers(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.float64)
    return (values >= 0) & (values < 2**31) & (values == np.rint(values))


def _name(value: np.generic) -> str:
    return tidy_name(value) if isinstance(value, str) else str(value).removesuffix(".0")


def _key(name: str) -> str:
    """A folder 07 and a cell 7 are one class."""
    return str(int(name)) if name.isdecimal() else name_key(name).rstrip(".") or name
