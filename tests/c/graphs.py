"""Integer graphs that reach what is particular to C: fusion, tiles, tails and buffers."""

import numpy as np

from tests.op_cases import CASES, SAME, conv, odd, ones, recurrence, rescale
from vecq_hw import ir

WARNINGS = "-pedantic -Wall -Wextra -Wconversion -Wshadow -Werror"
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all"
MAX_2X2 = ir.Pool("max", ir.Window((2, 2), (2, 2)))


class Net(ir.Builder):
    def __init__(self, seed=0, prefix="t"):
        super().__init__(prefix)
        self.random = np.random.default_rng(seed)

    def op(self, op, *inputs):
        return self.add(type(op).__name__, op, *inputs)

    def conv(self, x, out, bits=2, **options):
        return self.op(conv(self.random, x, out, bits, **options), x)

    def rescale(self, x, lo=0, hi=255, shift=30):
        return self.op(rescale(self.random, x, lo, hi, shift), x)

    def unit(self, x, out, bits=2, lo=0, hi=255, **options):
        return self.rescale(self.conv(x, out, bits, **options), lo, hi)

    def dense(self, x, out, bits=2):
        return self.conv(self.op(ir.Reshape((1, 1, x.size)), x), out, bits)


def small_cnn(bits=2):
    net = Net()
    x = net.input((16, 16, 3), -128, 127)
    for out in (32, 32):
        x = net.op(MAX_2X2, net.unit(x, out, bits, kernel=(5, 5), padding=(2, 2, 2, 2)))
    return net.finish(net.dense(x, 10, bits))


def keyword_spotter(bits=2, hi=255):
    net = Net()
    x = net.input((49, 10, 1), -128, 127)
    x = net.unit(x, 64, bits, hi=hi, kernel=(10, 4), stride=(2, 2), padding=(4, 1, 5, 1))
    for _ in range(4):
        x = net.unit(net.unit(x, 64, bits, hi=hi, groups=64, **SAME), 64, bits, hi=hi)
    x = net.rescale(net.op(ir.Pool("sum", ir.Window(x.shape[:2])), x))
    return net.finish(net.conv(x, 12, bits))


def narrow_cnn(hi=255, bits=2):
    """Its activations are no larger than the usual scratch."""
    net = Net()
    x = net.op(MAX_2X2, net.unit(net.input((24, 24, 3), 0, 255), 8, bits, hi=hi, **SAME))
    x = net.unit(x, 20, bits, hi=hi, **SAME)
    return net.finish(
        net.dense(net.unit(x, 32, bits, hi=hi, kernel=(3, 3), stride=(2, 2)), 6, bits)
    )


def odd_channels(hi=255):
    """With packing, most of its pixels start within a byte."""
    net = Net()
    x = net.unit(net.input((12, 12, 1), 0, 255), 7, hi=hi, **SAME)
    x = net.unit(net.unit(x, 13, hi=hi, **SAME), 13, hi=hi, groups=13, **SAME)
    return net.finish(net.dense(net.op(MAX_2X2, x), 5))


def widths(net):
    """Every code width of the tuned kernels, and beyond, on rows that start on a byte and not."""
    for bits in (*range(1, 10), 12, 16, 31):
        x = net.input((3, 3, 7), *((-128, 127) if bits % 2 else (0, 255)))
        yield net.conv(x, 3, bits, pad_value=9, **SAME)
        yield net.conv(x, 3, bits, kernel=(2, 4), padding=(0, 4, 0, 5), pad_value=9)
        yield net.dense(x, 3, bits)
        yield net.conv(x, 7, bits, groups=7, pad_value=1, **SAME)


