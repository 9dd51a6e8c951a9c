"""Families of integer graphs that reach each of the host engine's own kernels, and their edges."""

import numpy as np

from tests.op_cases import SAME, ones, piecewise, rescale
from vecq_hw import ir

BYTES = ((0, 255), (-128, 127))


def large_dense(net):
    """Large enough that a single row uses packed codes; no fan-in is a multiple of 4."""
    for bits, lo in ((1, 0), (2, -128), (3, 0), (4, 0), (5, 0)):
        yield net.conv(net.input((1, 1, 2001), lo, lo + 255), 135, bits)
    for lo, hi in ((-1, 1), (0, 3)):
        weights = ir.Weights(net.random.integers(lo, hi + 1, (135, 1, 1, 2001)))
        yield net.op(ir.Conv(weights), net.input((1, 1, 2001), -128, 127))


def patches(net):
    """Winograd's layers: partial patches, odd channels, and the largest sums and weights."""
    yield net.unit(net.input((8, 7, 33), -128, 127), 92, 4, pad_value=-5, **SAME)
    yield net.conv(net.input((13, 42, 32), 1000, 1200), 32, 7, kernel=(3, 3))
    signs = net.random.choice([-1, 1], (32, 3, 3, 1))
    signs[:2] = np.array([1, -1]).reshape(2, 1, 1, 1)
    # The first two are at the limits of 26 bits and 16 bits, and the others just beyond.
    for top, channels in ((127, 115), (227, 32), (127, 116), (228, 32)):
        weights = ir.Weights(top * signs.repeat(channels, axis=3))
        yield net.op(ir.Conv(weights, ir.Window(**SAME)), net.input((8, 8, channels), 0, 255))


def small_patches(net):
    """Winograd's layers with weights whose transform fits a byte, and one just beyond."""
    yield net.unit(net.input((8, 7, 33), -128, 127), 92, 4, pad_value=-5, **SAME)
    yield net.conv(net.input((12, 35, 32), 0, 3), 32, **SAME)
    for top in (18, 19):
        weights = ir.Weights(net.random.choice([-top, top], (32, 3, 3, 32)))
        yield net.op(ir.Conv(weights, ir.Window(**SAME)), net.input((8, 8, 32), 0, 255))


def depthwise(net):
    """Every phase and run, several bands and strips, and weights of several digits."""
    for side, stride in ((3, 1), (3, 2), (5, 1), (5, 2), (3, 3), (2, 1), (7, 2)):
        lo, hi = BYTES[stride % 2]
        x = net.input((11, 7 * stride + side % 3, 21), lo, hi)
        window = {"kernel": (side, side), "stride": (stride, stride), "padding": (1, 2, 2, 1)}
        y = net.conv(x, 21, 8 if side == 3 else 4, groups=21, pad_value=3, **window)
        yield net.rescale(y, lo + 3, hi - 5)
        yield net.conv(x, 21, 17, groups=21, **window)
    yield net.unit(net.input((3, 3, 330), 0, 255), 330, groups=330, **SAME)
    x = net.input((30, 59, 70), 0, 255)
    yield net.unit(x, 70, groups=70, **SAME)
    yield net.conv(x, 70, groups=70, kernel=(3, 2), dilation=(6, 3), stride=(2, 1))


def blends(net):
    """Three columns: each height up to a layer and beyond, and weights up to 9 bits and beyond."""
    shapes = ((1, 1, 1), (2, 1, 2), (2, 3, 1), (3, 1, 1), (3, 1, 2), (4, 1, 1), (3, 2, 1))
    for number, (rows, gap, stride) in enumerate(shapes):
        x = net.input((13, 13 + number, 19), *BYTES[number % 2])
        window = ir.Window((rows, 3), (1 + 2 * (rows == 4), stride), dilation=(gap, 1))
        for lo, hi in ((-128, 127), (-256, 255), (-256, 256)):
            values = net.random.integers(lo, hi + 1, (19, rows, 3, 1))
            values[0], values[1] = lo, hi
            y = net.op(ir.Conv(ir.Weights(values), window, 19), x)
            yield net.rescale(y) if number % 3 else y


def every_sum(net):
    """Every step of rescales that floats can do, and of some that they nearly can."""
    random, x = net.random, net.input((256, 256, 2), 0, 255)
    weights = ir.Weights(np.tile([255, 1], (16, 1, 1, 1)))
    for shift, bits in ((20, 13), (31, 24), (36, 29), (33, 31), (45, 29)):
        multiplier = random.integers(1 << (bits - 1), 1 << bits, 16) * random.choice([-1, 1], 16)
        multiplier[0] = 0
        addend = random.integers(0, 99 << shift, 16) - 30_000 * multiplier
        sums = net.op(ir.Conv(weights), x)
        yield net.op(ir.Rescale(multiplier, addend, shift, -128, 127), sums)


