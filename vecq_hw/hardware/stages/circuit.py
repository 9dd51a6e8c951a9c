"""Layers that are unrolled completely."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.hardware import circuits
from vecq_hw.hardware.loadable import is_loaded
from vecq_hw.hardware.lowering import Folding, pixel_stream
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.patches import has_whole_window, patch_stages, reads_in_order
from vecq_hw.hardware.stages.pool import strided
from vecq_hw.hardware.streams import Layout, Stream
from vecq_hw.hardware.structure import Structure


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

    def structure(self) -> Structure:
        it = super().structure()
        it.add(luts=sum(wire.luts for wire in self.netlist.wires))
        return it


def can_unroll(node: ir.Node) -> bool:
    if isinstance(op := node.op, ir.Conv):
        pointwise = op.window.taps == 1 and not any(op.window.padding)
        if not (pointwise or has_whole_window(node) or reads_in_order(node.inputs[0], op)):
            return False
    return not is_loaded(op) and circuits.can_unroll(node)


def vector_size(node: ir.Node) -> int:
    """The inputs that one pixel of an unrolled node reads."""
    return node.inputs[0].channels * (node.op.window.taps if isinstance(node.op, ir.Conv) else 1)


def lower_unrolled(node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    """Lanes beyond the vector's size stay empty. They let a port feed it with no converter."""
    (x,), y, op, values = node.inputs, node.output, node.op, vector_size(node)
    wanted = folding.simd if isinstance(op, ir.Conv) else folding.pe
    source, chain = Stream(x, Layout.of(max(wanted, values), values)), []
    if isinstance(op, ir.Conv) and has_whole_window(node):
        chain = patch_stages(node, op, name, pixel_stream(x, x.channels), values, values)
    elif isinstance(op, ir.Conv) and op.window.taps == 1 and x.pixels > y.pixels:
        chain = [strided(node, op, name, source)]
    inputs = chain[-1].outputs if chain else (source,)
    wires = (name, node.name, inputs, (pixel_stream(y, max(folding.pe, y.channels)),))
    form = ((node,), values, has_whole_window(node), folding.unrolled)
    return [*chain, Circuit(*wires, *form)]
