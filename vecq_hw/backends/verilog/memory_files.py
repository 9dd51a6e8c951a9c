"""Memory contents as files for $readmemh."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array


def signed_bits(*values: Array | int) -> int:
    """The two's-complement width that holds all of `values`."""
    ends = [int(end) for v in values for end in (np.min(v), np.max(v))]
    return ir.bits_for(min(-1, *ends), max(ends))


def hex_words(*fields: tuple[Array, int]) -> str:
    """One word a line. Each field is (values, bits); a word takes one row of each, lowest first."""
    planes = []
    for values, bits in fields:
        rows = values.reshape(len(values), -1)
        rows = rows if bits <= 8 or rows.dtype == object else rows.astype(np.int64)
        plane = np.empty((*rows.shape, bits), np.uint8)
        for bit in range(bits):
            plane[..., bit] = (rows >> bit) & 1
        planes.append(plane.reshape(len(rows), -1))
    words = np.concatenate(planes, axis=1)
    packed = np.packbits(words, axis=1, bitorder="little")[:, ::-1]
    digits = -(-words.shape[1] // 4)
    lines = packed.tobytes().hex("\n", packed.shape[1]).split("\n")
    return "".join(line[-digits:] + "\n" for line in lines)
