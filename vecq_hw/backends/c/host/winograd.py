"""The parameters of vq_winograd.h, and where it pays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.host import gemm
from vecq_hw.backends.c.host.chain import STRIP, WIDEST, padded
from vecq_hw.backends.c.library import Kernels
from vecq_hw.backends.c.schedule import Fused
from vecq_hw.backends.c.structs import Struct, defined
from vecq_hw.ir import Array

_PATCHES, _POINTS = defined("PATCHES"), defined("POINTS")
#: 24 times Lavin and Gray's G, but for a factor of 8 in the last row, which `collect` applies.
_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 3]])
_SCALE = 24 * 24
#: Transformed weights take eight times the bytes. Beyond this, fetching them eats up the gain:
#: the first is for the multiplies of AVX-512, and the second for slower ones.
_MOST_BYTES = 5 << 18, 5 << 20
#: Seven times this fits a byte, as the kernel's own transform needs.
_SMALL_WEIGHT = 18


def describe(fused: Fused, op: ir.Conv, kernels: Kernels) -> Struct | None:
    """All but the chain, or None if the layer does not qualify."""
    x, (height, width, outputs) = fused.head.inputs[0], fused.head.output.shape
    values, patches = op.weights.values, -(-height // 4) * -(-width // 4)
    if kernels.tiles or not _qualifies(fused, op, patches):
        return None
    weights, steps = None, -(-x.channels // 2)
    if 8 * values.size <= _MOST_BYTES[not kernels.avx512] * min(1, patches / 8) ** 2:
        weights = _transformed(values)
    elif (
        kernels.avx512 and kernels.spare_adders and np.abs(values, dtype=int).max() <= _SMALL_WEIGHT
    ):
        sheets = _in_pairs(values.reshape(outputs, 9, -1), np.int8).reshape(-1, WIDEST, 9, steps)
        weights = gemm.coded(sheets.transpose(0, 3, 2, 1), ir.Grid(8, 1, 0))
    if weights is None:
        return None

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
        "weights": weights,
        "bias": np.resize(bias, padded(outputs)).astype(np.int32),
    }


def scratch_bytes(winograd: Struct) -> int:
    """For the sums and the transformed inputs of the patches at hand."""
    return int(_POINTS * (_PATCHES * (4 * STRIP + 2 * winograd["depth"]) + 2 * 64))


def _qualifies(fused: Fused, op: ir.Conv, patches: int) -> bool:
    x, y, window = fused.head.inputs[0], fused.head.output, op.window
    plain = window.kernel == window.span == (3, 3) and window.stride == (1, 1) and op.groups == 1
    exact = x.hi - x.lo < 256 and y.magnitude < 1 << 25
    large = min(x.channels, y.channels) >= 32 and patches >= 4 and 16 * patches < 1.5 * y.pixels
    return plain and exact and large and padded(y.channels) % 32 == 0 and not fused.pool


def _transformed(values: Array) -> Struct | None:
    """None if they leave 16 bits. Within those, float32 is exact."""
    taps = values.reshape(len(values), 9, -1).astype(np.float32)
    points = np.kron(_TRANSFORM, _TRANSFORM).astype(np.float32) @ taps
    if np.abs(points).max() >= 1 << 15:
        return None
    words = _in_pairs(points, np.int16)
    strips = (words[at : at + STRIP].transpose(1, 2, 0) for at in range(0, len(words), STRIP))
    return gemm.coded(np.concatenate([strip.ravel() for strip in strips]), ir.Grid(16, 1, 0))


def _in_pairs(values: Array, dtype: type[np.integer]) -> Array:
    """(outputs, n, inputs) with the outputs padded, and each two inputs as one item."""
    outputs, _, inputs = values.shape
    spare = (0, padded(outputs) - outputs), (0, 0), (0, inputs % 2)
    return np.pad(values.astype(dtype), spare).view(f"i{2 * np.dtype(dtype).itemsize}")
