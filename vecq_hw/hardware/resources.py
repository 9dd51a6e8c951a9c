"""Estimates of what stages and FIFOs take on an FPGA."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from vecq_hw.hardware import storage
from vecq_hw.hardware.families import AMD, Family
from vecq_hw.hardware.structure import Structure

#: LUTs for each unit of logic, as `python -m benchmarks.verilog_fit` prints them with Yosys 0.23.
_LUTS = {
    "accumulator": 0.61, "add_sum": 0.33, "clamp": 2.32, "convert_fill": 1.8, "convert_load": 1.15,
    "convert_shift": 0.5, "correction": 1.27, "counter": 0.47, "fifo_address": 2.94,
    "fifo_spare": 1.01, "handshake": 2.25, "padding": 1.27, "pair_tree": 0.81,
    "partial_product": 1.18, "pick": 1.22, "plane_tree": 1.62, "pool_max": 1.43, "pool_sum": 1.94,
    "product_tree": 1.04, "ram": 1.06, "ram_banks": 2.6, "ring_position": 7.17, "rom": 1.26,
    "rom_banks": 0.09, "select": 1.24, "shift_register": 0.94, "threshold_level": 0.48,
}  # fmt: skip
#: Logic that is counted in LUTs already.
COUNTED = ("piece_select", "luts")
#: The fields of Resources, and their names in messages.
UNITS = {"luts": "LUTs", "dsps": "DSPs", "brams": "block RAMs", "urams": "UltraRAMs"}


@dataclass(frozen=True)
class Resources:
    """In the units of a Part. Without one, six-input LUTs, DSP slices and 36-kbit block RAMs."""

    luts: float = 0
    dsps: float = 0
    brams: float = 0
    urams: float = 0

    def __add__(self, other: Resources) -> Resources:
        return Resources(
            self.luts + other.luts,
            self.dsps + other.dsps,
            self.brams + other.brams,
            self.urams + other.urams,
        )

    def at(self, prices: Resources) -> float:
        memories = self.brams * prices.brams + self.urams * prices.urams
        return self.luts * prices.luts + self.dsps * prices.dsps + memories

    @property
    def cost(self) -> float:
        """One figure to minimise, in LUTs."""
        return self.at(USUAL_PRICES)

    def beyond(self, room: Resources) -> list[str]:
        """The fields that exceed those of `room`."""
        return [key for key in UNITS if getattr(self, key) > getattr(room, key)]


#: About the ratios in which parts have these.
USUAL_PRICES = Resources(1, 150, 400, 1600)


def of_logic(built: Structure, family: Family = AMD) -> Resources:
    """Without the memories."""
    return Resources(_luts(built.logic, family) + family.dsp_luts * built.dsps, built.dsps)


def of_usage(usage: storage.Usage, family: Family = AMD) -> Resources:
    return Resources(_luts(usage.logic, family), 0, usage.brams, usage.urams)


def by_tools(built: Structure, family: Family = AMD) -> Resources:
    """With each memory where Yosys puts it if it is not told."""
    placed = (of_usage(storage.by_tools(m, family), family) for m in built.memories.values())
    return sum(placed, of_logic(built, family))


def _luts(logic: Mapping[str, float], family: Family) -> float:
    return family.lut_ratio * sum(n * (1 if k in COUNTED else _LUTS[k]) for k, n in logic.items())
