"""Stages that only carry values: ports, forks, width converters and Concat."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.streams import Layout, Port
from vecq_hw.ir import Array


@dataclass(eq=False)
class Input(Stage):
    """Cuts each slot of a port down to its value. In a Scan's body, reads the pixel or a state."""

    port: Port


@dataclass(eq=False)
class Output(Stage):
    """Extends values to slots, zeroes spare lanes and sets TLAST. In a body, writes a state."""

    port: Port


class Drain(Stage):
    """Discards a stream that nothing reads."""


class Fork(Stage):
    """Copies a stream to two."""


class Convert(Stage):
    """The same values in another layout.

    A step reads a beat if the values held do not fill the next output beat, and then writes
    that beat if they do.
    """

    @property
    def pattern(self) -> tuple[Array, Array]:
        """Whether each step reads and whether it writes, until the pattern repeats."""
        return _convert_pattern(self.inputs[0].layout, self.outputs[0].layout)

    @property
    def cycles(self) -> int:
        reads, _ = self.pattern
        return self.inputs[0].beats // int(reads.sum()) * len(reads)


@lru_cache(maxsize=256)
def _convert_pattern(source: Layout, target: Layout) -> tuple[Array, Array]:
    period = math.lcm(sum(source.runs), sum(target.runs))
    have, want = (np.tile(x.counts, period // sum(x.runs)).cumsum() for x in (source, target))
    fresh = np.diff(np.searchsorted(have, want), prepend=-1)
    steps = np.maximum(fresh, 1)
    writes = np.zeros(steps.sum(), bool)
    writes[steps.cumsum() - 1] = True
    return np.repeat(fresh > 0, steps), writes


@dataclass(eq=False)
class Concat(Stage):
    """For each pixel, passes on `beats[0]` beats of one input, then `beats[1]` of the other."""

    beats: tuple[int, int]
