"""Layers that are unrolled completely."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.hardware import circuits
from vecq_hw.hardware.stages.base import Stage


@dataclass(eq=False)
class Circuit(Stage):
    """A run of nodes as one pipelined graph of adders. A beat holds all `values` of one vector.

    If `taps_inner`, a Patches stage feeds it.
    """

    nodes: tuple[ir.Node, ...]
    values: int
    taps_inner: bool
    adders_per_cycle: int

    @property
    def netlist(self) -> circuits.Netlist:
        return circuits.circuit_of(self.nodes, self.values, self.taps_inner)

    @property
    def pipeline_cycles(self) -> int:
        return self.netlist.cycles(self.adders_per_cycle)

    def can_precede(self, other: Circuit) -> bool:
        """Whether `other` takes what this gives as it is, so that the two can be one."""
        alike = self.adders_per_cycle == other.adders_per_cycle
        return alike and self.nodes[-1].output.channels == other.values
