"""Memories, the places that they can take in an FPGA, and what each place costs.

Vivado pads a memory's depth to a power of two, and refuses a variable of over 1,000,000 bits. So a
memory is cut into pieces whose depth is a power of two, and those into slices of whole blocks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

from vecq_hw.hardware.families import ULTRA_BITS, ULTRA_WORDS, Family

Kind = Literal["lut", "block", "ultra"]

#: The most bits in a slice: a multiple of 36 bits at any depth of piece. vecq.sv has it too.
_SLICE_BITS = 589_824
_DEEPEST_PIECE = 16_384
#: In choosing the depth of pieces, a block RAM is worth this many LUTs of multiplexer.
_BLOCK_LUTS = 400


@dataclass(frozen=True)
class Memory:
    """`copies` memories of one shape. The bitstream fills those that are not `written`."""

    words: int
    bits: int
    copies: int = 1
    written: bool = False


class Place(NamedTuple):
    """Where a memory lies, and the words in each of its pieces but the last."""

    kind: Kind
    piece_words: int
    #: Whether the synthesizer is told of `kind`, or is only expected to choose it.
    directed: bool = False

    @property
    def slice_bits(self) -> int:
        return _SLICE_BITS // self.piece_words

    def pieces(self, words: int) -> list[int]:
        """The depth of each piece. The last is padded as Vivado would, if it fills a block."""
        whole, rest = divmod(words - 1, self.piece_words)
        return [self.piece_words] * whole + [rest + 1 if rest < 512 else power_of_two(rest + 1)]

    def equal_pieces(self, words: int) -> tuple[int, int]:
        """The count and depth of pieces that are all alike, as the rows of a C++ array are."""
        *whole, last = self.pieces(words)
        if not whole:
            return 1, words
        depth = min(self.piece_words, max(512, self.piece_words // 4, last))
        return -(-words // depth), depth


class Usage(NamedTuple):
    """A memory in one place. `logic` is priced in resources.py."""

    place: Place
    logic: dict[str, float]
    brams: float = 0
    urams: int = 0


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def distinct(columns: int, depth: int) -> float:
    """How many of a random memory's columns differ. Equal ones share their logic."""
    patterns = 2.0 ** min(depth, 30)
    return -patterns * math.expm1(-columns / patterns)


@lru_cache(maxsize=1 << 16)
def usages(memory: Memory, family: Family, ultra: bool) -> tuple[Usage, ...]:
    """The memory in LUTs, in block RAM and, if it can be there, in UltraRAM."""
    found = _in_luts(memory, family), _in_blocks(memory, family)
    return (*found, _in_ultra(memory)) if ultra and memory.written else found


def by_tools(memory: Memory, family: Family) -> Usage:
    """What Yosys chooses if it is not told."""
    in_luts, in_blocks = usages(memory, family, False)
    blocks = in_blocks.brams / family.block_share
    if memory.written and family.is_amd:  # in the units of its library, where a block costs 129
        pays = 2 * in_luts.logic["ram"] + in_luts.logic["ram_banks"] / 2 > 129 * blocks
    else:
        worth = family.ram_worth if memory.written else family.rom_worth
        pays = memory.words * memory.bits * memory.copies > worth * blocks
    return in_blocks if pays else in_luts


def _in_luts(memory: Memory, family: Family) -> Usage:
    words, columns = memory.words, memory.bits * memory.copies
    place, banks = Place("lut", min(power_of_two(words), _DEEPEST_PIECE)), -(-words // 64)
    if not memory.written:
        varied = distinct(columns, words) if words > 2 else 0
        if not family.is_amd:  # a four-input LUT and its share of multiplexers hold 12 bits
            return Usage(place, {"luts": varied * max(1, words / 12) / family.lut_ratio})
        return Usage(place, {"rom": varied * banks, "rom_banks": varied * ((words - 1) // 256)})
    if not family.has_lut_ram:
        return Usage(place, {"select": columns * words / 2})
    width = (family.lut_ram_luts - 1) * (2 if words <= 32 else 1)
    luts = family.lut_ram_luts * banks * memory.copies * -(-memory.bits // width)
    return Usage(place, {"ram": luts, "ram_banks": columns * (banks - 1)})


def _in_blocks(memory: Memory, family: Family) -> Usage:
    def blocks(words: int) -> int:
        width = max(bits for rows, bits in family.shapes if rows >= words)
        count = -(-memory.bits // width)
        # A pair of AMD's blocks can use its parity bits at twice the depth that one can.
        return min(count, 2 * -(-memory.bits // 9)) if family.is_amd and width == 4 else count

    options = []
    for rows, _ in reversed(family.shapes):
        place = Place("block", min(rows, power_of_two(memory.words)))
        pieces = place.pieces(memory.words)
        count = (len(pieces) - 1) * blocks(pieces[0]) + blocks(pieces[-1])
        brams = memory.copies * count * family.block_share
        options.append(Usage(place, _choosing(memory, len(pieces)), brams))
    return min(options, key=lambda usage: _BLOCK_LUTS * usage.brams + usage.logic["piece_select"])


def _in_ultra(memory: Memory) -> Usage:
    place = Place("ultra", min(ULTRA_WORDS, power_of_two(memory.words)))
    pieces = -(-memory.words // ULTRA_WORDS)
    urams = memory.copies * pieces * -(-memory.bits // ULTRA_BITS)
    return Usage(place, _choosing(memory, pieces), urams=urams)


def _choosing(memory: Memory, pieces: int) -> dict[str, float]:
    """A LUT chooses among four pieces."""
    return {"piece_select": memory.copies * memory.bits * -(-(pieces - 1) // 3)}