def extremes(net):
    """Pairs of products that would saturate a 16-bit multiply-add, and runs that would wrap."""
    x = net.input((1, 5, 700), 0, 255)
    for top in (1, 3, 15, 63, 64, 127, 255):
        rows = np.repeat([top, -top, -top - (top == 127)], 700)
        yield net.op(ir.Conv(ir.Weights(rows.reshape(3, 1, 1, -1))), x)
    far = ir.Weights(net.random.integers(40_000, 40_004, (4, 2, 2, 1)))
    yield net.op(ir.Conv(far, ir.Window((2, 2)), 4), net.input((3, 3, 4), 0, 255))
    for lo, hi in ((1000, 1200), (-300, 300), (5, 9), (-7, -7)):
        yield net.conv(net.input((4, 4, 5), lo, hi), 5, groups=5, pad_value=hi, **SAME)


def fusion(net):
    """Stages that rise, fall and stay flat, before and after pools that are fused and are not."""
    x = net.input((7, 7, 3), 0, 15)
    windows = [((2, 2), (2, 2)), ((1, 2), (1, 2)), ((1, 4), (2, 4)), ((3, 3), (2, 2))]
    for window in windows:
        pool = ir.Pool("max", ir.Window(*window))
        yield net.op(pool, net.unit(x, 35, **SAME))
        yield net.rescale(net.op(pool, net.conv(x, 5, **SAME)), -8, 7)
        y = net.conv(x, 5, **SAME)
        yield net.op(pool, net.op(rescale(net.random, y, -2, 2).as_threshold(y), y))
    y = net.conv(x, 4)
    yield net.op(MAX_2X2, net.op(ir.Table(net.random.integers(0, 99, (4, y.hi - y.lo + 1))), y))
    yield net.op(MAX_2X2, net.conv(net.input((4, 4, 2), -999, 999), 3, 12))
    flat = ir.Rescale(np.array([0, -1, 1]), np.array([20, 3, -3]), 2, -128, 127)
    yield net.op(MAX_2X2, net.op(flat, net.conv(x, 3)))
    for shift in (0, 8, 31, 32, 45):
        yield net.rescale(net.conv(x, 4, **SAME), -128, 127, shift)
    yield net.rescale(net.conv(net.input((2, 2, 2), 0, 3), 4), 0, 255, 4)
    yield net.rescale(net.op(ir.Embedding(odd(net.random, 2, 4, 19)), net.input((1, 5, 1), 0, 3)))


def thresholds(net):
    """Few and many, to bytes and wider, after grouped, depthwise and 64-bit sums."""
    x = net.input((3, 3, 36), 0, 255)
    for groups, lo, hi in ((1, 0, 15), (2, 250, 260), (36, -2, 1), (1, -128, 127)):
        y = net.conv(x, 72 if groups < 36 else 36, groups=groups, **SAME)
        yield net.op(rescale(net.random, y, lo, hi).as_threshold(y), y)
    yield net.op(ir.Threshold(np.array([[-99, 0, 0, 99]]), np.array([-1]), 0), net.conv(x, 33))
    y = net.conv(x, 3, 24)
    yield net.op(rescale(net.random, y, 0, 3, 50).as_threshold(y), y)


def tiles(net):
    """More channels and pixels than one tile, chunk or panel holds."""
    x = net.input((6, 7, 38), 0, 255)
    yield net.unit(x, 70, groups=2, **SAME)
    yield net.unit(x, 38, groups=38, dilation=(2, 1), **SAME)
    wide = net.unit(x, 150)
    yield net.rescale(net.op(ir.Add(ones(wide), 3 * ones(wide)), wide, wide))
    yield net.op(ir.Pool("sum", ir.Window(**SAME)), net.op(ir.Concat(), x, wide))


def full_lanes(net):
    """The largest codes, which the largest inputs bring to the brim of every kind of lane."""
    for bits, lo, hi in (
        *((1, 0, 1), (1, -2, 1), (2, 0, 1), (1, 0, 7), (2, 0, 3)),
        *((2, 0, 255), (3, -128, 127), (4, 0, 255), (8, 0, 15), (5, 0, 255)),
    ):
        x = net.input((1, 3, 300), lo, hi)
        top = (1 << bits) - 1
        fullest = ir.Conv(ir.Weights(np.repeat([top, -top, top], 300).reshape(3, 1, 1, -1)))
        yield net.op(fullest, net.op(ir.Rescale(ones(x), 0 * ones(x), 0, lo, hi), x))
        yield net.op(fullest, net.input((1, 1, 300), lo, hi))


