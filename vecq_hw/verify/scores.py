"""Predictions and labels: accuracy for a classifier, errors for a regression model."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.data.scores import target_errors
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.verify.result import Verification

#: Where the output does not tell how many there are.
_MOST_CLASSES = 1 << 28


class ClassScores:
    """Counts the right predictions of each run, and those on which float32 and integers agree."""

    def __init__(self, edge: ir.OutputEdge, labels: Any, count: int) -> None:
        self._edge = edge
        self._labels = None if labels is None else checked_labels(edge, labels, count)
        self._correct: Counter[str] = Counter()
        self._agreeing = 0

    def add(self, chunk: slice, outputs: Mapping[str, Array]) -> None:
        predicted = {run: predictions(self._edge, y) for run, y in outputs.items()}
        self._agreeing += int((predicted["float"] == predicted["integer"]).sum())
        if self._labels is not None:
            for run, classes in predicted.items():
                self._correct[run] += int((classes == self._labels[chunk]).sum())

    def write_to(self, result: Verification) -> None:
        result.accuracy = {run: count / result.samples for run, count in self._correct.items()}
        if self._labels is not None or is_classifier(self._edge):
            result.agreeing = self._agreeing


class RegressionScores:
    """Keeps the outputs of each run, to measure their distance from the targets."""

    def __init__(self, edge: ir.OutputEdge, targets: Any, count: int, names: Sequence[str]) -> None:
        self._targets = None if targets is None else checked_targets(edge, targets, count)
        self._names = names
        self._outputs: dict[str, list[Array]] = defaultdict(list)

    def add(self, chunk: slice, outputs: Mapping[str, Array]) -> None:
        if self._targets is not None:
            for run, y in outputs.items():
                self._outputs[run].append(y)

    def write_to(self, result: Verification) -> None:
        if self._targets is not None:
            for run, parts in self._outputs.items():
                result.errors[run] = target_errors(
                    np.concatenate(parts), self._targets, self._names
                )


def is_classifier(edge: ir.OutputEdge) -> bool:
    """Whether the output is one list of scores, or one probability."""
    size = math.prod(edge.shape)
    scored = size > 1 or edge.function == "Sigmoid" or _gives_classes(edge)
    return size == max(edge.shape, default=1) and scored


def _gives_classes(edge: ir.OutputEdge) -> bool:
    """Whether the model ends in ArgMax or TopK, and so gives class numbers, the best first."""
    return edge.dtype == "int64"


def predictions(edge: ir.OutputEdge, y: Array) -> Array:
    """The class with the highest score. A single score is a probability or a logit of class 1."""
    y = y.reshape(len(y), math.prod(edge.shape))
    if _gives_classes(edge):
        return y[:, 0].astype(np.int64)
    if y.shape[1] > 1:
        return np.asarray(y.argmax(axis=1))
    return (y[:, 0] > (0.5 if edge.function == "Sigmoid" else 0)).astype(np.int64)


def checked_labels(edge: ir.OutputEdge, labels: Any, count: int) -> Array:
    classes = max(math.prod(edge.shape), 2)
    if math.prod(edge.shape) != max(edge.shape, default=1):
        raise VecQError(
            f"Output {edge.name!r} has shape {edge.shape}, not class scores. Give no labels."
        )
    given = np.asarray(labels)
    if _gives_classes(edge):
        classes = given.shape[1] if given.ndim == 2 and given.shape[1] > 1 else _MOST_CLASSES
    if (
        given.shape[1:] == (classes,)
        and given.dtype.kind in "biuf"
        and (given.sum(axis=1) == 1).all()
    ):
        given = given.argmax(axis=1)
    if given.shape not in ((count,), (count, 1)):
        raise VecQError(f"The labels have shape {given.shape}, but there are {count} samples.")
    if (
        given.dtype.kind not in "biuf"
        or (given != np.rint(given.astype(float)).clip(0, classes - 1)).any()
    ):
        raise VecQError(
            f"The labels must be class numbers from 0 to {classes - 1}. "
            "For a regression model, add --regression (regression=True)."
        )
    return given.ravel()


def checked_targets(edge: ir.OutputEdge, targets: Any, count: int) -> Array:
    given, size = np.asarray(targets), math.prod(edge.shape)
    if given.shape[:1] != (count,) or given.size != count * size:
        raise VecQError(
            f"The targets have shape {given.shape}, but there are {count} samples, and output "
            f"{edge.name!r} has {size} values for each."
        )
    if given.dtype.kind not in "biuf" or not np.isfinite(given).all():
        raise VecQError("The targets of a regression model must be finite numbers.")
    return given
