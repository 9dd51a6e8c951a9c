"""The parameters of a convolution, with its weights laid out as kernels/vq_conv_plain.h says."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.schedule import Fused
from vecq_hw.backends.c.structs import Long, Struct, Symbol, with_spares
from vecq_hw.backends.c.tiling import BLOCK, Convolution, Tiling
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array


def describe(layer: Convolution, tiling: Tiling) -> Struct:
    """The members of vq_conv_params from `form` on."""
    op, start = layer.op, None
    if tiling.lanes and layer.raised:
        totals = op.weights.values.reshape(op.out_channels, -1).sum(axis=1, dtype=np.int64)
        start = with_spares((-layer.raised // op.weights.grid.step * totals).astype(np.int32))
    return {
        "form": Symbol(tiling.form),
        "pool": _pool(layer.fused, op),
        "weights": weights(layer.fused.head, op.weights, _columns(layer, tiling)),
        "rows": tiling.rows,
        "depth": tiling.depth,
        "row_bytes": tiling.row_bytes,
        "lanes": tiling.lanes,
        "run": tiling.run,
        "tile_h": tiling.tile[0],
        "tile_w": tiling.tile[1],
        "start": start,
    }


def weights(node: ir.Node, values: ir.Weights, packed: Array) -> Struct:
    """A vq_weights, whose codes are the bytes `packed`."""
    grid = values.grid
    if grid.bits > 32:
        cause = f"its weights have {grid.bits} bits, and the C kernels read at most 32"
        raise UnsupportedError(node.name, cause, "quantize them to fewer bits")
    words = np.pad(packed, (0, -len(packed) % 4)).view("<u4").astype(np.uint32)
    return {"words": words, "bits": grid.bits, "step": grid.step, "offset": Long(grid.offset)}


def bit_rows(codes: Array, bits: int) -> Array:
    """Each row of `codes` as bytes, without gaps and lowest bit first."""
    planes = np.empty((*codes.shape, bits), np.uint8)
    for bit in range(bits):
        planes[..., bit] = codes >> bit & 1
    return np.packbits(planes.reshape(len(codes), -1), axis=1, bitorder="little")


def _columns(layer: Convolution, tiling: Tiling) -> Array:
    op, rows, depth, row_bytes = layer.op, tiling.rows, tiling.depth, tiling.row_bytes
    out, kernel_h, kernel_w, _ = op.weights.codes.shape
    codes = op.weights.codes.reshape(out, kernel_h // rows, rows, kernel_w, -1, depth)
    columns = codes.transpose(2, 3, 5, 1, 4, 0).reshape(rows * kernel_w * depth, -1)
    size = layer.column_width // 8 if tiling.lanes else 1
    packed = bit_rows(columns, op.weights.grid.bits)
    packed = np.pad(packed, ((0, row_bytes - len(columns)), (0, -packed.shape[1] % size)))
    table = packed.reshape(row_bytes, -1, size).transpose(1, 0, 2)
    read_on = -row_bytes % BLOCK * size if tiling.lanes else 0
    return np.pad(table.ravel(), (0, read_on))


def _pool(fused: Fused, op: ir.Conv) -> Struct:
    pool = fused.pool or ir.Window()
    falling = with_spares(np.broadcast_to(fused.falling, op.out_channels).astype(np.uint8))
    names = ("kernel_h", "kernel_w", "stride_h", "stride_w")
    sides = dict(zip(names, (*pool.kernel, *pool.stride), strict=True))
    return sides | {"falling": falling if fused.pool else None}