def passes(net):
    """Windows too long for one pass, cut by rows and by channels, and 16-bit inputs."""
    for bits, shape, out, options in (
        (2, (4, 5, 32), 67, {"kernel": (5, 5), "padding": (2, 2, 2, 2), "pad_value": -7}),
        (3, (2, 3, 400), 10, {"groups": 2, **SAME}),
        (8, (5, 3, 48), 5, {"dilation": (2, 1), **SAME}),
        (1, (1, 1, 1201), 67, {}),
        (11, (3, 3, 24), 19, SAME),
    ):
        yield net.unit(net.input(shape, -128, 127), out, bits, **options)
    x = net.input((3, 3, 64), -32768, 32767)
    yield net.op(MAX_2X2, net.conv(x, 66, pad_value=-300, **SAME))
    yield net.conv(x, 64, 7, groups=64, pad_value=515, **SAME)
    yield net.dense(x, 5, 4)
    yield net.conv(net.input((2, 3, 5), -300, 300), 9, 13)
    yield net.conv(net.input((1, 2, 3), -(1 << 40), 1 << 40), 2, 11)


def halves(net):
    """Weights of 9 to 16 bits: each width, full and part tiles, and sums at the brim of 32 bits."""
    x = net.input((6, 7, 5), -128, 127)
    for bits in range(9, 17):
        yield net.unit(x, 17, bits, kernel=(1, 1 + bits % 4), padding=(0, 1, 0, 1), pad_value=-3)
    yield net.op(MAX_2X2, net.unit(x, 67, 10, **SAME))
    yield net.conv(net.rescale(x, -8, 7), 15, 14, groups=5, stride=(2, 2))
    yield net.conv(net.input((1, 1, 402), 0, 3), 67, 15)
    for shape in ((1, 1, 128), (1, 5, 128)):
        rows = np.repeat([65535, -65535, 1], 128).reshape(3, 1, 1, -1)
        yield net.op(ir.Conv(ir.Weights(rows)), net.input(shape, 0, 255))
    yield net.op(ir.Conv(ir.Weights(np.tile(rows, 2))), net.input((1, 2, 256), 0, 255))  # beyond


def depthwise(net):
    """Several patches across and down, strides, gaps, and kernels that outgrow a patch."""
    x = net.input((13, 19, 21), -128, 127)
    for bits, options in (
        (3, SAME),
        (15, {"stride": (4, 4), **SAME}),
        (8, {"stride": (2, 2), **SAME}),
        (5, {"kernel": (5, 5), "padding": (2, 2, 2, 2)}),
        (2, {"kernel": (1, 2), "stride": (3, 4), "padding": (3, 0, 0, 9)}),
        (4, {"kernel": (9, 11), "stride": (2, 1)}),
    ):
        yield net.unit(x, 21, bits, groups=21, pad_value=-5, **options)


def packed(net):
    """Each packed type through each kernel, on whole bytes and off them."""
    for (lo, hi), channels in zip(
        ((0, 15), (-8, 7), (0, 3), (-2, 1), (0, 1), (0, 1)), (32, 7, 18, 8, 5, 24), strict=True
    ):
        first = net.input((4, 5, 3), 0, 255)
        x = net.unit(first, channels, lo=lo, hi=hi, **SAME)
        y = net.unit(x, channels, lo=lo, hi=hi, groups=channels, pad_value=hi, **SAME)
        both = net.op(ir.Concat(), x, y)
        yield net.conv(both, 3, pad_value=lo, **SAME)
        yield net.dense(net.op(MAX_2X2, y), 3)
        yield net.op(ir.Pool("sum", ir.Window(pad_value=hi, **SAME)), x)
        yield net.op(ir.Add(ones(x), -3 * ones(x)), x, y)
        mixed = net.op(ir.Shuffle(channels, np.arange(channels)[::-1], y.shape), y)
        yield net.op(ir.Mul(), x, mixed)
        yield net.conv(net.rescale(net.conv(x, 3, 12), lo, hi), 2)