def rescales(net):
    """Each width of a strip, and each form of the product, to narrow and to full ranges."""
    for channels, bits in ((5, 2), (16, 8), (24, 4), (40, 8), (64, 3), (83, 8)):
        x = net.input((1, 59, 6), *BYTES[channels % 2])
        for shift, lo, hi in ((20, 0, 255), (32, -128, 127), (40, 3, 99), (28, -7, 7)):
            yield net.rescale(net.conv(x, channels, bits), lo, hi, shift)
    for multiplier, shift in (((1 << 26) + 1, 25), ((1 << 31) - 1, 3), (-(1 << 31), 32), (5, 1)):
        y = net.conv(net.input((3, 3, 2), -3, 3), 18, 8)
        yield net.op(ir.Rescale(multiplier * ones(y), 12345 * ones(y), shift, -128, 127), y)


def stage(net, x):
    """A random pointwise op, the same for all channels or not."""
    random = net.random
    lo, hi = [*BYTES, (0, 15), (-256, 255), (-9000, 9000)][random.integers(5)]
    kind, rows = random.integers(5), int(random.choice([1, x.channels]))
    if x.hi - x.lo < 16:
        kind = 0
    if kind == 0 and x.hi - x.lo < 1000:
        return ir.Table(random.integers(lo, hi + 1, (rows, x.hi - x.lo + 1)))
    if kind == 1:
        steps = np.sort(random.integers(x.lo, x.hi, (rows, random.choice([3, 200, 255, 256]))))
        return ir.Threshold(steps // 4, random.choice([-1, 1], rows), lo)
    if kind == 2:
        return piecewise(random, x, rows, [x.lo + 1] * (x.hi - x.lo > rows), (10, 24), lo, hi)
    op = rescale(random, x, lo, hi, int(random.choice([10, 26])))
    if rows > 1:
        return op
    return ir.Rescale(op.multiplier[0] * ones(x), op.addend[0] * ones(x), op.shift, lo, hi)


def chains(net):
    """Random elementwise graphs around layers, with values that are read once and many times."""
    random = net.random
    for channels in (3, 20, 72):
        values = [net.input((4, 13, channels), *BYTES[i]) for i in (0, 1)]
        for _ in range(40):
            a, b = (values[-int(min(random.geometric(0.5), len(values)))] for _ in "ab")
            kind = random.integers(8)
            if kind < 4 or max(a.bits, b.bits) > 16:
                y = net.op(stage(net, a), a) if a.hi > a.lo else values[0]
            elif kind == 4:
                groups = int(random.choice([1, channels]))
                y = net.conv(a, channels, groups=groups, pad_value=a.lo, **SAME)
            elif kind == 5:
                y = net.op(ir.Mul(), a, b)
            else:
                y = net.op(ir.Add(*random.integers(-9, 9, (2, channels))), a, b)
            values.append(y)
        yield from values[-1:10:-9]


def residuals(net):
    """Both orders of the operands, and an int8 file's sum, which is beyond 32 bits."""
    x = net.input((5, 5, 24), 0, 255)
    for order in (1, -1):
        operands = net.rescale(net.conv(x, 24, **SAME), -128, 127), net.rescale(x, 0, 99, 9)
        yield net.rescale(net.op(ir.Add(ones(x), 3 * ones(x)), *operands[::order]), shift=9)
    y = net.op(ir.Add(12345677 * ones(x), -7654321 * ones(x)), x, net.input(x.shape, -100, 127))
    yield net.op(ir.Threshold(np.linspace(y.lo, y.hi, 255).astype(int)[None], ones(x)[:1], -128), y)


def pools(net):
    """Whole bytes, wide values, single rows, and the broadcasts that follow those."""
    window = {"kernel": (3, 3), "stride": (2, 2), "padding": (1, 0, 1, 1)}
    for channels, lo, hi in ((70, 0, 255), (64, -128, 127), (70, -999, 999), (9, -(1 << 20), 5)):
        x = net.input((6, 7, channels), lo, hi)
        for kind in ("max", "sum"):
            yield net.op(ir.Pool(kind, ir.Window(pad_value=lo + 99, **window)), x)
            rows = net.op(ir.Reshape((42, channels, 1)), x)
            y = net.op(ir.Pool(kind, ir.Window((1, channels))), rows)
            y = net.op(ir.Shuffle(2, np.arange(2).repeat(channels), x.shape), y)
            yield net.op(ir.Add(ones(x), -ones(x)), x, y)


def products(net):
    """Each pair of signs, with more pixels than a tile has rows or a strip has columns."""
    for a_range in BYTES:
        for b_range in BYTES:
            a, b = net.input((1, 50, 14), *a_range), net.input((1, 70, 14), *b_range)
            scores = net.rescale(net.op(ir.MatMul(2, transposed=True), a, b), *a_range)
            yield net.op(ir.MatMul(2), scores, b)


FAMILIES = (
    large_dense,
    patches,
    small_patches,
    depthwise,
    blends,
    rescales,
    chains,
    residuals,
    pools,
    products,
)
