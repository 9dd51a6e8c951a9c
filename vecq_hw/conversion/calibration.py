"""`calibrate`: measures activation ranges, and says if the result is far from the float model."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from torch import nn

from vecq_hw.conversion.comparison.alarms import clipping_message, ruin_message
from vecq_hw.conversion.comparison.harm import Trial, is_calibrated
from vecq_hw.conversion.comparison.run import measure_outputs, trial_batches
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.equalization import rescue_inputs
from vecq_hw.conversion.samples import ValueCounts
from vecq_hw.conversion.sites import Site, find_sites, switched_off
from vecq_hw.errors import AccuracyWarning, VecQError
from vecq_hw.quant.batches import Batch, EvenSample, read_batches
from vecq_hw.quant.calibration import activation_quantizers, learned_ranges, measure_ranges
from vecq_hw.quant.inventory import quantized_layers
from vecq_hw.quant.running import duplicate, evaluating, require_module, unwrapped

_KEPT_SAMPLES = 1024
_KEPT_VALUES = 2**23
#: Training adapts a network to activations of fewer bits, so that it may need their rounding.
_LEAST_CHECKED_BITS = 6


def calibrate(model: nn.Module, batches: Iterable[Any], *, batch_norm: bool = False) -> None:
    """Measure every activation range of a quantized model anew, in place.

    Unlike `quantize(calibration=...)` it does not fit the weights to the data. If one scale would
    erase some of an untrained model's input features, each gets its own.

    Args:
        model: A model with VecQ or Brevitas layers.
        batches: Yields inputs or (input, label) pairs, as a DataLoader does, or is one array of
            samples.
        batch_norm: Whether to measure BatchNorm's running statistics anew as well.

    Raises:
        VecQError: If there is no data, or it does not fit the model. Nothing changes then.

    Warns:
        AccuracyWarning: If the model is far from what it computes without rounding.

    Example:
        >>> qmodel = quantize(model, x[:1], weight_bits=8)
        >>> calibrate(qmodel, [x])
    """
    require_module(model, "calibrate")
    model = unwrapped(model)
    untrained = _has_float_weights(model)
    original = duplicate(model).eval() if batch_norm and untrained else model
    data = read_batches(model, batches)
    first = next(data)
    size = sum(x.numel() for x in first) // len(first[0])
    kept = EvenSample(max(8, min(_KEPT_SAMPLES, _KEPT_VALUES // size)))
    measure_ranges(model, kept.passing(itertools.chain([first], data)), batch_norm=batch_norm)
    if names := learned_ranges(model):
        warnings.warn(
            f"calibrate leaves the range of {names[0]!r} as it is, since that is a learned "
            "parameter. Train the model, or use a quantizer that measures its range.",
            stacklevel=2,
        )
    if first[0].is_meta:
        return
    rows = kept.rows()
    # A model may take whole batches only, or lack a batch axis. Then it cannot be checked.
    with evaluating(model), contextlib.suppress(VecQError):
        parts = ValueCounts.of(model, rows[0]).batches(rows)
        if untrained and isinstance(model, QuantizedModel) and rescue_inputs(model, parts):
            measure_ranges(
                model, parts if isinstance(batches, Iterator) else batches, batch_norm=batch_norm
            )
        if message := _complaint(original, model, rows, untrained):
            warnings.warn(message, AccuracyWarning, stacklevel=2)


def _has_float_weights(model: nn.Module) -> bool:
    """Whether switching the quantizers off gives the float model, as far as can be told."""
    layers, quantizers = quantized_layers(model).values(), activation_quantizers(model)
    if is_calibrated(model):
        return False
    unused = bool(quantizers) and not any(q.batches.is_meta or q.batches for q in quantizers)
    return unused or (bool(layers) and all(layer.has_float_weights for layer in layers))


def _complaint(
    original: nn.Module, model: nn.Module, rows: list[Batch], untrained: bool
) -> str | None:
    def suspects(candidate: nn.Module) -> list[Site]:
        sites = find_sites(candidate)
        checked = [s for s in sites if s.kind == "activations" and s.bits >= _LEAST_CHECKED_BITS]
        return sites if untrained else checked

    if not suspects(model):
        return None
    batches = trial_batches(model, rows)
    gaps, _ = measure_outputs(
        original, model, batches, lambda: switched_off(original, suspects(original))
    )
    if not (reason := gaps.why_far()):
        return clipping_message(model, batches, gaps.harm) if untrained else None
    trial = Trial(model, batches, suspects(model))
    otherwise = "Or pass the data to quantize as calibration=, which fits the weights too, or train"
    return ruin_message(reason, trial.worst(), otherwise if untrained else "Or train further")
