"""How a convolution runs in generated C: its kernel, its passes and the layout of its weights.

kernels/vq_conv_plain.h describes the layout, and kernels/vq_scalar.h the lanes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.schedule import Fused, is_depthwise
from vecq_hw.backends.c.structs import Long, Struct, Symbol, defined, storage, with_spares
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array

_SUMS, _SLICE, _SPARE_ROWS = map(defined, ("VQ_SUMS", "VQ_SLICE", "VQ_SPARE_ROWS"))
#: The widest block of inputs that an inner kernel takes at once.
_BLOCK = 16
#: The size that a tile should keep within.
_TILE_BYTES = 3072
#: Beginning and ending a pass takes about as long as the products of this many inputs.
_PASS_COST = 24
#: A pass of byte products must fit 32 bits.
_LONGEST_PASS = 1 << 16
#: The pixels that a depthwise layer gathers at a time, unless one window has more.
_PATCH_PIXELS = 64


@dataclass(frozen=True)
class Inputs:
    """What the fast kernels make of a stored tensor: unsigned bytes of at most `highest`, by
    adding `raised` to each value or to its high byte."""

    raised: int
    highest: int

    @classmethod
    def of(cls, x: ir.Tensor, stored_bits: int) -> Inputs:
        if stored_bits > 8:
            return cls(128, 255)
        raised = 1 << (stored_bits - 1) if x.signed else 0
        return cls(raised, x.hi + raised)


def describe(fused: Fused, op: ir.Conv, stored_bits: int) -> tuple[Struct, int]:
    """The members of vq_conv_params from `form` on, and the bytes of scratch that they need.

    `stored_bits` is what each input takes in memory.
    """
    (x,), grid = fused.head.inputs, op.weights.grid
    _, kernel_h, kernel_w, depth = op.weights.values.shape
    inputs, form = Inputs.of(x, stored_bits), _form(fused, op)
    rows, lanes, run, tile, start, scratch = kernel_h, 0, 0, (0, 0), None, 0
    row_bytes = op.fan_in
    if form == "DEPTHWISE":
        tile = _depthwise_tile(op.window, fused.result)
        sums_and_weights = 4 * (4 + 1 + op.window.taps)
        scratch = _SLICE * (sums_and_weights + _patch_pixels(op.window, tile))
    elif form != "WIDE":
        pixels = 1 if form == "ONE_PIXEL" else 4
        lanes, run = _lanes(grid.bits, inputs.highest)
        # Codes that cross rows are first made whole bytes, and then serve twice the pixels.
        odd = 8 % grid.bits > 0
        input_bytes = pixels * (4 if lanes == 1 or odd else 2)
        rows, depth = _pass_shape(op, _TILE_BYTES // max(input_bytes, 6))
        row_bytes = _rounded(rows * kernel_w * depth, 4)
        windows, lines = (2 * pixels if pixels > 1 else 1, _SPARE_ROWS) if odd else (pixels, 1)
        scratch = 4 * windows * _SUMS + (input_bytes + lines) * _rounded(row_bytes, _BLOCK)
        if inputs.raised:
            totals = op.weights.values.reshape(op.out_channels, -1).sum(axis=1, dtype=np.int64)
            start = with_spares((-inputs.raised // grid.step * totals).astype(np.int32))
        if row_bytes > _LONGEST_PASS:
            form, start, scratch = "WIDE", None, 0

    members = {
        "form": Symbol(form),
        "pool": _pool(fused, op),
        "weights": weights(fused.head, op.weights, _columns(op, rows, depth, row_bytes, form)),
        "rows": rows,
        "depth": depth,
        "row_bytes": row_bytes,
        "lanes": lanes,
        "run": run,
        "tile_h": tile[0],
        "tile_w": tile[1],
        "start": start,
    }
    return members, scratch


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


def _columns(op: ir.Conv, rows: int, depth: int, row_bytes: int, form: str) -> Array:
    out, kernel_h, kernel_w, _ = op.weights.codes.shape
    codes = op.weights.codes.reshape(out, kernel_h // rows, rows, kernel_w, -1, depth)
    columns = codes.transpose(2, 3, 5, 1, 4, 0).reshape(rows * kernel_w * depth, -1)
    table = np.pad(
        bit_rows(columns, op.weights.grid.bits).T, ((0, 0), (0, row_bytes - len(columns)))
    )
    read_on = -row_bytes % _BLOCK if form.endswith(("PIXEL", "PIXELS")) else 0
    return np.pad(table.ravel(), (0, read_on))


def _form(fused: Fused, op: ir.Conv) -> str:
    x, sums = fused.head.inputs[0], fused.head.output
    if storage(x).itemsize > 2 or storage(sums).itemsize > 4 or op.weights.grid.bits > 8:
        return "WIDE"
    if is_depthwise(op) and storage(x).itemsize == 1:
        return "DEPTHWISE"
    return "ONE_PIXEL" if sums.pixels == 1 else "FOUR_PIXELS"


def _lanes(bits: int, highest_input: int) -> tuple[int, int]:
    """The most products that share one multiply, and how many inputs their sum has room for."""
    product = ((1 << bits) - 1) * max(highest_input, 1)
    for lanes in (4, 2):
        run = ((1 << 32 // lanes) - 1) // product // _BLOCK * _BLOCK
        if run >= 8 * lanes:  # emptying the lanes takes about as long as eight multiplies
            return lanes, run
    return 1, 0


def _pass_shape(op: ir.Conv, longest: int) -> tuple[int, int]:
    """The kernel rows and the channels of one pass. Both divide those of the window."""
    out, kernel_h, kernel_w, depth = op.weights.values.shape

    def cost(shape: tuple[int, int]) -> tuple[float, int]:
        """Roughly the time per input, as a share of that of its products, and the memory wasted."""
        rows, channels = shape
        length = rows * kernel_w * channels
        column_bits = op.fan_in // length * out * op.weights.grid.bits
        products = (_rounded(length, _BLOCK) + _PASS_COST) / length
        copies = 2 / (kernel_w * channels if channels == depth else channels)
        unaligned = channels < depth and channels % 4 > 0
        unused_flash = -column_bits % 8 / column_bits * (op.fan_in > 2 * _PASS_COST)
        excess_ram = 0.6 + (length - longest) / 4096 if length > longest else 0
        return products + copies + unaligned + unused_flash + excess_ram, -channels

    return min(((r, d) for r in _divisors(kernel_h) for d in _divisors(depth)), key=cost)


def _depthwise_tile(window: ir.Window, y: ir.Tensor) -> tuple[int, int]:
    """The output pixels of one patch, chosen so that the whole layer gathers least."""
    height, width, _ = y.shape
    if window.span != window.kernel:
        return 1, 1
    sizes = [(h, w) for h in range(1, min(height, 64) + 1) for w in range(1, min(width, 64) + 1)]
    most = max(_PATCH_PIXELS, 4 * window.taps if window.taps <= 49 else window.taps)

    def cost(tile: tuple[int, int]) -> int:
        patches = -(-height // tile[0]) * -(-width // tile[1])
        finishes = 1 if tile[1] == width else tile[0] * -(-tile[1] // 4) - tile[0] * tile[1] // 4
        return patches * (_patch_pixels(window, tile) + 10 + 4 * finishes)

    return min((tile for tile in sizes if _patch_pixels(window, tile) <= most), key=cost)


def _patch_pixels(window: ir.Window, tile: tuple[int, int]) -> int:
    rows, columns = ((tile[i] - 1) * window.stride[i] + window.kernel[i] for i in (0, 1))
    return int(rows * columns)


def _pool(fused: Fused, op: ir.Conv) -> Struct:
    pool = fused.pool or ir.Window()
    falling = with_spares(np.broadcast_to(fused.falling, op.out_channels).astype(np.uint8))
    names = ("kernel_h", "kernel_w", "stride_h", "stride_w")
    sides = dict(zip(names, (*pool.kernel, *pool.stride), strict=True))
    return sides | {"falling": falling if fused.pool else None}


def _divisors(n: int) -> list[int]:
    return [d for d in range(1, n + 1) if n % d == 0]


def _rounded(n: int, unit: int) -> int:
    return -(-n // unit) * unit
