"""Graphs and foldings for the tests of the plan and of the back ends built on it."""

import json
from dataclasses import replace
from functools import partial

import numpy as np

from tests.op_cases import SAME, conv, odd, ones, recurrence, rescale
from vecq_hw import ir
from vecq_hw.hardware import Part, Plan, make_plan, read_plan
from vecq_hw.hardware.lowering import Folding, has_two_forms
from vecq_hw.hardware.plan import choices


def folded(graph, pick):
    """The plan in which `pick()` gives every lane count, whether or not it divides anything."""
    foldings = {
        name: Folding(pick(), pick() if "simd" in keys else 1) for name, _, keys in choices(graph)
    }
    for node in graph.nodes:
        if has_two_forms(node) and node.output.hi - node.output.lo < 256 and pick() % 2:
            foldings[node.output.name] = Folding(pick(), thresholds=True)
        elif isinstance(node.op, ir.Conv):
            form = {"whole_window": pick() % 2 == 0, "per_dsp": (0, None, 0, 9, 2, 1)[pick() % 6]}
            foldings[node.output.name] = replace(foldings[node.output.name], **form)
    return Plan(graph, foldings)


def randomly_folded(graph, seed):
    random = np.random.default_rng(seed)
    return folded(graph, lambda: int(random.choice([1, 2, 3, 4, 5, 8])))


def edited(graph, folder, edit, plan=None):
    """A plan after a user's `edit` of its file."""
    data = json.loads((plan or make_plan(graph)).to_json())
    edit(data)
    (folder / "edited.json").write_text(json.dumps(data))
    return read_plan(folder / "edited.json", graph)


def dense(inputs, outputs, bits=2, top=255, name="dense"):
    builder = ir.Builder()
    x = builder.input((1, 1, inputs), 0, top)
    return builder.finish(builder.add(name, conv(np.random.default_rng(0), x, outputs, bits), x))


