"""Scores a finished model beside its float original, and warns if it is far from it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import nn

from vecq_hw.conversion import compare, warn_if_ruined
from vecq_hw.conversion.sites import find_sites
from vecq_hw.data import Dataset, Samples
from vecq_hw.data.scores import Harm, Score, target_errors
from vecq_hw.errors import AccuracyWarning
from vecq_hw.training.deployment import spread
from vecq_hw.training.loop import accuracy
from vecq_hw.training.start import Start

#: Of a target's variance, the share that a healthy regression model may explain less.
_FAR_R2 = 0.1
_BATCH = 64
_RANKED_SAMPLES = 64


def score(data: Dataset, name: str, outputs: np.ndarray) -> Score:
    """Of the `outputs` for all test samples of the data set `name`."""
    test, kind = data.test, "held-out" if data.held_out else "test"
    found = Score(len(test), f"{kind} samples of {name}")
    if data.description.regression:
        errors = target_errors(outputs, test.labels, data.description.label_columns)
        return replace(found, errors=errors)
    return replace(found, accuracy=accuracy(outputs, test.labels))


def agreement(original: np.ndarray, outputs: np.ndarray) -> float:
    """The share of samples for which two classifiers predict the same."""
    return accuracy(outputs, original[:, 0] > 0 if original.shape[1] == 1 else original.argmax(1))


def harms(original: nn.Module, model: nn.Module, samples: Samples) -> tuple[Harm, ...]:
    """What each quantizer of `model` does to its outputs, on a few of the samples."""
    x, _ = spread(samples, _RANKED_SAMPLES)
    return tuple(map(Harm.of, compare(original, model, x).quantizers)) if find_sites(model) else ()


def warn_if_far(start: Start, data: Dataset, scores: Mapping[str, Score]) -> str | None:
    """Raise an AccuracyWarning with the worst layer and the fix, and give its text."""
    if start.original is None:
        return None
    # Training may move a model far from its original by making it better.
    worse = _worse_target(scores) if scores else None
    if scores and not worse and not _has_lost_accuracy(scores):
        return None
    labels = data.test.labels if data.labelled and not data.description.regression else None
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        batches = (x for x, _ in data.test.batches(_BATCH))
        message = warn_if_ruined(start.original, start.model, batches, labels) or worse
    if message:
        more = "lower --learning-rate" if start.settings.trained else "run `vecq-hw train --init`"
        more += "" if start.settings.distill else " and add --distill"
        message += f" On the command line, raise --weight-bits or --act-bits, or {more}."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return message


def _has_lost_accuracy(scores: Mapping[str, Score]) -> bool:
    return (scores["torch"].accuracy or 0) < (scores["original"].accuracy or 0)


def _worse_target(scores: Mapping[str, Score]) -> str | None:
    for before, after in zip(scores["original"].errors, scores["torch"].errors, strict=True):
        if before.r2 is not None and after.r2 is not None and before.r2 - after.r2 > _FAR_R2:
            return (
                f"The quantized model is far from the float model: its error in {after.target!r} "
                f"is {after.rmse:.4g}, and the float model's {before.rmse:.4g}."
            )
    return None
