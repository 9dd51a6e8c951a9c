"""Graphs and foldings for the tests of the plan and of the back ends built on it."""

import json

import numpy as np

from tests.op_cases import SAME, conv, odd, ones, recurrence, rescale
from vecq_hw import ir
from vecq_hw.hardware import Plan, make_plan, read_plan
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