def stack(shape, top, layers, bits=2):
    """Layers (channels, kernel), each requantized to [0, top]; kernel 0 is dense, else pooled."""
    builder, random = ir.Builder(), np.random.default_rng(0)
    x = builder.input(shape, 0, top)
    for i, (channels, kernel) in enumerate(layers):
        if not kernel:
            x = builder.add("flatten", ir.Reshape((1, 1, x.size)), x)
        window = {"kernel": (kernel or 1,) * 2, "padding": (kernel // 2,) * 4}
        x = builder.add(f"layer{i}", conv(random, x, channels, bits, **window), x)
        if i < len(layers) - 1:
            x = builder.add(f"act{i}", rescale(random, x, 0, top), x)
        if kernel:
            x = builder.add(f"pool{i}", ir.Pool("max", ir.Window((2, 2), (2, 2))), x)
    return builder.finish(x)


def lenet5(bits=2):
    return stack((28, 28, 1), 255, [(32, 5), (64, 5), (512, 0), (10, 0)], bits)


def tfc():
    return stack((1, 1, 784), 3, [(64, 0), (64, 0), (64, 0), (10, 0)])


def odd_wiring(builder, random):
    """An unused input, an input that is an output, repeated and shared outputs, and reshapes."""
    builder.input((2, 2, 3), 0, 7)
    x = builder.input((3, 2, 4), -8, 7)
    y = builder.add("conv", conv(random, x, 6, **SAME), x)
    flat = builder.add("flatten", ir.Reshape((1, 1, y.size)), y)
    twice = builder.add("twice", ir.Add(ones(flat), ones(flat)), flat, flat)
    turned = builder.add("turn", ir.Reshape((4, 3, 3)), twice)
    return x, y, y, builder.add("scale", rescale(random, turned), turned)


def random_layer(builder, random):
    """A Conv, Pool, Resample or Shuffle of any geometry, on an input of its own."""

    def draw(lo, hi, count=2):
        return tuple(int(v) for v in random.integers(lo, hi, count, endpoint=True))

    (groups,), (depth, outputs) = draw(1, 3, 1), draw(1, 3)
    lo, hi = [(-8, 7), (0, 1), (-1, 0), (3, 300)][random.integers(4)]
    x = builder.input((*draw(1, 7), groups * depth), lo, hi)
    kind = random.choice(["conv", "conv", "max", "sum", "resample", "shuffle"])
    if kind == "resample":
        taps = []
        for size in x.shape[:2]:
            shape = (*draw(1, 6, 1), *draw(1, 2, 1))
            weight = random.integers(0, 3, shape)
            weight[random.integers(len(weight)), 0] = 1
            taps.append(ir.Taps(random.integers(0, size, shape), weight))
        return builder.add(kind, ir.Resample(*taps, fill=-3), x)
    if kind == "shuffle":
        block, run = x.shape[1] * x.channels, int(random.choice([1, depth]))
        picked = random.integers(0, block // run, 3)
        index = (picked[:, None] * run + np.arange(run)).ravel()
        return builder.add(kind, ir.Shuffle(block, index, (x.shape[0], 1, len(index))), x)
    while True:
        padding = draw(0, int(random.choice([0, 1, 4])), 4)
        window = ir.Window(draw(1, 3), draw(1, 3), draw(1, 2), padding, pad_value=lo or hi)
        if all(window.span[i] <= x.shape[i] + padding[i] + padding[i + 2] for i in (0, 1)):
            break
    if kind != "conv":
        return builder.add(kind, ir.Pool(str(kind), window), x)
    weights = odd(random, *draw(1, 3, 1), groups * outputs, *window.kernel, depth)
    return builder.add(kind, ir.Conv(weights, window, groups), x)


def random_layers(seed, count):
    builder, random = ir.Builder(), np.random.default_rng(seed)
    outputs = [random_layer(builder, random) for _ in range(count)]
    return builder.finish(*outputs, *odd_wiring(builder, random))


def skips():
    """A skip connection around each kind of stage that holds data back."""
    builder, random = ir.Builder(), np.random.default_rng(0)
    x = builder.input((6, 4, 4), -8, 7)
    doubled = ir.Resample(ir.Taps.picking(np.arange(6) // 2), ir.Taps.picking(np.arange(4) // 2))
    flipped = ir.Resample(ir.Taps.picking(np.arange(6)[::-1]), ir.Taps.picking(np.arange(4)))
    branches = [
        [conv(random, x, 4, kernel=(3, 3), dilation=(2, 1), padding=(2, 1, 2, 1))],
        [conv(random, x, 4, groups=4, **SAME)],
        [ir.Pool("max", ir.Window((2, 2), (2, 2))), doubled],
        [conv(random, x, 4, stride=(2, 2)), doubled],
        [flipped],
        [ir.Shuffle(32, np.arange(32)[::-1], x.shape)],
        [recurrence(random, False)],
    ]
    outputs = []
    for i, ops in enumerate(branches):
        y = x = builder.input(x.shape, x.lo, x.hi) if i else x
        for op in ops:
            y = builder.add("branch", op, y)
        outputs.append(builder.add("join", ir.Concat() if i % 2 else ir.Mul(), x, y))
    return builder.finish(*outputs)


def array_forms():
    """Arrays that share multipliers or take whole windows, and memories in several pieces.

    The part has too little block RAM, so that the memories are put in every kind of place.
    """
    builder, random, foldings, ends = ir.Builder(), np.random.default_rng(0), {}, []

    def layer(x, make, folding):
        foldings[f"in{len(ends)}"], foldings[f"out{len(ends)}"] = Folding(2), Folding(1)
        x = builder.input(*x)
        ends.append(builder.add("layer", make(x), x))
        foldings[ends[-1].name] = folding

    for bits, lo, hi, pe in SHARED_MULTIPLIERS:
        values = random.integers(0, 1 << bits, (pe + 1, 1, 1, 5))
        values[0], values[1] = 0, (1 << bits) - 1
        values = values - (1 << bits - 1) if pe % 2 else 2 * values + 1 - (1 << bits)
        op = ir.Conv(ir.Weights(values))
        layer(((1, 8, 5), lo, hi), lambda _, op=op: op, Folding(pe, 3, per_dsp=pe))
    for shape, channels, pe, simd, options in WHOLE_WINDOWS:
        folding = Folding(pe, simd, whole_window=True)
        layer((shape, -8, 7), partial(conv, random, out=channels, **options), folding)
    layer(((1, 1, 260), 0, 3), partial(conv, random, out=160, bits=5), Folding(2, 4))
    layer(((1, 2, 2100), 0, 3), partial(conv, random, out=3), Folding(1, 1))
    layer(((3, 300, 4), 0, 255), partial(conv, random, out=1, kernel=(3, 1)), Folding(1, 4))
    part = Part("Tiny", "tiny", luts=10**6, dsps=100, brams=9, urams=1, family="xcup")
    return Plan(builder.finish(*ends), foldings, part=part)


#: Bits a weight, the inputs' range, and PEs. An odd number of PEs has two's-complement weights.
SHARED_MULTIPLIERS = [
    (8, 0, 255, 2), (8, -128, 127, 3), (4, 0, 15, 4), (4, -8, 7, 6), (4, 0, 15, 5), (2, 0, 15, 6),
    (1, -8, 7, 8), (3, 0, 1, 3), (4, -8, 7, 2),
]  # fmt: skip
WHOLE_WINDOWS = [
    ((5, 6, 3), 4, 4, 27, {"pad_value": -3, **SAME}),
    ((6, 7, 5), 3, 2, 7, {"kernel": (2, 3), "stride": (3, 2), "padding": (1, 2, 0, 1)}),
    ((7, 8, 6), 4, 1, 12, {"kernel": (3, 2), "dilation": (2, 3), "groups": 2}),
    ((5, 5, 11), 11, 2, 1, {"groups": 11, "stride": (2, 2), **SAME}),
    ((1, 9, 2), 2, 2, 10, {"kernel": (1, 5), "padding": (0, 2, 0, 2)}),
    ((6, 2, 2), 2, 2, 3, {"kernel": (3, 1)}),
]


def unrolled_layers(seed=0):
    """Runs of dense layers and requantizers of every sign and rounding, and convolutions."""
    builder, random, ends = ir.Builder(), np.random.default_rng(seed), []

    def dense_of(x, out, lo, hi):
        values = random.integers(lo, hi, (out, 1, 1, x.channels), endpoint=True)
        values[0] *= x.channels > 5  # a channel that is a constant
        return builder.add("dense", ir.Conv(ir.Weights(values)), x)

    def shifted(x, shift, lo, hi):
        def each(values):
            return np.broadcast_to(values, x.channels)[:, None].astype(np.int64)

        factors, addends = each(random.choice([1, -1, 2], x.channels)), each(1 << shift >> 1)
        limits = each(lo)[:, 0], each(hi)[:, 0]
        line = factors, addends.astype(object), each(shift), each(1)
        return builder.add("shift", ir.Piecewise(factors[:, :0], *line, *limits), x)

    x = builder.input((1, 5, 7), -32, 31)
    x = shifted(dense_of(x, 6, -9, 9), 5, 0, 15)
    x = shifted(builder.add("odd", conv(random, x, 5), x), 2, -8, 7)
    ends.append(x)
    x = dense_of(dense_of(shifted(dense_of(x, 4, -1, 1), 0, -5, 9), 3, -70, 70), 2, 0, 3)
    ends.append(builder.add("scale", rescale(random, x, -3, 100, 12), x))
    for shape, lo, hi, out, options in (
        ((4, 5, 2), 0, 15, 3, SAME),
        ((5, 5, 4), 3, 9, 4, {"groups": 4, "kernel": (2, 3), "stride": (2, 1), "bits": 4}),
        ((3, 4, 4), -8, 7, 6, {"groups": 2, "stride": (2, 2), "bits": 1}),
        ((2, 2, 17), 0, 1, 4, {"kernel": (2, 2), "bits": 1}),
    ):
        x = builder.input(shape, lo, hi)
        ends.append(builder.add("conv", conv(random, x, out, **options), x))
    graph = builder.finish(*ends)
    foldings = {name: Folding(8, 8, unrolled=2) for name, _, _ in choices(graph)}
    return Plan(graph, foldings)
