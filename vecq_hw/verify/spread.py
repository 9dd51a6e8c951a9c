"""Where the values that reach a quantizer lie in its range, and what rounding does to them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vecq_hw._sampling import coprime_stride
from vecq_hw.ir import Array

#: The histogram has so many bins within the range, and so many more on each side.
BINS_INSIDE, BINS_OUTSIDE = 24, 6
_BINS = BINS_INSIDE + 2 * BINS_OUTSIDE
#: Of each chunk of samples, about so many values are looked at.
_SAMPLED = 1 << 13


@dataclass
class Spread:
    """A position is 0 at the quantizer's lowest code and 1 at its highest."""

    least: float = math.inf
    most: float = -math.inf
    #: The outermost bins also hold all that lies beyond them.
    histogram: list[int] = field(default_factory=lambda: [0] * _BINS)
    #: The sums of the values, of their squares and of their squared errors, in steps.
    sums: list[float] = field(default_factory=lambda: [0.0] * 3)

    def add(self, steps: Array, codes: Array, lo: int, hi: int, *, rectifies: bool) -> None:
        """`steps` were rounded to `codes`. If it `rectifies`, the clip at `lo` is a ReLU."""
        stride = coprime_stride(steps.size, steps.size // _SAMPLED + 1)
        x = np.nan_to_num(steps.flat[::stride]).astype(np.float64)
        x = np.maximum(x, lo) if rectifies else x
        positions = (x - lo) / max(1, hi - lo)
        self.least = min(self.least, float(positions.min()))
        self.most = max(self.most, float(positions.max()))
        inside = np.where(abs(x - x.clip(lo, hi)) <= 0.5, positions.clip(0, 1 - 1e-9), positions)
        bins = np.floor(inside * BINS_INSIDE + BINS_OUTSIDE).clip(0, _BINS - 1).astype(np.intp)
        self.histogram = (np.bincount(bins, minlength=_BINS) + self.histogram).tolist()
        parts = x, x * x, np.square(x - codes.flat[::stride])
        self.sums = [
            total + float(part.sum()) for total, part in zip(self.sums, parts, strict=True)
        ]

    @property
    def error(self) -> float | None:
        """Of rounding and clipping, relative to how much the values vary. None if they do not."""
        total, squares, errors = self.sums
        variation = squares - total * total / max(1, sum(self.histogram))
        return math.sqrt(errors / variation) if variation > 1e-9 * squares else None

    def to_json(self) -> dict[str, Any]:
        return {"least": self.least, "most": self.most, "error": self.error}
