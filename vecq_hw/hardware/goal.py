"""What a search for foldings may use, and at what prices."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw.hardware import circuits, resources, storage, structure
from vecq_hw.hardware.lowering import MAX_LANES, MAX_UNROLL
from vecq_hw.hardware.parts import Part
from vecq_hw.hardware.placement import family_of, is_directed
from vecq_hw.hardware.resources import USUAL_PRICES, Resources
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.circuit import Circuit

#: A Verilog array has no limit but this, which is beyond the LUTs of any part.
_MOST_MULTIPLIERS = 1 << 20


@dataclass(frozen=True)
class Goal:
    part: Part | None = None
    for_vitis: bool = True
    prices: Resources = USUAL_PRICES
    whole_windows: bool = False
    #: For layers that are unrolled completely; with 0, none is.
    adders_per_cycle: int = 0

    @property
    def most_multipliers(self) -> int:
        return MAX_UNROLL if self.for_vitis else _MOST_MULTIPLIERS

    @property
    def most_lanes(self) -> int:
        return MAX_UNROLL if self.for_vitis else MAX_LANES

    def cost(self, chain: list[Stage]) -> float:
        """Of these stages and the FIFOs that they write."""
        return sum(map(self._stage_cost, chain))

    def _stage_cost(self, stage: Stage) -> float:
        if isinstance(stage, Circuit):
            return family_of(self.part).lut_ratio * sum(map(circuits.rough_luts, stage.nodes))
        fifos = sum(self._cost(structure.of_fifo(y)) for y in stage.outputs)
        return fifos + self._cost(stage.structure())

    def _cost(self, built: structure.Structure) -> float:
        family = family_of(self.part)
        if not self.part or not is_directed(self.part):
            return resources.by_tools(built, family).at(self.prices)
        total = resources.of_logic(built, family).at(self.prices)
        for memory in built.memories.values():
            usages = storage.usages(memory, family, self.part.urams > 0)
            total += min(resources.of_usage(usage, family).at(self.prices) for usage in usages)
        return total
