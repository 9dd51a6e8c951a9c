"""Small integer graphs that cover every op. Every engine runs them (test_engines.py).

`CASES` maps a name to a function that builds the graph. `joined` puts many cases side by side in
one graph, so that an engine which compiles pays for one build.
"""

import zlib

import numpy as np

from vecq_hw import ir

CASES = {}


def case(name, *inputs):
    """Register `body(add, random, *tensors)`; each input is (shape, lo, hi)."""

    def register(body):
        def build(builder=None):
            b = builder or ir.Builder()
            random = np.random.default_rng(zlib.crc32(name.encode()))
            y = body(lambda op, *x: b.add(name, op, *x), random, *(b.input(*i) for i in inputs))
            outputs = y if isinstance(y, tuple) else (y,)
            return outputs if builder else b.finish(*outputs)

        CASES[name] = build

    return register


def joined(names):
    builder = ir.Builder()
    return builder.finish(*(y for name in names for y in CASES[name](builder)))


def input_codes(graph, count=6):
    """All lowest, all highest, extremes mixed, and then random samples."""
    random = np.random.default_rng(1)
    codes = [random.integers(x.lo, x.hi, (count, *x.shape), endpoint=True) for x in graph.inputs]
    for x, array in zip(graph.inputs, codes, strict=True):
        array[0], array[1], array[2] = x.lo, x.hi, random.choice([x.lo, x.hi], x.shape)
    return codes


def odd(random, bits, *shape):
    return ir.Weights(2 * random.integers(0, 1 << bits, shape) + 1 - (1 << bits))


