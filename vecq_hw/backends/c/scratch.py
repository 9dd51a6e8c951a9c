"""Chooses each convolution's tiling, so that scratch does not undo what packing has saved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from vecq_hw.backends.c.schedule import Step
from vecq_hw.backends.c.tiling import MOST_SUMS, Convolution, Tiling

#: If packing leaves a share of the activations, the arena aims at that share and this much more.
_SLACK = 1 / 8
#: How many times longer a layer may take for that.
_SLOWEST = 2.0

Alive = Mapping[Step, int]


@dataclass(frozen=True)
class Choice:
    #: The model's VQ_SUMS.
    sums: int
    tilings: dict[Step, Tiling]

    def peak(self, alive: Alive) -> int:
        scratch = {step: tiling.scratch_bytes for step, tiling in self.tilings.items()}
        return max((size + scratch.get(step, 0) for step, size in alive.items()), default=0)


def choose(layers: Mapping[Step, Convolution], unpacked: Alive, alive: Alive) -> Choice:
    """The usual tilings, or smaller ones where those would take too much beside packed tensors.

    `alive` has the bytes of activations at every step, and `unpacked` those without packing.
    """
    widths = [layer.useful_sums for layer in layers.values() if layer.form == "FOUR_PIXELS"]
    sums = max(widths, default=MOST_SUMS)
    usual = Choice(sums, {step: layer.tilings(sums)[0] for step, layer in layers.items()})
    if alive == unpacked:
        return usual
    aim = int(usual.peak(unpacked) * (max(alive.values()) / max(unpacked.values()) + _SLACK))
    if usual.peak(alive) <= aim:
        return usual

    def within_aim(sums: int) -> Choice:
        options = {}
        for step, layer in layers.items():
            first, *others = layer.tilings(sums)
            longest = _SLOWEST * usual.tilings[step].time
            options[step] = [first, *(tiling for tiling in others if tiling.time <= longest)]
        least = {s: min(found, key=lambda t: t.scratch_bytes) for s, found in options.items()}
        limit = max(aim, Choice(sums, least).peak(alive))  # no layer is slowed in vain
        fitting = {
            step: next(tiling for tiling in found if alive[step] + tiling.scratch_bytes <= limit)
            for step, found in options.items()
        }
        return Choice(sums, fitting)

    def rank(choice: Choice) -> tuple[int, float]:
        return max(aim, choice.peak(alive)), sum(t.time for t in choice.tilings.values())

    return min(map(within_aim, range(sums, min(sums, 8) - 1, -4)), key=rank)
