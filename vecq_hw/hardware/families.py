"""What the memories, multipliers and LUTs of each FPGA family look like."""

from __future__ import annotations

from dataclasses import dataclass

Shapes = tuple[tuple[int, int], ...]

#: The words and bits that an 18-kbit block can be read as.
_18_KBIT: Shapes = ((512, 36), (1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))
ULTRA_WORDS, ULTRA_BITS = 4096, 72


@dataclass(frozen=True)
class Family:
    """`shapes` are those of the smallest block RAM, which counts as `block_share` of a whole."""

    shapes: Shapes
    block_share: float
    #: The family's LUTs for logic that takes one six-input LUT.
    lut_ratio: float
    #: The signed widths of a hard multiplier's operands.
    dsp_bits: tuple[int, int]
    has_lut_ram: bool = True
    is_amd: bool = False

    @property
    def bram_bits(self) -> int:
        words, bits = self.shapes[0]
        return round(words * bits / self.block_share)


FAMILIES = {
    "xc7": Family(_18_KBIT, 0.5, 1, (25, 18), is_amd=True),
    "xcup": Family(_18_KBIT, 0.5, 1, (27, 18), is_amd=True),
    "ecp5": Family(_18_KBIT, 1, 1.8, (18, 18)),
    "gowin": Family(_18_KBIT, 1, 1.8, (18, 18)),
    "ice40": Family(((256, 16), (512, 8), (1024, 4), (2048, 2)), 1, 1.8, (16, 16), False),
}
