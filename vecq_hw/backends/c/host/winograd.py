"""The parameters of vq_winograd.h, and where it pays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.host import gemm
from vecq_hw.backends.c.host.chain import STRIP, padded
from vecq_hw.backends.c.schedule import Fused
from vecq_hw.backends.c.structs import Struct, defined

_PATCHES, _POINTS = defined("PATCHES"), defined("POINTS")
#: 24 times Lavin and Gray's G, but for a factor of 8 in the last row, which `collect` applies.
_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 3]])
_SCALE = 24 * 24
#: Transformed weights take eight times the bytes. Beyond this, fetching them eats up the gain.
_MOST_BYTES = 5 << 20


def describe(fused: Fused, op: ir.Conv) -> Struct | None:
    """All but the chain, or None if the layer does not qualify."""
    if not _qualifies(fused, op):
        return None
    x, (height, width, outputs) = fused.head.inputs[0], fused.head.output.shape
    values = op.weights.values
    taps = values.reshape(outputs, 9, -1).astype(np.float32)  # exact where the test below passes
    points = np.kron(_TRANSFORM, _TRANSFORM).astype(np.float32) @ taps
    if np.abs(points).max() >= 1 << 15:
        return None
    steps = -(-x.channels // 2)
    pairs = np.zeros((padded(outputs), _POINTS, 2 * steps), np.int16)
    pairs[:outputs, :, : x.channels] = points
    words = pairs.view(np.int32)
    strips = [words[at : at + STRIP].transpose(1, 2, 0).ravel() for at in range(0, outputs, STRIP)]

    top, left, bottom, right = op.window.padding
    whole = replace(op.window, padding=(top, left, bottom + -height % 4, right + -width % 4))
    zero = gemm.zero_of(x)
    bias = _SCALE * zero * values.sum(axis=(1, 2, 3), dtype=np.int64)
    return {
        "x": gemm.image(fused.head, whole, zero),
        "y_height": height,
        "y_width": width,
        "down": -(-height // 4),
        "across": -(-width // 4),
        "depth": -(-x.channels // 32) * 32,
        "steps": steps,
        "splits_strips": 8 * values.size > 16 * x.size,
        "offsets": 4 * np.arange(steps, dtype=np.int32),
        "weights": gemm.coded(np.concatenate(strips), ir.Grid(16, 1, 0)),
        "bias": np.resize(bias, padded(outputs)).astype(np.int32),
    }


def scratch_bytes(winograd: Struct) -> int:
    """For the sums and the transformed inputs of the patches at hand."""
    return int(_POINTS * (_PATCHES * (4 * STRIP + 2 * winograd["depth"]) + 2 * 64))


def _qualifies(fused: Fused, op: ir.Conv) -> bool:
    x, y, window = fused.head.inputs[0], fused.head.output, op.window
    plain = window.kernel == window.span == (3, 3) and window.stride == (1, 1) and op.groups == 1
    exact = x.hi - x.lo < 256 and y.magnitude < 1 << 25
    patches = -(-y.shape[0] // 4) * -(-y.shape[1] // 4)
    large = min(x.channels, y.channels) >= 32 and patches >= 4 and 16 * patches < 1.5 * y.pixels
    size = 8 * op.weights.values.size
    fed = size <= _MOST_BYTES * min(1, patches / 12) ** 2
    return plain and exact and large and fed and padded(y.channels) % 32 == 0 and not fused.pool