def shortcuts(net):
    """Rescales from the low word, the high word and boosted inputs, to each kind of clamp."""
    x = net.input((2, 3, 36), -128, 127)
    for lo, hi in ((0, 255), (-128, 127), (3, 200), (-5, 90)):
        for shift in (9, 22, 27, 33):
            yield net.rescale(x, lo, hi, shift)
        yield from (net.rescale(net.conv(x, 6, 8), lo, hi, shift) for shift in (36, 46))
    small = net.input((3, 3, 4), -2, 1)
    for largest in ((1 << 31) - (1 << 16) - 1, (1 << 31) - 1):  # the last for one word, and beyond
        multiplier = np.array([largest, -largest, largest - 1, 1 << 30])
        addend = np.full(4, (1 << 32) - 1)
        yield net.op(ir.Rescale(multiplier, addend, 32, -32768, 32767), small)
    yield net.op(ir.Table(net.random.integers(-128, 127, (36, 256))), x)
    yield net.op(ir.Pool("max", ir.Window(pad_value=-3, dilation=(1, 2), **SAME)), x)


def chains(net):
    """A Table after a Rescale or a Piecewise, to bytes and packed, and stages to 16 bits."""
    for channels, lo, hi, top in ((8, -200, 300, 255), (5, 0, 99, 255), (12, -128, 127, 15)):
        x = net.input((3, 3, channels), 0, 255)
        for y in (net.conv(x, channels), net.conv(x, channels, 12), x):
            table = ir.Table(net.random.integers(0, top + 1, (1, hi - lo + 1)))
            yield net.conv(net.op(table, net.rescale(y, lo, hi, 24)), 2)
        sums = net.conv(x, channels)
        each = ir.Table(net.random.integers(-99, 99, (channels, hi - lo + 1)))
        yield net.op(each, net.op(leaky(net.random, sums, lo, hi), sums))
        sums = net.conv(x, channels)
        yield net.op(leaky(net.random, sums, lo, hi), sums)
    yield from (net.rescale(net.conv(x, 6), -30_000, 30_000, shift) for shift in (8, 30, 40))


def leaky(random, x, lo, hi):
    """Two pieces that meet near zero, with ties."""
    shift = random.integers(2, 40, (x.channels, 2))
    gain = np.maximum((2.0**shift * [1, 4] * (hi - lo) / (x.hi - x.lo)).astype(np.int64), 1)
    shift = np.where(gain >> 30, 10, shift)
    gain = np.where(gain >> 30, 64, gain)
    addend = ((lo + hi + 1) << shift >> 1).astype(object)
    ends = (np.full(x.channels, end) + random.integers(0, 3, x.channels) for end in (lo, hi - 2))
    starts = random.integers(-9, 9, (x.channels, 1))
    op = ir.Piecewise(starts, gain, addend, shift, np.ones_like(gain), *ends)
    op.lo[0], op.hi[0] = lo, hi
    return op


def wide_sums(net):
    """Sums of two bytes with factors of 24 bits, as int8 files have them."""
    a, b = net.input((2, 8, 6), -128, 127), net.input((2, 8, 6), 0, 255)
    for left, right, gain in (
        (5287313, 13984811, 3),
        (15182554, -6007777, -2),
        (1 << 24, 1 << 23, 4),
    ):
        for thresholds in (False, True):
            sums = net.op(ir.Add(left * ones(a), right * ones(a)), a, b)
            stage = ir.Rescale(gain * 67_654_321 * ones(a), -(9 << 52) * ones(a), 52, -128, 127)
            yield net.op(stage.as_threshold(sums) if thresholds else stage, sums)


def wiring(net):
    """Outputs that are inputs, aliases, repeats or read again, and an input that nothing reads."""
    x = net.input((2, 2, 3), -8, 7)
    net.input((1, 1, 2), 0, 1)
    sums = net.conv(x, 4)
    flat = net.op(ir.Reshape((1, 1, 16)), codes := net.rescale(sums))
    yield from (x, net.op(ir.Reshape((1, 4, 3)), x), sums, sums, codes, flat)


