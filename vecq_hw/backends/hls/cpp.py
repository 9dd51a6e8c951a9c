"""Spelling types and read-only memories in C++."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.storage import Place
from vecq_hw.hardware.streams import Stream, folds
from vecq_hw.ir import Array

_COLUMNS = 96
_BLOCK_BITS = 36
_TAGS = {"lut": "InLuts", "block": "InBlocks", "ultra": "InUltra"}
_IMPLS = {"lut": "lutram", "block": "bram", "ultra": "uram"}


def ap_type(lo: int, hi: int) -> str:
    return f"ap_{'int' if lo < 0 else 'uint'}<{ir.bits_for(lo, hi)}>"


def beat_type(stream: Stream) -> str:
    return f"vecq::Beat<{ap_type(stream.tensor.lo, stream.tensor.hi)}, {stream.lanes}>"


def stream_type(stream: Stream) -> str:
    return beat_type(stream).replace("Beat", "Stream")


def place_type(place: Place | None) -> str:
    """Its tag in vecq/mapping.hpp."""
    return f"vecq::{_TAGS[place.kind] if place else 'Anywhere'}"


def binding(variable: str, use: str, place: Place) -> str:
    """The pragma that puts a "rom_1p" or a "fifo" in its place."""
    return f"#pragma HLS BIND_STORAGE variable={variable} type={use} impl={_IMPLS[place.kind]}"


def bank_bits(code_bits: int) -> int:
    """A bank is as wide as a block RAM. A code that may straddle two must fit beside one."""
    return _BLOCK_BITS if code_bits + _BLOCK_BITS <= 64 else code_bits


@dataclass(frozen=True)
class ConstantArray:
    """A two-dimensional constant. `packed_bits` is the width of words that hold several codes."""

    name: str
    values: Array
    packed_bits: int = 0
    place: Place | None = None
    #: If so it has machine integers, and a kernel must give each row a memory of its own.
    long: bool = False

    @classmethod
    def pieces_of(cls, name: str, codes: Array, bits: int, place: Place) -> list[ConstantArray]:
        """Rows of codes as banks, with the first code lowest, in the pieces of `place`."""
        rows, width = codes.reshape(len(codes), -1), bank_bits(bits)
        banks = np.zeros((folds(rows.shape[1] * bits, width) + 1, len(rows)), np.uint64)
        for i, column in enumerate(rows.T):
            (bank, low), wide = divmod(i * bits, width), column.astype(np.uint64)
            banks[bank] |= wide << np.uint64(low) & np.uint64((1 << width) - 1)
            banks[bank + 1] |= wide >> np.uint64(width - low)
        used, starts = min(width, rows.shape[1] * bits), range(0, len(rows), place.piece_words)
        return [
            cls(
                f"{name}{i or ''}", banks[:-1, start : start + place.piece_words], used, place, True
            )
            for i, start in enumerate(starts)
        ]

    @classmethod
    def of_lanes(
        cls, name: str, values: Array, place: Place | None, long: bool = False
    ) -> ConstantArray:
        """Each lane's values in one row, or in one for each piece, as `look_up` reads them."""
        rows = values.reshape(len(values), -1)
        count, depth = place.equal_pieces(rows.shape[1]) if place else (1, rows.shape[1])
        rows = np.pad(rows, ((0, 0), (0, count * depth - rows.shape[1])), "edge")
        return cls(name, rows.reshape(-1, depth), place=place, long=long)

    def definition(self) -> str:
        rows = self.values.reshape(len(self.values), -1)
        lo, hi = int(rows.min()), int(rows.max())
        bits = self.packed_bits or ir.bits_for(lo, hi)
        form = f"0x%0{(bits + 3) // 4}x" if self.packed_bits else "%d"
        count = _COLUMNS // (2 + max(len(form % lo), len(form % hi)))
        body = ",\n".join("  {" + _lines(row.tolist(), form, count) + "}" for row in rows)
        element = f"vecq::{'Signed' if lo < 0 else 'Unsigned'}{'Constant' * self.long}<{bits}>"
        return f"static const {element} {self.name}[{len(rows)}][{rows.shape[1]}] = {{\n{body}}};"


def _lines(values: list[int], form: str, count: int) -> str:
    chunks = (values[i : i + count] for i in range(0, len(values), count))
    return ",\n   ".join(", ".join([form] * len(chunk)) % tuple(chunk) for chunk in chunks)
