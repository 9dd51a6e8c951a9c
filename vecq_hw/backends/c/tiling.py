"""The ways in which a fast kernel can cut up a convolution, with the scratch and time of each.

kernels/vq_conv_tiled.h describes tiles and passes, kernels/vq_depthwise.h patches, and
kernels/vq_scalar.h lanes.
"""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.backends.c.schedule import Fused, is_depthwise
from vecq_hw.backends.c.structs import defined, storage

MOST_SUMS, _SLICE, _SPARE_ROWS = map(defined, ("VQ_MOST_SUMS", "VQ_SLICE", "VQ_SPARE_ROWS"))
_HALF_TILE_BYTES, _HALF_SUMS = map(defined, ("VQ_HALF_TILE_BYTES", "VQ_HALF_SUMS"))
#: The widest block of inputs that an inner kernel takes at once.
BLOCK = 16
#: The size that a tile should keep within.
_TILE_BYTES = 3072
#: Times, in products: to begin and end a pass of one channel, to gather one input, and to begin
#: and end one pixel's set of sums.
_PASS_COST, _GATHER_COST, _SUMS_COST = 24, 4, 50
#: A pass of byte products must fit 32 bits.
_LONGEST_PASS = 1 << 16
#: The pixels that a depthwise layer gathers at a time, unless one window has more.
_PATCH_PIXELS = 64


@dataclass(frozen=True)
class Tiling:
    """One way to run a layer. The members up to `tile` are those of vq_conv_params."""

    form: str
    rows: int
    depth: int
    row_bytes: int
    lanes: int = 0
    run: int = 0
    tile: tuple[int, int] = (0, 0)
    scratch_bytes: int = 0
    #: An estimate for the whole layer, in products.
    time: float = 0


