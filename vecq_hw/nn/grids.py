"""Quantizers whose grid is fixed by design, so that there is nothing to calibrate."""

from __future__ import annotations

import brevitas.nn as qnn


def fixed_grid(bits: int, step: float, signed: bool = False) -> qnn.QuantIdentity:
    """Rounds to multiples of `step`, and clips to the codes of `bits` bits."""
    farthest = 1 << (bits - 1) if signed else (1 << bits) - 1
    return qnn.QuantIdentity(
        bit_width=bits, signed=signed, scaling_impl_type="CONST", scaling_init=farthest * step
    )
