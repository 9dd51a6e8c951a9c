"""How far an activation can be from its exact value, and how operators carry that along."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from vecq_hw.ir import Array

#: The relative error of one float32 operation.
EPSILON = 2.0**-24


@dataclass(frozen=True, eq=False)
class ErrorBounds:
    """Upper bounds in real units, each with one entry per channel."""

    #: The error of a float32 run of the model.
    float32: Array
    #: The error of the integer graph. It is zero unless integer multiples had to be rounded.
    integer: Array
    #: The size of the value itself. A narrow channel of a wide tensor is far below its range.
    magnitude: Array

    @classmethod
    def exact(cls, channels: int, magnitude: float = np.inf) -> ErrorBounds:
        return cls(np.zeros(channels), np.zeros(channels), np.full(channels, float(magnitude)))

    @classmethod
    def concatenate(cls, parts: Sequence[ErrorBounds]) -> ErrorBounds:
        return cls(
            np.concatenate([part.float32 for part in parts]),
            np.concatenate([part.integer for part in parts]),
            np.concatenate([part.magnitude for part in parts]),
        )

    def __add__(self, other: ErrorBounds) -> ErrorBounds:
        """The bounds of a sum."""
        return ErrorBounds(
            self.float32 + other.float32,
            self.integer + other.integer,
            self.magnitude + other.magnitude,
        )

    def __mul__(self, other: ErrorBounds) -> ErrorBounds:
        """The bounds of a product."""

        def error(ours: Array, theirs: Array) -> Array:
            return np.asarray(ours * (other.magnitude + theirs) + theirs * self.magnitude)

        return ErrorBounds(
            error(self.float32, other.float32),
            error(self.integer, other.integer),
            self.magnitude * other.magnitude,
        )

    def larger(self, other: ErrorBounds) -> ErrorBounds:
        """The bounds of values that come from either."""
        return ErrorBounds(*map(np.maximum, astuple(self), astuple(other)))

    def scaled(self, gain: Array | float) -> ErrorBounds:
        return self._each(lambda bound: bound * np.abs(gain))

    def shifted(self, offset: Array) -> ErrorBounds:
        size = np.abs(offset)
        return ErrorBounds(self.float32 + 2 * EPSILON * size, self.integer, self.magnitude + size)

    def through_weights(self, weight_sums: Array) -> ErrorBounds:
        """After a layer. `weight_sums` is the sum of |weight| by (group, output, input channel)."""
        groups = len(weight_sums)
        return self._each(lambda bound: (weight_sums @ bound.reshape(groups, -1, 1)).ravel())

    def take(self, channels: Array) -> ErrorBounds:
        return self._each(lambda bound: bound[channels])

    def worst_channel(self) -> ErrorBounds:
        """For values that move from channel to channel."""
        return self._each(lambda bound: np.full_like(bound, bound.max()))

    def with_magnitude(self, magnitude: Array) -> ErrorBounds:
        return replace(self, magnitude=magnitude)

    def plus_integer_error(self, error: Array | float) -> ErrorBounds:
        return replace(self, integer=self.integer + error)

    def plus_float_roundings(self, count: float) -> ErrorBounds:
        return replace(self, float32=self.float32 + count * EPSILON * self.magnitude)

    def reset(self) -> ErrorBounds:
        """After a quantizer, which leaves no error."""
        return ErrorBounds.exact(len(self.magnitude)).with_magnitude(self.magnitude)

    def _each(self, change: Callable[[Array], Array]) -> ErrorBounds:
        return ErrorBounds(change(self.float32), change(self.integer), change(self.magnitude))
