"""The files of an HLS or Verilog project whose design loads its weights."""

from __future__ import annotations

import numpy as np

from vecq_hw.backends.common import Files
from vecq_hw.hardware import Plan, pack_weights


def weight_files(plan: Plan, packed: bytes | None = None) -> Files:
    """The weights for the host and for the bench. They are the plan's own, unless `packed`."""
    if (port := plan.weight_port) is None:
        return {}
    packed = pack_weights(plan) if packed is None else packed
    frame = np.frombuffer(packed, np.uint8)[None]
    return {"weights.bin": packed, "vectors/weights.hex": port.hex_lines(frame)}