def numpy_integers(net):
    """Sizes given as numpy's integers must not change the layout of a struct."""
    one, two = np.array([1, 2])
    x = net.input((4, 4, 4), 0, 15)
    y = net.conv(x, 4, groups=two, kernel=(two, two), padding=(one, one, one, one))
    y = net.op(ir.Pool("max", ir.Window((two, two), (two, two))), net.rescale(y, shift=20 * two))
    yield net.op(ir.Shuffle(two, np.array([1, 0]), y.shape), y)


def loops(net):
    """States that swap, a pixel that becomes a state, and a Scan between other layers."""
    body = Net(prefix="s")
    pixel, a, b, c = (body.input((1, 1, 3), -400, 400) for _ in range(4))
    mixed = body.rescale(body.op(ir.Add(ones(a), 2 * ones(a)), a, c), -100, 100)
    first = tuple(np.arange(3) + 10 * i for i in range(3))
    x = net.input((2, 3, 3), -8, 7)
    for states in ((b, a, pixel), (mixed, pixel, b)):
        for last_only in (False, True):
            yield net.op(ir.Scan(body.finish(*states), first, last_only), x)
    y = net.rescale(net.conv(x, 4), -8, 7)
    yield net.conv(net.op(recurrence(net.random, False), y), 2)


def random_layers(net):
    random = net.random
    for _ in range(12):
        groups, depth, out = (int(random.choice(c)) for c in ([1, 1, 2, 5], [1, 3, 17], [1, 2, 33]))
        kernel, stride, dilation = (tuple(random.integers(1, n, 2).tolist()) for n in (4, 3, 3))
        lo, hi = [(0, 255), (-128, 127), (0, 3), (-2000, 70_000)][random.integers(4)]
        x = net.input((*random.integers(7, 10, 2).tolist(), groups * depth), lo, hi)
        padding = tuple(random.integers(0, 3, 4).tolist())
        window = {"kernel": kernel, "stride": stride, "dilation": dilation, "padding": padding}
        y = net.unit(x, groups * out, int(random.integers(1, 9)), groups=groups, **window)
        yield net.op(MAX_2X2, y) if random.integers(2) else y


def random_chains(net):
    """Layers of any width and range after each other, so that their inputs are packed or not."""
    random = net.random
    ranges = [(0, 255), (-128, 127), (0, 15), (-8, 7), (0, 3), (-2, 1), (0, 1), (2, 9), (-300, 700)]
    for _ in range(5):
        x = net.input((*random.integers(5, 9, 2).tolist(), int(random.integers(1, 9))), -128, 127)
        for _ in range(4):
            groups = int(random.choice([1, 1, x.channels, 2 - x.channels % 2]))
            out = groups * (1 if groups > 2 else int(random.choice([1, 3, 8, 18, 35])))
            kernel = tuple(random.integers(1, 4, 2).tolist())
            padding = (kernel[0] // 2, kernel[1] // 2) * 2
            window = {"kernel": kernel, "padding": padding, "pad_value": (2 * x.lo + x.hi) // 3}
            lo, hi = ranges[random.integers(len(ranges))]
            sums = net.conv(x, out, int(random.integers(1, 9)), groups=groups, **window)
            x = net.rescale(sums, lo, hi, int(random.integers(18, 36)))
            if min(x.shape[:2]) > 3 and random.integers(3) == 0:
                x = net.op(MAX_2X2, x)
        yield net.dense(x, 3, int(random.integers(1, 9)))


FAMILIES = (
    widths,
    extremes,
    fusion,
    thresholds,
    tiles,
    full_lanes,
    passes,
    halves,
    depthwise,
    packed,
    shortcuts,
    chains,
    wide_sums,
    wiring,
    numpy_integers,
    loops,
    random_layers,
    random_chains,
)


def side_by_side(*families, seed=0):
    net = Net(seed)
    return net.finish(*(y for family in families for y in family(net)))


def everything():
    return side_by_side(*FAMILIES, lambda net: (y for case in CASES.values() for y in case(net)))
