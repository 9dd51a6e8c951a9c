"""Fully unrolled layers: graphs of adders in which the weights are the wiring."""

from vecq_hw.hardware.circuits.unrolling import can_unroll, circuit_of, rough_luts
from vecq_hw.hardware.circuits.wires import Adder, Clamped, Lane, Netlist, Offset, Wire

__all__ = [
    "Adder", "Clamped", "Lane", "Netlist", "Offset", "Wire", "can_unroll", "circuit_of",
    "rough_luts",
]  # fmt: skip
