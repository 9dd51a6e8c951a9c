"""Memory contents as files for $readmemh."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.memories import bit_rows
from vecq_hw.hardware.storage import Place, power_of_two
from vecq_hw.ir import Array

_KINDS = ("lut", "block", "ultra")


def signed_bits(*values: Array | int) -> int:
    """The two's-complement width that holds all of `values`."""
    ends = [int(end) for v in values for end in (np.min(v), np.max(v))]
    return ir.bits_for(min(-1, *ends), max(ends))


def hex_words(*fields: tuple[Array, int]) -> str:
    """One word a line. Each field is (values, bits); a word takes one row of each, lowest first."""
    words = np.concatenate([bit_rows(*field) for field in fields], axis=1)
    packed = np.packbits(words, axis=1, bitorder="little")[:, ::-1]
    digits = -(-words.shape[1] // 4)
    lines = packed.tobytes().hex("\n", packed.shape[1]).split("\n")
    return "".join(line[-digits:] + "\n" for line in lines)


def place_digits(place: Place) -> str:
    """The two hexadecimal digits of a PLACE, which rtl/vecq.sv describes."""
    kind = place.directed * (1 + _KINDS.index(place.kind))
    return f"{kind}{place.piece_words.bit_length() - 1:x}"


def cut(name: str, content: str, place: Place | None) -> dict[str, str]:
    """By name, the file of each piece and slice that rtl/vecq_ram.sv cuts a memory into."""
    lines = content.split()
    digits = len(lines[0])
    step = place.slice_bits // 4 if place else digits
    if place is None or place.piece_words == 1:  # to the RTL, a piece digit of 0 means one piece
        place = Place("lut", power_of_two(len(lines)))
    files, start = [], 0
    for words in place.pieces(len(lines)):
        piece, start = lines[start : start + words], start + words
        piece += ["0" * digits] * (words - len(piece))
        for end in range(digits, 0, -step):
            files.append("".join(line[max(0, end - step) : end] + "\n" for line in piece))
    return {f"{name}_{number:04}.mem": text for number, text in enumerate(files)}
