"""Functions that the exporters lack, or write in a form that does not compile."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

#: From here on, float32 cannot tell softplus from the straight line that torch switches to.
_STRAIGHT = 17
_TINY = 2.0**-120


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor | None:
    if threshold >= _STRAIGHT:
        return None
    return torch.where(x * beta > threshold, x, functional.softplus(x * beta) / beta)


def _truncated(x: Tensor) -> Tensor:
    return x.clamp(min=0).floor() + x.clamp(max=0).ceil()


def _quotient(x: Tensor, other: Any, rounding_mode: str | None = None) -> Tensor | None:
    if rounding_mode is None:
        return None
    return (x / other).floor() if rounding_mode == "floor" else _truncated(x / other)


def _logit(x: Tensor, eps: float | None = None) -> Tensor:
    x = x if eps is None else x.clamp(eps, 1 - eps)
    return x.log() - (1 - x).log()


def _random_slope(
    x: Tensor, lower: float = 1 / 8, upper: float = 1 / 3, *_: Any, **__: Any
) -> Tensor:
    return functional.leaky_relu(x, (lower + upper) / 2)


def _rounded(x: Tensor, decimals: int = 0) -> Tensor | None:
    return (x * 10.0**decimals).round() / 10.0**decimals if decimals else None


def _power(x: Tensor, exponent: Any) -> Tensor | None:
    """Most powers are compiled through a logarithm, which must not meet zero."""
    doubled = 2 * np.array(exponent.tolist() if isinstance(exponent, Tensor) else exponent)
    return x.clamp(min=_TINY).pow(exponent) if (doubled % 1).any() and (doubled > 0).all() else None


def _shuffled(x: Tensor, groups: int) -> Tensor:
    channels = int(x.shape[1])
    return x.index_select(1, torch.arange(channels).view(groups, -1).t().flatten())


def _chunks(x: Tensor, chunks: int, dim: int = 0) -> Any:
    """The exporters expect as many parts as were asked for."""
    size = int(x.shape[dim])
    return x.split(-(-size // chunks), dim) if size % chunks else None


#: By the name of the function or method. None leaves a call to the exporter.
FORMULAS: dict[str, Callable[..., Tensor | None]] = {
    "channel_shuffle": _shuffled,
    "chunk": _chunks,
    "softplus": _softplus,
    "threshold": lambda x, threshold, value, **_: torch.where(x > threshold, x, float(value)),
    "hardshrink": lambda x, lambd=0.5: torch.where(x.abs() > lambd, x, 0.0),
    "softshrink": lambda x, lambd=0.5: x - x.clamp(-lambd, lambd),
    "rrelu": _random_slope,
    "heaviside": lambda x, values: torch.where(x > 0, 1.0, torch.where(x < 0, 0.0, values)),
    "masked_fill": lambda x, mask, value: torch.where(mask, x.new_ones(()) * value, x),
    "log1p": lambda x: (x + 1).log(),
    "expm1": lambda x: x.exp() - 1,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "pow": _power,
    "erfc": lambda x: 1 - x.erf(),
    "ndtr": lambda x: ((x * math.sqrt(0.5)).erf() + 1) / 2,
    "logit": _logit,
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "round": _rounded,
    "trunc": _truncated,
    "frac": lambda x: x - _truncated(x),
    "div": _quotient,
    **dict.fromkeys(("floor_divide", "floordiv"), lambda x, other: (x / other).floor()),
    **dict.fromkeys(("remainder", "mod"), lambda x, other: x - (x / other).floor() * other),
    "fmod": lambda x, other: x - _truncated(x / other) * other,
}
