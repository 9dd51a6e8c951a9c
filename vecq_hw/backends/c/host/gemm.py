"""Unpacks a convolution for the host engine: the parameters of vq_gemm.h."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import params
from vecq_hw.backends.c.host.chain import INT32, STRIP, WIDEST, padded
from vecq_hw.backends.c.schedule import Fused, is_depthwise
from vecq_hw.backends.c.structs import Long, Pointer, Struct, defined, storage, type_of
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array

TILE_ROWS, SLACK = defined("TILE_ROWS"), defined("SLACK")
_PANEL_ROWS = defined("PANEL_ROWS")
#: Weights beyond this many bytes crowd the second-level cache.
_LARGE = 1 << 18
#: The bytes in a row of an AMX tile.
_TILE_BYTES = 64


def is_narrow(node: ir.Node, op: ir.Conv) -> bool:
    """Whether one product of bytes gives the sums."""
    x = node.inputs[0]
    return runs_depthwise(node, op) or (x.hi - x.lo < 256 and _byte_grid(op.weights) is not None)


def runs_depthwise(node: ir.Node, op: ir.Conv) -> bool:
    return is_depthwise(op) and storage(node.inputs[0]).itemsize == 1


def describe(fused: Fused, op: ir.Conv, *, narrow: bool, has_slack: bool, tiles: bool) -> Struct:
    """All but the chain. `has_slack` says that reads may run past the input's end."""
    x, window = fused.head.inputs[0], op.window
    grid = _byte_grid(op.weights) if narrow else None
    # Odd weights are quicker from an even zero.
    zero = -128 if grid and grid.step == 2 and storage(x) == np.int8 else zero_of(x)
    source = image(fused.head, window, zero)
    width = source["padded_width"]
    runs = _runs(op, width) * x.channels
    run_bytes = op.fan_in // runs.size
    offsets = np.add.outer(runs, np.arange(0, run_bytes, 4))
    gathers = tiles and 4 * offsets.size > _TILE_BYTES // 2
    unit = _TILE_BYTES if gathers else 4
    depth = -(-4 * offsets.size // unit) * unit

    values = op.weights.values.reshape(op.groups, -1, runs.size, run_bytes)
    outputs, large = values.shape[1], values.size > _LARGE
    digit_bits = 8 if grid else min(8, (INT32 // (255 * op.fan_in)).bit_length())
    if digit_bits < 2:
        cause = "its fan-in is too large for the C engine"
        raise UnsupportedError(fused.head.name, cause, "use the numpy engine")
    planes = [_stored(values, grid)] if grid else digits(values, digit_bits)
    largest = max(max(-int(plane.min()), int(plane.max())) for plane in planes)
    packs = narrow and large and fused.head.output.pixels == op.groups == 1
    strip = STRIP if packs or gathers else _even_strip(outputs)

    corners = _corners(fused, window, width)
    bias = zero * values.sum(axis=(2, 3), dtype=np.int64) if zero else np.zeros(values.shape[:2])
    falling = -np.broadcast_to(fused.falling, op.out_channels).astype(int).reshape(bias.shape)
    rows, columns = window.span
    return {
        "wide": None if narrow else Pointer("vq_output", params.output(fused.result, fused.stage)),
        "x": source,
        "in_place": has_slack and storage(x) == np.uint8 and not any(window.padding),
        "x_planes": max(1, -(-(x.hi - zero).bit_length() // 8)),
        "w_planes": len(planes),
        "digit_bits": digit_bits,
        "short_steps": 32767 // max(1, 2 * min(x.hi - zero, 255) * largest),
        "groups": op.groups,
        "outputs": outputs,
        "strip": strip,
        "rows": corners.size,
        "pool": fused.pool.taps if fused.pool else 1,
        "runs": runs.size,
        "run_bytes": run_bytes,
        "steps": offsets.size,
        "depth": depth,
        "span": ((rows - 1) * width + columns) * x.channels,
        "panel": (2 if large else 1) * TILE_ROWS if gathers else _PANEL_ROWS,
        "gathers": gathers,
        "splits_strips": values.size > 4 * x.size and op.groups == 1,
        "corners": (corners * x.channels).astype(np.int32),
        "offsets": offsets.astype(np.int32),
        "weights": coded(_in_strips(planes, strip, depth), grid or ir.Grid(8, 1, 0)),
        "packed": _packed(values, op.weights.grid, depth) if packs else coded(None, None),
        "bias": _by_group(bias, np.int32),
        "wide_bias": None if narrow else _by_group(bias, np.int64),
        "falling": _by_group(falling, np.int32),
    }


def zero_of(x: ir.Tensor) -> int:
    """The value that the bytes of its planes count from."""
    return 0 if storage(x) == np.uint8 else x.lo


def image(node: ir.Node, window: ir.Window, zero: int) -> Struct:
    x, (top, left, bottom, right) = node.inputs[0], window.padding
    height, width, channels = x.shape
    if (top + height + bottom) * (left + width + right) * channels > INT32:
        cause = "its padded input is too large for the C engine"
        raise UnsupportedError(node.name, cause, "use the numpy engine")
    return {
        "type": type_of(x),
        "height": height,
        "width": width,
        "channels": channels,
        "top": top,
        "left": left,
        "padded_height": top + height + bottom,
        "padded_width": left + width + right,
        "zero": Long(zero),
        "pad_value": Long(window.pad_value - zero if any(window.padding) else 0),
    }


def plane_bytes(gemm: Struct) -> int:
    """For the padded input of one sample."""
    x = gemm["x"]
    planes = 0 if gemm.get("in_place") else gemm.get("x_planes", 1)
    return int(planes * x["padded_height"] * x["padded_width"] * x["channels"])


def scratch_bytes(gemm: Struct) -> int:
    """For the windows that one thread gathers."""
    return int(gemm["gathers"] * gemm["x_planes"] * (gemm["panel"] * gemm["depth"] + SLACK))


def digits(values: Array, bits: int) -> list[Array]:
    """Signed digits of `bits` bits, the lowest first."""
    half, found = 1 << (bits - 1), []
    while values.min() < -half or values.max() >= half:
        values = values.astype(np.promote_types(values.dtype, np.int16))
        low = ((values & (2 * half - 1)) ^ half) - half
        found.append(low)
        values = (values >> bits) + (low < 0)
    return [*found, values]


def _byte_grid(weights: ir.Weights) -> ir.Grid | None:
    """Signed bytes as `step * byte + offset`, if that can give the weights."""
    if weights.values.min() >= -128 and weights.values.max() <= 127:
        return ir.Grid(8, 1, 0)
    grid = weights.grid
    offset = grid.offset + 128 * grid.step
    return ir.Grid(8, grid.step, offset) if grid.bits <= 8 and abs(offset) < INT32 else None


def _stored(values: Array, grid: ir.Grid) -> Array:
    if (grid.step, grid.offset) == (1, 0):
        return values
    return np.asarray((values.astype(np.int64) - grid.offset) // grid.step)


def coded(stored: Array | None, grid: ir.Grid | None) -> Struct:
    grid = grid or ir.Grid(0, 0, 0)
    return {"stored": stored, "bits": grid.bits, "scale": grid.step, "offset": grid.offset}


def _even_strip(outputs: int) -> int:
    """As few strips as can be, and the last not much narrower than the others."""
    return padded(-(-outputs // -(-outputs // STRIP)))


def _words(values: Array, channels: int, depth: int) -> Array:
    """(groups, outputs, runs, bytes) to (groups, channels, depth / 4) words of four bytes."""
    groups, outputs, runs, run_bytes = values.shape
    rows = np.zeros((groups, channels, depth), np.int8)
    stride = -(-run_bytes // 4) * 4
    for run in range(runs):
        rows[:, :outputs, run * stride : run * stride + run_bytes] = values[:, :, run]
    return rows.view(np.int32)


def _in_strips(planes: list[Array], strip: int, depth: int) -> Array:
    channels = padded(planes[0].shape[1])
    words = np.stack([_words(plane, channels, depth) for plane in planes], axis=1)
    strips = (words[:, :, at : at + strip].swapaxes(2, 3) for at in range(0, channels, strip))
    return np.concatenate([part.reshape(len(words), -1) for part in strips], axis=1)


def _packed(values: Array, grid: ir.Grid, depth: int) -> Struct:
    """Codes of 2 or 4 bits, as multiply_codes reads them."""
    if grid.bits > 4 or abs(grid.offset) > 64:
        return coded(None, None)
    bits = 2 if grid.bits <= 2 else 4
    codes = (values.astype(np.int8) - np.int8(grid.offset)) >> (grid.step - 1)
    words = _words(codes, -(-values.shape[1] // STRIP) * STRIP, depth).view(np.uint32)
    fields = words.reshape(-1, bits // 2, 8 // bits, WIDEST, depth // 4)
    packed = np.bitwise_or.reduce([fields[:, :, i] << (i * bits) for i in range(8 // bits)])
    return coded(packed.transpose(0, 3, 1, 2), ir.Grid(bits, grid.step, grid.offset))


def _by_group(values: Array, dtype: type[np.integer]) -> Array:
    """(groups, outputs) with each group padded, and room to read a whole strip at the end."""
    groups, outputs = values.shape
    flat = np.zeros(groups * padded(outputs) + STRIP, np.int64)
    flat[:-STRIP].reshape(groups, -1)[:, :outputs] = values
    return flat.astype(dtype)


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