def conv(random, x, out, bits=2, groups=1, **window):
    window = ir.Window(**window)
    return ir.Conv(odd(random, bits, out, *window.kernel, x.channels // groups), window, groups)


def rescale(random, x, lo=0, hi=15, shift=20):
    """Spreads typical sums over [lo, hi], with gains of both signs."""
    gain = (hi - lo) * 2.0**shift / (x.hi - x.lo) * random.uniform(2, 6, x.channels)
    gain *= random.choice([-1, 1, 1], x.channels)
    middle = ((lo + hi) << shift) // 2 + random.integers(0, 1 << shift, x.channels)
    return ir.Rescale(gain.astype(np.int64), middle, shift, lo, hi)


def ones(x):
    return np.ones(x.channels, np.int64)


SAME = {"kernel": (3, 3), "padding": (1, 1, 1, 1)}
CONVS = {
    "dense": (((1, 1, 37), 0, 255), 11, {}),
    "dense_w1a1": (((1, 1, 40), 0, 1), 6, {"bits": 1}),
    "dense_w16a16": (((1, 1, 9), -32768, 32767), 3, {"bits": 16}),
    "dense_wide_input": (((1, 1, 5), -(1 << 40), 1 << 40), 3, {"bits": 3}),
    "conv_w1": (((5, 6, 4), -8, 7), 4, {"bits": 1, **SAME}),
    "conv_w2": (((6, 5, 8), 0, 255), 6, SAME),
    "conv_w3_prime": (((5, 5, 7), -128, 127), 5, {"bits": 3, "pad_value": -3, **SAME}),
    "conv_w8": (((4, 4, 8), 0, 255), 4, {"bits": 8, "kernel": (2, 2)}),
    "conv_uneven": (
        ((9, 8, 3), 0, 15), 4,
        {"bits": 4, "kernel": (2, 3), "stride": (3, 2), "padding": (0, 2, 1, 0), "pad_value": 5},
    ),
    "conv_1x1_stride2": (((6, 6, 4), 0, 15), 2, {"stride": (2, 2)}),
    "conv_dilated": (((9, 10, 2), 0, 3), 3, {"dilation": (2, 4), **SAME}),
    "conv_1d": (((1, 12, 3), -2, 1), 4, {"kernel": (1, 5), "padding": (0, 2, 0, 2)}),
    "conv_groups2": (((4, 4, 6), 0, 15), 4, {"groups": 2, **SAME}),
    "conv_groups4": (((3, 4, 8), -8, 7), 12, {"groups": 4, "kernel": (2, 2)}),
    "depthwise": (((6, 6, 5), 0, 255), 5, {"groups": 5, "stride": (2, 2), **SAME}),
    "depthwise_times2": (((4, 4, 4), -8, 7), 8, {"groups": 4, "bits": 4, **SAME}),
}  # fmt: skip
for _name, (_x, _out, _options) in CONVS.items():
    case(_name, _x)(lambda add, r, x, n=_out, o=_options: add(conv(r, x, n, **o), x))

for _name, _lo, _hi in (("int8", -128, 127), ("ternary", -1, 1), ("offset", -3, 12)):
    case(f"dense_{_name}", ((1, 1, 24), 0, 255))(
        lambda add, r, x, lo=_lo, hi=_hi: add(
            ir.Conv(ir.Weights(r.integers(lo, hi, (5, 1, 1, 24), endpoint=True))), x
        )
    )

for _name, _weight, _top in (("2_24", 255, 255), ("2_31", 255, 65535)):
    case(f"sum_above_{_name}", ((1, 1, 4096), 0, _top))(
        lambda add, r, x, w=_weight: add(
            ir.Conv(ir.Weights(np.repeat([w, -w], 4096).reshape(2, 1, 1, -1))), x
        )
    )

POOLS = {
    "max_2x2": (((6, 7, 4), 0, 255), "max", {"kernel": (2, 2), "stride": (2, 2)}),
    "max_padded": (((7, 7, 3), -100, -1), "max", {"stride": (2, 2), "pad_value": -100, **SAME}),
    "max_1x1_stride2": (((5, 5, 2), -8, 7), "max", {"stride": (2, 2)}),
    "max_global": (((3, 5, 4), -8, 7), "max", {"kernel": (3, 5)}),
    "sum_padded": (((5, 5, 3), -8, 7), "sum", {"pad_value": 2, **SAME}),
    "sum_global": (((8, 8, 5), 0, 255), "sum", {"kernel": (8, 8)}),
}
for _name, (_x, _kind, _options) in POOLS.items():
    case(_name, _x)(lambda add, r, x, k=_kind, o=_options: add(ir.Pool(k, ir.Window(**o)), x))

PICKS = {
    "nearest": (np.arange(12) // 3, np.arange(8) // 2),
    "pad_and_crop": ([-1, 1, 2, -1, -1], [0, -1, 1, -1, 2]),
    "reflect": ([2, 1, 0, 1, 2, 3, 2], [1, 0, 1, 2, 3, 2, 1]),
}
for _name, _picks in PICKS.items():
    case(f"resample_{_name}", ((4, 4, 3), -8, 7))(
        lambda add, r, x, p=_picks: add(ir.Resample(*map(ir.Taps.picking, p), fill=9), x)
    )


@case("resample_bilinear", ((3, 3, 2), -128, 127))
def _(add, random, x):
    index = np.array([[0, 0], [0, 1], [0, 1], [1, 2], [1, 2], [2, 2]])
    taps = ir.Taps(index, np.array([[4, 0], [3, 1], [1, 3], [3, 1], [1, 3], [4, 0]]))
    return add(ir.Resample(taps, taps), x)


@case("threshold", ((4, 4, 5), -20, 20))
def _(add, random, x):
    steps = np.sort(random.integers(-20, 21, (5, 6)))
    steps[0], steps[1] = -20, 21
    return add(ir.Threshold(steps, np.array([1, 1, -1, 1, -1]), -3), x)


@case("threshold_shared", ((3, 3, 4), 0, 999))
def _(add, random, x):
    return add(ir.Threshold(np.sort(random.integers(0, 999, (1, 255))), np.array([1]), 0), x)


@case("threshold_wide", ((2, 2, 3), -(1 << 45), 1 << 45))
def _(add, random, x):
    return add(ir.Threshold(random.integers(x.lo, x.hi, (3, 1)), np.array([1, -1, 1]), 0), x)


@case("rescale", ((4, 4, 7), -3000, 3000))
def _(add, random, x):
    return add(rescale(random, x, -128, 127, 24), x)


@case("rescale_wide", ((3, 3, 4), -(1 << 22), 1 << 22))
def _(add, random, x):
    return add(rescale(random, x, 0, 65535, 42), x)


@case("rescale_unshifted", ((3, 3, 3), 0, 255))
def _(add, random, x):
    return add(ir.Rescale(np.array([-1, 0, 2]), np.array([0, 7, -255]), 0, -255, 255), x)


def piecewise(random, x, rows, starts, shifts, lo, hi, slope=None):
    """Each piece spreads the range of `x` over about [lo, hi], with a tie of up to half a level."""
    shape = rows, len(starts) + 1
    shift = random.integers(*shifts, shape, endpoint=True)
    level = np.ones(shape, object) << shift.astype(object)

    def share(low, high):
        return level * random.integers(low, high, shape).astype(object) // 1000 | 1

    multiplier = share(700, 1500) * (hi - lo) // (x.hi - x.lo) * random.choice([-1, 1, 1], shape)
    multiplier = multiplier if slope is None else random.choice(slope, shape).astype(object)
    addend = share(0, 999) + level * ((lo + hi) // 2) - multiplier * ((x.lo + x.hi) // 2)
    tie = np.minimum(share(0, 500), 1 << 61).astype(np.int64)
    inset = random.integers(0, (hi - lo) // 8, (2, rows))
    starts = np.add.outer(np.arange(rows), np.array(starts, np.int64))
    limits = lo + inset[0], hi - inset[1]
    return ir.Piecewise(starts, multiplier.astype(np.int64), addend, shift, tie, *limits)


@case("piecewise", ((4, 4, 5), -3000, 3000))
def _(add, random, x):
    return add(piecewise(random, x, 5, [-700, 900], (14, 20), -128, 127), x)


@case("piecewise_wide", ((4, 4, 3), -(1 << 44), 1 << 44))
def _(add, random, x):
    return add(piecewise(random, x, 3, [12345], (58, 68), -32768, 32767), x)


@case("piecewise_widest", ((4, 4, 3), 0, (1 << 61) - 1))
def _(add, random, x):
    return add(piecewise(random, x, 3, [], (100, 105), 0, 65535), x)


@case("piecewise_shift", ((4, 4, 4), 0, 1023))
def _(add, random, x):
    shared = piecewise(random, x, 1, [], (2, 2), 0, 255, slope=[1])
    return add(shared, x), add(piecewise(random, x, 4, [500], (0, 3), -99, 99, [-1, 0, 1]), x)


@case("piecewise_before_a_pool", ((4, 4, 3), 0, 255))
def _(add, random, x):
    pool, sums = (
        ir.Pool("max", ir.Window((2, 2), (2, 2))),
        [add(conv(random, x, 5), x) for _ in "ab"],
    )
    ops = (
        piecewise(random, y, 5, at, (12, 14), 0, 255) for y, at in zip(sums, ([], [0]), strict=True)
    )
    return tuple(add(pool, add(op, y)) for op, y in zip(ops, sums, strict=True))


@case("table", ((3, 3, 3), -8, 7))
def _(add, random, x):
    return add(ir.Table(random.integers(-300, 300, (3, 16))), x)


@case("table_shared", ((3, 3, 4), 3, 200))
def _(add, random, x):
    return add(ir.Table(random.integers(0, 256, (1, 198))), x)


@case("add", ((3, 4, 3), 0, 255), ((3, 4, 3), -128, 127))
def _(add, random, a, b):
    return add(ir.Add(np.array([1, -5, 1 << 30]), np.array([1, 3, 12345677])), a, b)


@case("mul", ((3, 4, 3), 0, 255), ((3, 4, 3), -128, 127))
def _(add, random, a, b):
    return add(ir.Mul(), a, b), add(ir.Mul(), b, b)


MATMULS = {
    "keys": (((1, 5, 12), -128, 127), ((1, 7, 12), -128, 127), 3, True),
    "values": (((1, 5, 21), 0, 255), ((1, 7, 12), -128, 127), 3, False),
    "image": (((2, 3, 6), -8, 7), ((3, 2, 70), 0, 15), 1, False),
    "dot": (((1, 1, 67), 0, 1), ((1, 1, 67), 3, 9), 1, True),
    "wide": (((1, 2, 4), -(1 << 30), 1 << 30), ((1, 2, 6), -(1 << 28), 5), 2, False),
}
for _name, (_a, _b, *_options) in MATMULS.items():
    case(f"matmul_{_name}", _a, _b)(lambda add, r, a, b, o=_options: add(ir.MatMul(*o), a, b))


@case("matmul_with_itself", ((2, 2, 6), -8, 7))
def _(add, random, x):
    scores = add(ir.MatMul(2, transposed=True), x, x)
    return add(ir.MatMul(2), add(rescale(random, scores), scores), x)


@case("concat", ((2, 3, 3), 0, 255), ((2, 3, 5), -8, 7))
def _(add, random, a, b):
    return add(ir.Concat(), a, b)


@case("shuffle", ((2, 3, 8), -8, 7))
def _(add, random, x):
    depth_to_space = np.arange(24).reshape(3, 2, 2, 2).transpose(1, 0, 2, 3).ravel()
    part = ir.Shuffle(8, np.array([5, 2, 2]), (2, 3, 3))
    return add(ir.Shuffle(24, depth_to_space, (4, 6, 2)), x), add(part, x)


@case("embedding", ((1, 6, 1), 0, 299))
def _(add, random, x):
    return add(ir.Embedding(odd(random, 3, 300, 5)), x)


def recurrence(random, last_only):
    body = ir.Builder("s")
    x, h, c = (body.input((1, 1, 4), lo, hi) for lo, hi in ((-8, 7), (-8, 7), (-32, 31)))
    z = body.add("recurrent", conv(random, h, 4), h)
    z = body.add("gates", ir.Add(ones(x), 3 * ones(x)), z, x)
    z = body.add("gates", rescale(random, z, -8, 7), z)
    gate = body.add("gate", ir.Table(random.integers(0, 16, (1, 16))), z)
    cell = body.add("cell", ir.Add(ones(x), 20 * ones(x)), body.add("keep", ir.Mul(), gate, c), z)
    cell = body.add("cell", rescale(random, cell, -32, 31), cell)
    hidden = body.add("hidden", ir.Table(random.integers(-8, 8, (4, 64))), cell)
    return ir.Scan(body.finish(hidden, cell), (np.arange(4), -np.arange(4)), last_only)


@case("scan", ((1, 7, 4), -8, 7))
def _(add, random, x):
    return add(recurrence(random, False), x), add(recurrence(random, True), x)


@case("cnn", ((8, 8, 1), 0, 255))
def _(add, random, x):
    x = add(conv(random, x, 6, **SAME), x)
    x = add(rescale(random, x), x)
    x = add(ir.Pool("max", ir.Window((2, 2), (2, 2))), x)
    x = add(ir.Reshape((1, 1, x.size)), x)
    x = add(conv(random, x, 12), x)
    x = add(rescale(random, x, 0, 3).as_threshold(x), x)
    return add(conv(random, x, 5), x)


@case("residual", ((8, 8, 4), 0, 15))
def _(add, random, x):
    y = x
    for _ in range(2):
        y = add(conv(random, y, 4, **SAME), y)
        y = add(rescale(random, y), y)
    y = add(ir.Add(3 * ones(x), 2 * ones(x)), y, x)
    y = add(ir.Pool("sum", ir.Window((8, 8))), y)
    return add(conv(random, y, 3), y)


@case("three_way_fork", ((5, 5, 3), 0, 15))
def _(add, random, x):
    pooled = add(ir.Pool("max", ir.Window(**SAME)), x)
    mixed = add(conv(random, x, 5), x)
    return add(ir.Concat(), add(ir.Concat(), pooled, mixed), x), mixed
