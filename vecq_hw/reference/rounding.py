"""The rounding inside a quantizer: the one place where a value must be known exactly."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from vecq_hw.reference.primitives import FLOAT64, Precision
from vecq_hw.reference.rationals import Array, clamped, combined
from vecq_hw.reference.values import Real, Single, of_runs

_HALF = Fraction(1, 2)
_FAR = 1 << 64
#: About how many values are rounded at a time.
_PIECE = 1 << 13


def _mirrored(
    floats: Callable[[Array], Array], exactly: Callable[[Fraction], int]
) -> tuple[Callable[[Array], Array], Callable[[Fraction], int]]:
    """A rule for magnitudes."""
    return (
        lambda x: np.copysign(floats(np.abs(x)), x),
        lambda v: exactly(v) if v >= 0 else -exactly(-v),
    )


#: QONNX's rounding modes, in floats and in fractions. BIPOLAR has the codes 0 and 1. HALF_ODD is
#: what QuantizeLinear comes to under an odd zero point.
MODES: dict[str, tuple[Callable[[Array], Array], Callable[[Fraction], int]]] = {
    "ROUND": (np.rint, round),
    "HALF_EVEN": (np.rint, round),
    "HALF_ODD": (lambda x: np.rint(x - 1) + 1, lambda v: round(v - 1) + 1),
    "FLOOR": (np.floor, math.floor),
    "CEIL": (np.ceil, math.ceil),
    "DOWN": (np.trunc, math.trunc),
    "UP": _mirrored(np.ceil, math.ceil),
    "HALF_UP": _mirrored(lambda x: np.floor(x + 0.5), lambda v: math.floor(v + _HALF)),
    "HALF_DOWN": _mirrored(lambda x: np.ceil(x - 0.5), lambda v: math.ceil(v - _HALF)),
    "BIPOLAR": (lambda x: (x >= 0).astype(x.dtype), lambda v: int(v >= 0)),
}


@dataclass(frozen=True)
class Rounding:
    """`steps` is rounded by `mode`, and clipped to [lo, hi]. Codes are whole numbers in floats."""

    node: str
    #: The ONNX tensor that the quantizer writes.
    output: str
    steps: Real
    mode: str
    lo: int
    hi: int
    #: Trunc rounds twice, and this is the first time.
    preliminary: bool = False
    #: Inside a Scan: how many steps came before.
    turn: int | None = None
    #: Whether the lowest code stands for the real value zero, so that the clip there is a ReLU.
    rectifies: bool = False
    #: In float32, QuantizeLinear's own order of steps, where `steps` would round in another way.
    as_specified: Single | None = None

    @property
    def key(self) -> tuple[str, bool]:
        return self.output, self.preliminary

    @property
    def dtype(self) -> type:
        """The narrowest float type that holds every code, and the halves between."""
        return np.float32 if max(-self.lo, self.hi) < 1 << 23 else np.float64

    def codes(self) -> Array:
        """The code of every element, in exact arithmetic; for a model input, in float32."""
        return self._decided[0]

    @property
    def settled(self) -> int:
        """How many codes float64 left in doubt, so that they were settled in fractions."""
        return self._decided[1]

    def between(self, precision: Precision, slack: Array | float = 0) -> tuple[Array, Array]:
        """The least and the greatest code of a run in `precision`, or `slack` steps further off."""
        size, error = self.steps.bounds(precision)
        margin = error + 2 * precision.unit * (size + 1) + slack
        rounded, x = MODES[self.mode][0], self.steps.floats
        # What is not a number leaves every code open.
        least, most = np.fmax(rounded(x - margin), self.lo), np.fmin(rounded(x + margin), self.hi)
        return np.minimum(least, self.hi, out=least), np.maximum(most, self.lo, out=most)

    def allowed(self, slack: Array | float = 0) -> tuple[Array, Array]:
        """The least and the greatest sound code. They are equal, unless there is `slack` or
        float32 functions, whose last bits no standard fixes, lead to a model input's quantizer.
        """
        doubted = isinstance(self.steps, Single) and self.steps.doubt is not None
        if doubted or np.any(slack):
            return self.between(FLOAT64, slack)
        return self.codes(), self.codes()

    def of(self, steps: Real) -> Rounding:
        return replace(self, steps=steps)

    @cached_property
    def _decided(self) -> tuple[Array, int]:
        in_floats, exactly = MODES[self.mode]
        if isinstance(self.steps, Single):
            codes = in_floats((self.as_specified or self.steps).data.astype(np.float32, copy=False))
            codes = codes.astype(self.dtype, copy=False)
            return codes.clip(float(self.lo), float(self.hi), out=codes), 0
        steps, (size, error) = self.steps, self.steps.bounds(FLOAT64)
        margins = error + 2 * FLOAT64.unit * (size + 1)
        if steps.quantum and size.max() + 1 < min(steps.quantum, 0.5) * 2.0**52:
            margins = np.zeros(1)
        codes, doubtful = np.empty(steps.shape, self.dtype), []
        each = math.prod(steps.dims)
        for start in range(0, len(codes), count := _PIECE // each + 1):
            runs = slice(start, start + count)
            x, margin = steps.floats_of(runs), of_runs(margins, runs)
            least, most = in_floats(x - margin), in_floats(x + margin)
            index = np.flatnonzero(least != most)
            clipped = (least.flat[index] >= self.hi) | (most.flat[index] <= self.lo)
            doubtful.append(start * each + index[~clipped])
            codes[runs] = least.clip(float(self.lo), float(self.hi), out=least)
        if len(index := np.concatenate(doubtful)):
            found = combined(
                lambda v: min(max(exactly(clamped(v, -_FAR, _FAR)), self.lo), self.hi),
                steps.exact(index),
            )
            codes.flat[index] = found.table.astype(np.float64)[found.which]
        return codes, len(index)
