"""Chooses the range of an activation quantizer from all that it will read."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from vecq_hw.quant.activations import ActivationQuantizer, evenly_spaced

_SAMPLE = 2**17
_CANDIDATES = 48
#: How many of the largest values show how fast the tail falls.
_TAIL = 16


def fit_range(quantizer: ActivationQuantizer, tensors: Iterable[Tensor], batches: int) -> None:
    """The range with the least squared error on new data, from tensors of `batches` batches."""
    peaks, samples = [], []
    for x in tensors:
        if x.numel():
            peaks.append(torch.maximum(x.amax(), -x.amin()) if quantizer.signed else x.amax())
            samples.append(evenly_spaced(x, _SAMPLE // batches).float().clone())
    if not peaks or not (peak := torch.stack(peaks).amax().float()) > 0:
        quantizer.settle(quantizer.range)
        return
    sample, best = torch.cat(samples).clamp(max=quantizer.max_value), peak
    if quantizer.statistic != "max":
        if quantizer.bits <= 8:
            best = quantizer.best_range(sample, peak.clamp(max=quantizer.max_value), _CANDIDATES)
        else:
            # Here one new value above the range would cost more than all the rounding.
            best = peak * 2 ** ((quantizer.bits - 8) / 8)
        best = torch.maximum(best, _beyond_the_peak(quantizer, sample))
    quantizer.settle(best)


def _beyond_the_peak(quantizer: ActivationQuantizer, sample: Tensor) -> Tensor:
    """A small sample misses the largest values to come. Zero if their loss would not matter.

    With an exponential tail, this is where more range costs as much rounding as it saves clipping.
    """
    sizes = sample.abs() if quantizer.signed else sample.clamp_min(0)
    largest = sizes.topk(min(_TAIL, len(sizes))).values
    peak, fall = largest[0], (largest - largest[-1]).mean()
    worth = 12 * quantizer.high**2 * fall / (peak * sizes.count_nonzero())
    return torch.where(worth > 1, (peak + fall * worth.log()).clamp(max=2 * peak), 0.0)