@dataclass(frozen=True)
class Convolution:
    """A layer, and the bits that each of its inputs takes in memory."""

    fused: Fused
    op: ir.Conv
    stored_bits: int

    @property
    def raised(self) -> int:
        """What the fast kernels add to each input, or to its high byte, to make it unsigned."""
        if self.stored_bits > 8:
            return 128
        return 1 << (self.stored_bits - 1) if self.fused.head.inputs[0].signed else 0

    @property
    def form(self) -> str:
        x, sums = self.fused.head.inputs[0], self.fused.head.output
        if storage(x).itemsize > 2 or storage(sums).itemsize > 4 or self.op.weights.grid.bits > 16:
            return "WIDE"
        if is_depthwise(self.op) and storage(x).itemsize == 1:
            return "DEPTHWISE"
        return "ONE_PIXEL" if sums.pixels == 1 else "FOUR_PIXELS"

    @property
    def outputs(self) -> int:
        """The output channels of one group."""
        return self.op.out_channels // self.op.groups

    @property
    def column_width(self) -> int:
        """The width of a column of codes in the forms ONE_PIXEL and FOUR_PIXELS."""
        return 16 if self.op.weights.grid.bits > 8 else 8

    @property
    def useful_sums(self) -> int:
        """The VQ_SUMS that suits it. Halves gain more from further windows than from channels."""
        most = _HALF_SUMS // _HALF_TILE_BYTES if self.column_width == 16 else MOST_SUMS
        return min(most, rounded(self.outputs, 4))

    def tilings(self, sums: int) -> list[Tiling]:
        """The usual tiling first, and then others. `sums` is the model's VQ_SUMS."""
        _, kernel_h, _, depth = self.op.weights.values.shape
        plain = Tiling("WIDE", kernel_h, depth, self.op.fan_in)
        if self.form == "WIDE":
            return [plain]
        tilings = self._patches() if self.form == "DEPTHWISE" else self._passes(sums)
        return [tiling for tiling in tilings if tiling.row_bytes <= _LONGEST_PASS] or [plain]

    def _passes(self, sums: int) -> list[Tiling]:
        """A pass takes a number of kernel rows and of channels that divide those of the window."""
        op, form = self.op, self.form
        _, kernel_h, kernel_w, depth = op.weights.values.shape
        x, y = self.fused.head.inputs[0], self.fused.head.output
        highest = 255 if self.stored_bits > 8 else x.hi + self.raised
        lanes, run = _lanes(op.weights.grid.bits, highest) if self.column_width == 8 else (1, 0)
        # Codes that cross rows are first made whole bytes, and then serve twice the pixels.
        odd = 8 % op.weights.grid.bits > 0
        if form == "ONE_PIXEL":
            pixels, sums, held = 1, MOST_SUMS, min(MOST_SUMS, rounded(op.out_channels, 4))
        else:
            pixels, held = 4, (8 if odd else 4) * sums
        input_bytes = pixels * (4 if lanes == 1 or odd else 2)
        longest, repeats = _TILE_BYTES // max(input_bytes, 6), -(-self.outputs // sums) - 1
        line_bytes = _SPARE_ROWS if odd else 1
        if self.column_width == 16:
            line_bytes = 4  # for two channels
            if form == "FOUR_PIXELS":  # a tile takes one to four bytes an input, by the core
                windows = min(_HALF_TILE_BYTES, _HALF_SUMS // sums, y.pixels + 3) // 4 * 4
                held, input_bytes = windows * sums, min(_HALF_TILE_BYTES, 4 * windows)

        def weighed(rows: int, channels: int) -> tuple[float, Tiling]:
            length = rows * kernel_w * channels
            blocks = rounded(length, BLOCK)
            scratch = 4 * held + (input_bytes + line_bytes) * blocks
            cost = _pass_cost(op, length, channels, self.column_width)
            excess_ram = 0.6 + (length - longest) / 4096 if length > longest else 0
            # Each further set of sums gathers its inputs again, unless one pass holds them all.
            again = _SUMS_COST + _GATHER_COST * op.fan_in * (length < op.fan_in)
            time = y.size * (op.fan_in * cost + repeats * again / self.outputs)
            shape = rows, channels, rounded(length, 4)
            return cost + excess_ram, Tiling(form, *shape, lanes, run, (0, 0), scratch, time)

        found = [weighed(r, d) for r in _divisors(kernel_h) for d in _divisors(depth)]
        return [tiling for _, tiling in sorted(found, key=lambda pair: (pair[0], -pair[1].depth))]

    def _patches(self) -> list[Tiling]:
        """A patch holds the inputs under a tile of output pixels. The best gathers least."""
        window, y = self.op.window, self.fused.result
        height, width, _ = y.shape
        taps = window.taps
        most = max(_PATCH_PIXELS, 4 * taps if taps <= 49 else taps)
        side = _PATCH_PIXELS if window.span == window.kernel else 1
        found = []
        for h in range(1, min(height, side) + 1):
            for w in range(1, min(width, side) + 1):
                if (pixels := _patch_pixels(window, (h, w))) > most:
                    break
                finishes = 1 if w == width else h * -(-w // 4) - h * w // 4
                gathered = -(-height // h) * -(-width // w) * (pixels + 10 + 4 * finishes)
                scratch = _SLICE * (4 * (4 + 1 + taps) + pixels)
                time = y.channels * (gathered + 2 * taps * y.pixels)
                shape = window.kernel[0], 1, taps
                found.append(Tiling("DEPTHWISE", *shape, 0, 0, (h, w), scratch, time))
        return sorted(found, key=lambda tiling: tiling.time)


def rounded(n: int, unit: int) -> int:
    return -(-n // unit) * unit


def _lanes(bits: int, highest_input: int) -> tuple[int, int]:
    """The most products that share one multiply, and how many inputs their sum has room for."""
    product = ((1 << bits) - 1) * max(highest_input, 1)
    for lanes in (4, 2):
        run = ((1 << 32 // lanes) - 1) // product // BLOCK * BLOCK
        if run >= 8 * lanes:  # emptying the lanes takes about as long as eight multiplies
            return lanes, run
    return 1, 0


def _pass_cost(op: ir.Conv, length: int, channels: int, width: int) -> float:
    """Roughly the time per input, as a share of that of its products, and the flash wasted."""
    out, _, kernel_w, depth = op.weights.values.shape
    column_bits = op.fan_in // length * out * op.weights.grid.bits
    products = (rounded(length, BLOCK) + _PASS_COST) / length
    copies = 2 / (kernel_w * channels if channels == depth else channels)
    unaligned = channels < depth and channels % 4 > 0
    unused_flash = -column_bits % width / column_bits * (op.fan_in > 2 * _PASS_COST)
    return float(products + copies + unaligned + unused_flash)


def _patch_pixels(window: ir.Window, tile: tuple[int, int]) -> int:
    rows, columns = ((tile[i] - 1) * window.stride[i] + window.kernel[i] for i in (0, 1))
    return int(rows * columns)


def _divisors(n: int) -> list[int]:
    return [d for d in range(1, n + 1) if n % d == 0]
