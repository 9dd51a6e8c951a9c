"""What a faulty compiler might write. A fault is (model, a function that gives the wrong graph)."""

import functools
import zlib
from dataclasses import replace
from unittest import mock

import numpy as np

import vecq_hw
from tests.verify.faults.models import at, attribute, built, edited, operand
from vecq_hw import ir
from vecq_hw.compiler.lowering import quantizers

FAULTS = {}


def changed_op(model, kinds, number, change, seed):
    """The graph with one op changed by `change(node, random)`."""
    graph = built(model)[1]
    nodes = [node for node in graph.nodes if isinstance(node.op, kinds)]
    if kinds is ir.Pointwise:
        nodes = [node for node in nodes if node.output in {p.tensor for p in graph.source.probes}]
    old = nodes[number]
    new = replace(old, op=change(old, np.random.default_rng(seed)))
    return replace(graph, nodes=tuple(new if node is old else node for node in graph.nodes))


def in_ops(change, kinds, times=1, **counts):
    """Seed `change` in the first so many ops of these kinds in each model."""
    for model, count in counts.items():
        for number, time in np.ndindex(count, times):
            name = f"{change.__name__} {time} in op {number} of {model}"
            seed = zlib.crc32(name.encode())
            FAULTS[name] = model, functools.partial(changed_op, model, kinds, number, change, seed)


def one_weight(node, random):
    values = node.op.weights.values
    change = at(random.integers(values.size), lambda w: w - 1 if w > 0 else w + 1)
    return replace(node.op, weights=ir.Weights(change(values)))


def two_inputs_swapped(node, random):
    values = node.op.weights.values
    flat = values.reshape(len(values), -1)
    return replace(
        node.op, weights=ir.Weights(flat[:, [1, 0, *range(2, flat.shape[1])]].reshape(values.shape))
    )


def pad_value(node, random):
    return replace(node.op, window=replace(node.op.window, pad_value=node.op.window.pad_value + 1))


def _as_thresholds(node):
    (x,) = node.inputs
    if isinstance(node.op, ir.Table):
        levels = np.arange(node.output.lo + 1, node.output.hi + 1)
        steps = np.array([row.searchsorted(levels) for row in node.op.values]) + x.lo
        return ir.Threshold(steps, np.ones(len(steps), int), node.output.lo)
    return node.op if isinstance(node.op, ir.Threshold) else node.op.as_threshold(x)


def one_threshold(node, random):
    """One that lies inside the range, and keeps its place in the order."""
    op, (x,) = _as_thresholds(node), node.inputs
    inside = (op.thresholds * op.sign[:, None] > x.lo) & (op.thresholds * op.sign[:, None] < x.hi)
    room = np.diff(op.thresholds, append=op.thresholds[:, -1:] + 1) > 0
    change = at(random.choice(np.flatnonzero(inside & room)), lambda t: t + 1)
    return replace(op, thresholds=change(op.thresholds))


def bias_of_one_unit(node, random):
    op = _as_thresholds(node)
    row = np.ptp(op.thresholds, axis=1).argmax()
    return replace(op, thresholds=op.thresholds - (np.arange(len(op.sign)) == row)[:, None])


def top_code_lost(node, random):
    op = _as_thresholds(node)
    return replace(op, thresholds=np.column_stack([op.thresholds[:, :-1], op.sign**2 << 60]))


def table_entry(node, random):
    values = node.op.values
    change = at(random.integers(values.size), lambda v: v + 1 if v < values.max() else v - 1)
    return ir.Table(change(values))


