"""Runs a quantized model beside its original."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vecq_hw.conversion.comparison.alarms import ruin_message
from vecq_hw.conversion.comparison.errors import OutputGaps
from vecq_hw.conversion.comparison.harm import Trial, is_calibrated
from vecq_hw.conversion.comparison.result import Comparison
from vecq_hw.conversion.comparison.twins import layer_errors, original_twin
from vecq_hw.conversion.programs import float_model
from vecq_hw.conversion.samples import ValueCounts
from vecq_hw.conversion.sites import find_sites
from vecq_hw.errors import AccuracyWarning, VecQError
from vecq_hw.quant.batches import Batch, EvenSample, read_batches
from vecq_hw.quant.running import (
    as_inputs,
    duplicate,
    evaluating,
    output_tensors,
    require_module,
    run_example,
    unwrapped,
)

_KEPT_SAMPLES = 256
#: A quantizer is tried on as many samples as give about this many values in all layers.
_VALUES_IN_A_TRIAL = 2**24
_LEAST_IN_A_TRIAL = 4


def compare(model: nn.Module, qmodel: nn.Module, x: Any, labels: Any = None) -> Comparison:
    """What quantization cost, and which quantizers are to blame. Neither model is changed.

    Both run in evaluation mode. Accuracy, agreement and the outputs' errors are measured on all of
    `x`, and layers and quantizers on up to 256 samples spread over it.

    Args:
        model: The float model.
        qmodel: Its quantized form, calibrated or trained.
        x: An array of samples, a list of batches or a DataLoader.
        labels: The class number of each sample, in the order of `x`.

    Returns:
        A `Comparison`. Print it for a summary.

    Raises:
        VecQError: If the data or the labels do not fit, or the models' outputs differ in shape.

    Example:
        >>> worst = compare(model, qmodel, x, labels).quantizers[0]
        >>> better = quantize(model, x[:1], calibration=x, overrides=worst.override)
    """
    require_module(qmodel, "compare")
    model, qmodel, labels = float_model(model, "compare"), unwrapped(qmodel), _labels(labels)
    if not find_sites(qmodel):
        raise VecQError("The second model has no quantizers. Pass the float model first.")
    with evaluating(model), evaluating(qmodel):
        gaps, rows = measure_outputs(model, qmodel, read_batches(qmodel, x))
        original, quantized = gaps.accuracies(labels) or (None, None)
        batches = trial_batches(qmodel, rows)
        twin = original_twin(model, qmodel, rows[0])
        layers = layer_errors(twin, qmodel, batches) if twin else {}
        quantizers = _trial(qmodel, twin if is_calibrated(qmodel) else None, batches).ranking()
    outputs = {name: gap.error for name, gap in gaps.gaps.items()}
    return Comparison(
        gaps.samples,
        original,
        quantized,
        gaps.agreement,
        outputs,
        layers,
        quantizers,
        gaps.why_far(labels),
    )


def warn_if_ruined(
    model: nn.Module, qmodel: nn.Module, x: Any, labels: Any = None, *, stacklevel: int = 2
) -> str | None:
    """Raise an AccuracyWarning if `qmodel` is far from `model` on `x`, and return its text.

    This takes one run of each model, unless there is something to warn of.
    """
    model, qmodel = unwrapped(model), unwrapped(qmodel)
    with evaluating(model), evaluating(qmodel):
        gaps, rows = measure_outputs(model, qmodel, read_batches(qmodel, x))
        if not (reason := gaps.why_far(_labels(labels))) or not find_sites(qmodel):
            return None
        fitted = is_calibrated(qmodel)
        twin = original_twin(model, qmodel, rows[0]) if fitted else None
        trial = _trial(qmodel, twin, trial_batches(qmodel, rows))
        otherwise = "Or use more bits throughout, " + ("" if fitted else "or calibration=, ")
        message = ruin_message(reason, trial.worst(), otherwise + "or training")
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)
    return message


def measure_outputs(
    model: nn.Module,
    qmodel: nn.Module,
    batches: Iterable[Batch],
    as_original: Callable[[], AbstractContextManager[None]] = contextlib.nullcontext,
) -> tuple[OutputGaps, list[Batch]]:
    """Also gives a part of the samples, one by one. `model` runs within `as_original()`."""
    gaps, kept = OutputGaps(), EvenSample(_KEPT_SAMPLES)
    for batch in kept.passing(batches):
        with as_original():
            original = output_tensors(run_example(model, as_inputs(model, batch)))
        gaps.add(original, output_tensors(run_example(qmodel, batch)), len(batch[0]))
    return gaps, kept.rows()


def trial_batches(model: nn.Module, rows: Sequence[Batch]) -> list[Batch]:
    footprint = ValueCounts.of(model, rows[0])
    count = min(len(rows), max(_LEAST_IN_A_TRIAL, _VALUES_IN_A_TRIAL // footprint.total))
    return footprint.batches([rows[i * len(rows) // count] for i in range(count)], least=1)


def _trial(qmodel: nn.Module, twin: nn.Module | None, batches: Sequence[Batch]) -> Trial:
    """A calibrated model is tried with the float weights of `twin`, and any other with its own."""
    own = duplicate(qmodel).eval()
    if twin is not None:
        own.load_state_dict(twin.state_dict())
    return Trial(own, batches, find_sites(own), refit=twin is not None)


def _labels(labels: Any) -> Tensor | None:
    if labels is None or isinstance(labels, Tensor):
        return None if labels is None else labels.detach().cpu()
    try:
        return torch.tensor(np.asarray(labels))
    except (TypeError, ValueError):
        raise VecQError("Labels must be an array of class numbers, one for each sample.") from None
