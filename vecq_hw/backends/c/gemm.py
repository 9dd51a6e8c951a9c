"""Unpacks a convolution for the host engine: the parameters of host/vq_gemm.h."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import params
from vecq_hw.backends.c.schedule import Fused, is_depthwise
from vecq_hw.backends.c.structs import Long, Struct, defined, storage, type_of
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array

TILE, SLACK = defined("TILE"), defined("SLACK")
_INT32 = (1 << 31) - 1
#: Weights beyond this many bytes crowd the second-level cache.
_LARGE = 1 << 18
_FEW_THRESHOLDS = 64


@dataclass(frozen=True)
class Kernels:
    """One variant of host/vq_tile.h: its compiler flags, and how it wants its weights."""

    flags: str
    #: The widest signed weight that a multiply takes without saturating.
    digit_bits: int = 8
    #: Sums run over a multiple of this many products.
    depth_unit: int = 16
    #: Columns take turns every four weights.
    interleave: bool = True
    #: It can multiply a single row by packed codes.
    packed_rows: bool = False


def describe(fused: Fused, op: ir.Conv, kernels: Kernels) -> Struct:
    x, window = fused.head.inputs[0], op.window
    height, width = (x.shape[i] + window.padding[i] + window.padding[i + 2] for i in (0, 1))
    digit_bits = min(kernels.digit_bits, (_INT32 // (255 * op.fan_in)).bit_length())
    if digit_bits < 2 or height * width * x.channels > _INT32:
        cause = "its fan-in or its padded input is too large for the C engine"
        raise UnsupportedError(fused.head.name, cause, "use the numpy engine")

    values = op.weights.values.reshape(op.groups, -1, op.fan_in)
    zero = 0 if storage(x) == np.uint8 else x.lo
    x_planes = max(1, -(-(x.hi - zero).bit_length() // 8))
    largest = max(-int(values.min()), int(values.max()))
    product = min(x.hi - zero, 255) * min(largest, 1 << (digit_bits - 1))
    depth = -(-op.fan_in // kernels.depth_unit) * kernels.depth_unit
    if depthwise := is_depthwise(op) and x_planes == 1 and largest * op.fan_in < 1 << 15:
        values = values.reshape(1, -1, op.fan_in)
        planes = [_in_blocks(values, np.int32).swapaxes(1, 2)]
    else:
        planes = [_in_blocks(digit, np.int8, depth) for digit in _digits(values, digit_bits)]
        planes = list(map(_interleaved, planes)) if kernels.interleave else planes
    large = values.size > _LARGE
    packs = large and kernels.packed_rows and fused.head.output.pixels == 1 and not depthwise

    runs = _runs(op, width)
    corners = _corners(fused, window, width)
    by_channel = (*values.shape[:2], 1)
    bias = zero * values.sum(axis=2, dtype=np.int64) if zero else np.zeros(by_channel)
    falling = -np.broadcast_to(fused.falling, op.out_channels).astype(np.int64)
    return {
        "output": params.output(fused.result, fused.stage),
        "window": params.window(window, x),
        "x_type": type_of(x),
        "padded_height": height,
        "padded_width": width,
        "x_planes": x_planes,
        "w_planes": len(planes),
        "digit_bits": digit_bits,
        "short_steps": 32767 // max(1, 2 * product),
        "channels": op.out_channels,
        "groups": op.groups,
        "depthwise": depthwise,
        "rows": corners.size,
        "pool": fused.pool.taps if fused.pool else 1,
        "runs": runs.size,
        "run_bytes": op.fan_in // runs.size,
        "depth": depth,
        "panel": 4 * TILE if large else TILE,
        "zero": Long(zero),
        "corners": (corners * x.channels).astype(np.int32),
        "run_offsets": (runs * x.channels).astype(np.int32),
        "weights": np.stack(planes, axis=1),
        "bias": _in_blocks(bias.reshape(by_channel), np.int64),
        "falling": _in_blocks(falling.reshape(by_channel), np.int64),
        "steps": _steps(fused, by_channel[:2]),
        "packed": _packed(planes[0] if packs and len(planes) == 1 else None, op),
    }


def plane_bytes(gemm: Struct) -> int:
    """For the padded input of one sample."""
    pixels = gemm["padded_height"] * gemm["padded_width"]
    return int(gemm["x_planes"] * pixels * gemm["window"]["channels"])


def panel_bytes(gemm: Struct) -> int:
    """For the windows that one thread gathers."""
    return int(gemm["x_planes"] * (gemm["panel"] * gemm["depth"] + SLACK))


def _digits(values: Array, bits: int) -> list[Array]:
    """Signed digits of `bits` bits, the lowest first."""
    half, digits = 1 << (bits - 1), []
    while values.min() < -half or values.max() >= half:
        values = values.astype(np.promote_types(values.dtype, np.int16))
        low = ((values & (2 * half - 1)) ^ half) - half
        digits.append(low)
        values = (values >> bits) + (low < 0)
    return [*digits, values]


def _in_blocks(values: Array, dtype: type[np.integer], depth: int | None = None) -> Array:
    """(groups, outputs, k) to (blocks, TILE, depth), each group padded to whole blocks."""
    groups, outputs, k = values.shape
    padded = np.zeros((groups, -(-outputs // TILE) * TILE, depth or k), dtype)
    padded[:, :outputs, :k] = values
    return padded.reshape(-1, TILE, depth or k)


def _interleaved(blocks: Array) -> Array:
    """(blocks, depth / 4, TILE), each item four digits that follow each other along k."""
    return np.ascontiguousarray(blocks.view(np.int32).swapaxes(1, 2))


def _steps(fused: Fused, groups_and_outputs: tuple[int, ...]) -> Array | None:
    """Signs and thresholds with the channel last, where comparing with all beats a search."""
    op = fused.stage.op if fused.stage else None
    if not isinstance(op, ir.Threshold) or fused.head.output.magnitude >= _INT32:
        return None
    rows = np.column_stack([op.sign, op.thresholds])
    if rows.shape[1] > _FEW_THRESHOLDS:
        return None
    rows = np.broadcast_to(rows, (fused.result.channels, rows.shape[1]))
    return _in_blocks(rows.reshape(*groups_and_outputs, -1), np.int32).swapaxes(1, 2)


def _packed(plane: Array | None, op: ir.Conv) -> Struct:
    """A packed_weights, from interleaved weights of one digit."""
    if plane is None or (grid := op.weights.grid).bits > 4:
        return {"codes": None, "values": None, "per_byte": 0}
    bits = 2 if grid.bits <= 2 else 4
    mask = (1 << bits) - 1
    codes = ((plane.view(np.uint8) - np.uint8(grid.offset % 256)) >> (grid.step - 1)) & mask
    fields = codes.reshape(-1, 8 // bits, 4 * TILE)
    packed = sum(fields[:, i] << (i * bits) for i in range(8 // bits))
    nibbles = (np.arange(16) >> np.array([[0], [bits]])) & mask
    values = (nibbles * grid.step + grid.offset).astype(np.int8)
    return {"codes": packed, "values": values, "per_byte": 8 // bits}


def _grid(rows: Array, columns: Array, width: int) -> Array:
    return np.asarray(np.add.outer(rows * width, columns).ravel())


def _runs(op: ir.Conv, width: int) -> Array:
    """From a window's corner, the pixel at which each run of adjacent bytes starts."""
    (rows, columns), (row_gap, column_gap) = op.window.kernel, op.window.dilation
    columns = 1 if op.groups == column_gap == 1 else columns
    return _grid(np.arange(rows) * row_gap, np.arange(columns) * column_gap, width)


def _corners(fused: Fused, window: ir.Window, width: int) -> Array:
    """The padded input's pixel at which each window starts; a pool's windows are adjacent."""
    pool, (down, across) = fused.pool or ir.Window(), window.stride
    rows, columns = (np.arange(fused.result.shape[i]) * pool.stride[i] for i in (0, 1))
    pixels = _grid(rows * down, columns * across, width)
    taps = _grid(np.arange(pool.kernel[0]) * down, np.arange(pool.kernel[1]) * across, width)
    return np.asarray(np.add.outer(pixels, taps).ravel())
