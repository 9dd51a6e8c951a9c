"""Makes up the inputs on which an export is checked besides the example."""

from __future__ import annotations

import torch
from torch import Tensor, nn

#: Each turns the example's bounds, and numbers spread evenly from 0 to 1, into an input.
_TRIALS = {
    "random values in the example's range": lambda low, high, u: low + (high - low) * u,
    "random values beyond the example's range": lambda low, high, u: (
        max(-low, high, 1) * (8 * u - 2)
    ),
    "small negative values": lambda low, high, u: max(-low, high) * -0.1 * u,
}


def trial_inputs(model: nn.Module, example: tuple[Tensor, ...]) -> dict[str, tuple[Tensor, ...]]:
    """Inputs of the example's shapes, under descriptions for messages. They are always the same."""
    random = torch.Generator().manual_seed(0)
    tables = [m.num_embeddings for m in model.modules() if isinstance(m, nn.Embedding)]
    trials: dict[str, list[Tensor]] = {what: [] for what in _TRIALS}
    for x in example:
        low, high = _bounds(x)
        for index, (what, spread) in enumerate(_TRIALS.items()):
            if x.is_floating_point():
                made = spread(low, high, torch.rand(x.shape, generator=random))
            elif index == 0 and tables and x.dtype in (torch.int32, torch.int64):
                made = torch.randint(min(tables), x.shape, generator=random)
            elif index == 1 and x.dtype == torch.uint8:
                made = torch.randint(256, x.shape, generator=random)
            else:  # whole numbers may be indices, which must stay in range
                made = torch.randint(int(low), int(high) + 1, x.shape, generator=random)
            trials[what].append(made.to(x.dtype))
    floats = any(x.is_floating_point() for x in example)
    return {
        what if floats else f"random input {number}": tuple(inputs)
        for number, (what, inputs) in enumerate(trials.items(), 1)
    }


def _bounds(x: Tensor) -> tuple[float, float]:
    """The example's least and largest value. One that is all zeros or ones stands for 0 to 1."""
    values = x.double().nan_to_num(0, 0, 0).clamp(-(2**31), 2**31)
    low, high = map(float, values.aminmax()) if x.numel() else (0.0, 0.0)
    return (low, high) if low < high else (min(low, 0), max(high, 1))
