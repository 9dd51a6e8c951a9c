"""What the memories and LUTs of each FPGA family look like."""

from __future__ import annotations

from dataclasses import dataclass, replace

Shapes = tuple[tuple[int, int], ...]

_18_KBIT: Shapes = ((512, 36), (1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))
_4_KBIT: Shapes = ((256, 16), (512, 8), (1024, 4), (2048, 2))
ULTRA_WORDS, ULTRA_BITS = 4096, 72


@dataclass(frozen=True)
class Family:
    #: The words and bits that the smallest block RAM can be read as.
    shapes: Shapes
    #: The family's LUTs for logic that takes one six-input LUT. An iCE40's are logic cells, of
    #: which flip-flops take some for themselves.
    lut_ratio: float
    #: Left to itself, Yosys takes a block in place of this many bits of ROM, or of RAM.
    rom_worth: int
    ram_worth: int
    has_lut_ram: bool = True
    #: The LUTs of one LUT RAM. All but one of them give a bit of 64 words, or two of 32.
    lut_ram_luts: int = 4
    is_amd: bool = False
    #: Its LUTs for each multiplier, where that is narrower than the 18 bits of a piece.
    dsp_luts: int = 0

    @property
    def block_share(self) -> float:
        """AMD counts its blocks in pairs."""
        return 0.5 if self.is_amd else 1

    @property
    def bram_bits(self) -> int:
        words, bits = self.shapes[0]
        return round(words * bits / self.block_share)


AMD = Family(_18_KBIT, 1, 8256, 2600, is_amd=True)
_LUT4 = Family(_18_KBIT, 2, 2048, 2048)
FAMILIES = {
    "xc7": AMD,
    "xcup": replace(AMD, lut_ram_luts=8),
    "ecp5": _LUT4,
    "gowin": _LUT4,
    "ice40": Family(_4_KBIT, 2.2, 1024, 64, has_lut_ram=False, dsp_luts=150),
}
