"""Estimates of what stages and FIFOs take on an AMD FPGA."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw.hardware import stages, structure
from vecq_hw.hardware.streams import Stream

#: LUTs for each unit of logic, as `python -m benchmarks.verilog_fit` prints them with Yosys 0.23.
_LUTS = {
    "accumulator": 0.53, "add_sum": 0.34, "clamp": 2.13, "convert_fill": 2.16, "convert_load": 1.12,
    "convert_shift": 0.5, "correction": 1.19, "counter": 0.52, "fifo_address": 3.12,
    "fifo_spare": 1.03, "handshake": 1.66, "padding": 1.31, "pair_tree": 0.74,
    "partial_product": 1.24, "pick": 1.28, "plane_tree": 1.79, "pool_max": 1.52, "pool_sum": 1.61,
    "product_tree": 0.9, "ram": 1.06, "ram_banks": 2.2, "ring_position": 7.14, "rom": 1.3,
    "rom_banks": 0.14, "select": 1.27, "threshold_level": 1.01,
}  # fmt: skip


@dataclass(frozen=True)
class Resources:
    """Six-input LUTs, DSP slices and 36-kbit block RAMs."""

    luts: float = 0
    dsps: float = 0
    brams: float = 0

    def __add__(self, other: Resources) -> Resources:
        return Resources(self.luts + other.luts, self.dsps + other.dsps, self.brams + other.brams)

    @property
    def cost(self) -> float:
        """One figure to minimise, in LUTs, at about the ratios in which parts have the three."""
        return self.luts + 150 * self.dsps + 400 * self.brams


def of_fifo(stream: Stream) -> Resources:
    return _priced(structure.of_fifo(stream))


def of_stage(stage: stages.Stage) -> Resources:
    """A stage without its FIFOs, and a Scan without its body."""
    return _priced(structure.of_stage(stage))


def _priced(built: structure.Structure) -> Resources:
    luts = sum(_LUTS[kind] * amount for kind, amount in built.logic.items())
    return Resources(luts, built.dsps, built.brams)
