"""The interval lambda that minimises the orientation loss of standard normal weights."""

from __future__ import annotations

import functools
import numbers
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from vecq_hw.errors import VecQError

MAX_BITS = 16


def checked_bits(bits: Any, what: str) -> int:
    """`bits` as an int, or an error that names the argument `what`."""
    whole = isinstance(bits, numbers.Integral) and not isinstance(bits, bool)
    if whole and 1 <= bits <= MAX_BITS:
        return int(bits)
    raise VecQError(f"{what} must be a whole number from 1 to {MAX_BITS}, not {bits!r}.")


def template_lambda(bits: int) -> float:
    """The lambda with the least orientation loss for normally distributed weights.

    Args:
        bits: From 1 to 16.

    Returns:
        The steering step in units of sigma. With one bit any step does, and this is 1.

    Raises:
        VecQError: If `bits` is out of range.

    Example:
        >>> round(template_lambda(2), 3)
        0.996
    """
    return 1.0 if checked_bits(bits, "bits") == 1 else _solve(int(bits))


@functools.cache
def _solve(bits: int) -> float:
    """The loss is least where driving would leave the interval as it is: alpha = lambda."""
    edges = np.arange(1, 2 ** (bits - 1))

    def alpha_minus_lambda(interval: float) -> float:
        # Summed by parts, both expectations need only the edges between the levels.
        t = edges * interval
        weight_by_level = (1 + 2 * np.exp(-t * t / 2).sum()) / np.sqrt(2 * np.pi)
        level_squared = 0.25 + 4 * (edges * ndtr(-t)).sum()
        return float(weight_by_level / level_squared - interval)

    return float(brentq(alpha_minus_lambda, 2 / 2**bits, 16 / 2**bits, xtol=1e-15))
