"""Writes nearest resizes with the very pixels that torch picks.

torch finds them with a float32 product, ONNX Runtime with a float32 quotient, and the ONNX standard
in exact arithmetic. All three agree on most whole factors. Any other resize becomes one Gather for
each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from brevitas.quant_tensor import QuantTensor
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode


class NearestResizes(TorchFunctionMode):
    """Notes the picks while `recording`, and afterwards applies them in place of the resize."""

    def __init__(self) -> None:
        super().__init__()
        self.recording = True
        self.picks: dict[str, dict[int, Tensor]] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = kwargs or {}
        if func is not functional.interpolate or not options["mode"].startswith("nearest"):
            return func(*args, **options)
        (x,) = args
        value = x.value if isinstance(x, QuantTensor) else x
        key = repr(_numbers([value.shape, *options.values()]))
        if self.recording:
            result = func(x, **options)
            if (picks := _picks(value.shape[2:], options)) is not None:
                self.picks[key] = picks
            return result
        if key not in self.picks:
            return func(x, **options)
        for axis, places in self.picks[key].items():
            value = value.index_select(axis, places)
        return x.set(value=value) if isinstance(x, QuantTensor) else value


def _numbers(option: Any) -> Any:
    """The tracer turns sizes into tensors."""
    if isinstance(option, list | tuple):
        return [_numbers(item) for item in option]
    return option.tolist() if isinstance(option, Tensor) else option


def _picks(shape: torch.Size, options: dict[str, Any]) -> dict[int, Tensor] | None:
    """The source of each position on each axis that changes; None if a plain Resize will do."""
    picks, plain = {}, options["mode"] == "nearest"
    factors = torch.tensor(options["scale_factor"] or 1, dtype=torch.float64)
    plain = plain and not factors.frac().any()
    for axis, size in enumerate(shape):
        ramp = torch.arange(float(size)).reshape(-1, *[1] * (len(shape) - 1 - axis))
        moved = functional.interpolate(ramp.expand(1, 1, *shape).contiguous(), **options)
        places = moved.movedim(2 + axis, 0).flatten(1)[:, 0].long()
        repeats = torch.arange(size).repeat_interleave(math.ceil(len(places) / size))
        plain = plain and places.equal(repeats)
        if not places.equal(torch.arange(size)):
            picks[2 + axis] = places
    return None if plain else picks
