"""The steps of `quantize(calibration=...)`."""

from __future__ import annotations

import itertools
from collections.abc import Callable

from torch import fx, nn

from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.equalization import equalize
from vecq_hw.conversion.post_training.layer_rounding import find_targets
from vecq_hw.conversion.post_training.sweep import sweep
from vecq_hw.conversion.samples import Split
from vecq_hw.conversion.sites import unrounded_copy
from vecq_hw.quant.running import evaluating


def fit_to_data(
    model: nn.Module, graph: fx.Graph | None, data: Split, progress: Callable[[int, int], None]
) -> None:
    """Choose all scales, ranges and weight levels of `model` in place. `graph` is its trace."""
    targets = find_targets(model, graph)
    total, done = len(targets) + 1, itertools.count(1)
    progress(0, total)
    with evaluating(model):
        if isinstance(model, QuantizedModel):
            equalize(model, data.fitting + data.held_out)
        progress(next(done), total)
        twin = unrounded_copy(model)
        sweep(model, twin, targets, data, lambda: progress(next(done), total))