def entry_far_off(node, random):
    values = node.op.values
    return ir.Table(at(random.integers(values.size), lambda v: v + np.ptp(values) // 99)(values))


def no_ties_to_even(node, random):
    return replace(node.op, tie=0 * node.op.tie)


def two_places_swapped(node, random):
    return replace(node.op, index=node.op.index[[1, 0, *range(2, len(node.op.index))]])


def factor_of_a_sum(node, random):
    return replace(node.op, left=at(random.integers(4), lambda k: k + 1)(node.op.left))


LAYERS = {"every_kernel": 4, "deep_stack": 4, "wide_sums": 2, "ties": 2, "tokens": 2}
STAIRCASES = {"every_kernel": 7, "deep_stack": 3, "wide_sums": 1, "ties": 2, "tokens": 1}
in_ops(one_weight, ir.Conv, 3, **LAYERS)
in_ops(one_weight, ir.Embedding, 4, tokens=1)
in_ops(two_inputs_swapped, ir.Conv, **LAYERS)
in_ops(pad_value, ir.Conv, every_kernel=2)
in_ops(one_threshold, ir.Pointwise, 2, **STAIRCASES)
in_ops(bias_of_one_unit, ir.Pointwise, **STAIRCASES)
in_ops(top_code_lost, ir.Pointwise, **STAIRCASES)
in_ops(table_entry, ir.Table, 4, every_kernel=1)
in_ops(entry_far_off, ir.Table, 8, last_table=1)
in_ops(no_ties_to_even, ir.Piecewise, ties=1)
in_ops(two_places_swapped, ir.Shuffle, ties=1)
in_ops(factor_of_a_sum, ir.Add, every_kernel=1)


def changed_output(model, change):
    graph = built(model)[1]
    first, *others = graph.output_edges
    return replace(graph, output_edges=(replace(first, **change(first)), *others))


OUTPUT_CHANGES = {
    "output scale": lambda edge: {"scale": edge.scale * (1 + 2.0**-19)},
    "output bias": lambda edge: {
        "bias": edge.bias + edge.scale * (np.arange(len(edge.scale)) == 0)
    },
}
for title, change in OUTPUT_CHANGES.items():
    for model in ("every_kernel", "deep_stack", "wide_sums", "tokens"):
        FAULTS[f"{title} of {model}"] = model, functools.partial(changed_output, model, change)


def misread(name, edit):
    """The graph of a compiler that takes the file to say something else."""
    model, right, _ = built(name)
    wrong = vecq_hw.compile_qonnx(edited(model, edit))
    return replace(wrong, source=replace(wrong.source, content=right.source.content))


def next_float(x):
    return np.nextafter(x, np.float32(np.inf))


MODES = "FLOOR", "CEIL", "UP", "DOWN", "HALF_UP", "HALF_DOWN"
MISREADINGS = {
    "ties": {
        **{
            f"{q} as {m}": attribute(q, rounding_mode=m)
            for q in ("q_input", "q_ties")
            for m in MODES
        },
        "input's limits": attribute("q_input", narrow=1),
        "input's scale": operand("q_input", [1], next_float),
        "scale's last bit": operand("q_ties", [1], next_float),
        "order of axes": attribute("turn", perm=[0, 2, 3, 1]),
        "side of the padding": operand("pad", [1], lambda pads: np.roll(pads, 4)),
        "value of the padding": operand("pad", [2], lambda _: 0),
        "positions of a resize": attribute("resize", coordinate_transformation_mode="asymmetric"),
        "mode of a resize": attribute("resize", mode="nearest"),
    },
    "every_kernel": {
        "padding on one side": attribute("first", pads=[2, 2, 0, 0]),
        "dilation": attribute("depthwise", dilations=[2, 2], pads=[2] * 4),
        "kernel's rows and columns": operand("first", [1, 0], lambda w: w.swapaxes(2, 3)),
        "weights' rounding": operand("first", [1, 0], lambda w: w + 0.01),
        "bias": operand("first", [2], at(1, lambda b: b + 0.004)),
        "epsilon": attribute("norm", epsilon=0.1),
        "mean": operand("norm", [3], at(2, lambda m: m + 0.004)),
        "sign of a gain": operand("norm", [1], np.abs),
        "pool's kernel": attribute("pool", kernel_shape=[1, 2]),
        "pool's size": attribute("pool", kernel_shape=[3, 3], pads=[0, 0, 1, 1]),
        "slope": attribute("leaky", alpha=0.2001),
        "counted padding": attribute("mean", count_include_pad=0),
        "side of the mean's padding": attribute("mean", pads=[1, 1, 0, 0]),
        "zero point": operand("q_mean", [2], lambda z: z + 1),
        "sign": attribute("q_curved", signed=0),
        **{f"narrow {q}": attribute(q, narrow=1) for q in ("q_first", "q_gate", "q_sum")},
        **{f"bits of {q}": operand(q, [3], lambda k: k + 1) for q in ("q_first", "q_wide")},
    },
    "deep_stack": {
        "alpha": attribute("layer0", alpha=1.01),
        "beta": attribute("layer0", beta=0.99),
        "transposed weights": attribute("layer2", transB=1),
        "one bit as two": operand("q1", [3], lambda k: k + 1),
    },
}
for model, edits in MISREADINGS.items():
    for title, edit in edits.items():
        FAULTS[f"misread {title}"] = model, functools.partial(misread, model, edit)


def patched(name, function, change):
    real, model = getattr(quantizers, function), built(name)[0]  # cached, so built unpatched
    with mock.patch.object(quantizers, function, lambda *given: change(real(*given))):
        return vecq_hw.compile_qonnx(model)


PATCHES = {
    "_mode": lambda _: "FLOOR",
    "_limits": lambda ends: (ends[0], max(ends[1] - 1, 1)),
    "weight_codes": lambda codes: at(0, lambda w: w - 1 if w > 0 else w + 1)(codes),
}
for function, change in PATCHES.items():
    for model in ("every_kernel", "deep_stack"):
        make = functools.partial(patched, model, function, change)
        FAULTS[f"wrong {function} for {model}"] = model, make
