"""Quantizers of any width after straight activations are exact, in a few bytes per channel."""

import itertools
import math
import random
import warnings
from fractions import Fraction

import numpy as np
import pytest

import vecq_hw
from tests import oracle
from tests.compiler.cases.registry import assert_same, channelwise
from tests.oracle.quantizers import QUANTIZERS
from vecq_hw import ir
from vecq_hw.backends.c import footprint
from vecq_hw.compiler.algebra import piecewise
from vecq_hw.compiler.algebra.lattice import hull_corners
from vecq_hw.compiler.algebra.lines import Line
from vecq_hw.errors import FootprintWarning
from vecq_hw.ir.edges import ROUNDING_MODES
from vecq_hw.ir.source import RoundingRule
from vecq_hw.sim import fast

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.SaturationWarning")


def test_the_corners_hold_the_extremes_in_every_direction():
    pick = random.Random(0).randrange
    for _ in range(400):
        q = pick(1, 1 << pick(1, 40))
        p, r, count = pick(1, 4 * q), pick(-9 * q, 9 * q), pick(1, 3000)
        heights = (p * np.arange(count) + r) // q
        corners = sorted(hull_corners(p, r, q, count))
        assert len(corners) < 50
        for _ in range(12):
            run = pick(1, count + 1)
            tilted = heights * run - np.arange(count) * (p * run // q + pick(2))
            assert np.ptp(tilted[corners]) == np.ptp(tilted)


def oracle_codes(lines, xs, bits, signed, mode):
    values = [next(a.gain * x + a.offset for a in lines if x <= a.last) for x in xs]
    one, zero, width = (np.float64(v) for v in (1, 0, bits))
    options = {"signed": signed, "narrow": 0, "rounding_mode": mode}
    return QUANTIZERS["Quant"](np.array(values, object), one, zero, width, **options).tolist()


def random_lines(pick, x, levels, denominator):
    """Up to three lines that each cross most levels, or are flat."""
    starts = sorted({x.lo, *(pick(x.lo, x.hi + 1) for _ in range(pick(3)))})
    for first, stop in itertools.pairwise([*starts, x.hi + 1]):
        gain = Fraction(pick(-3 * levels * denominator, 3 * levels * denominator), x.hi - x.lo)
        gain = Fraction(math.ceil(gain), denominator) * bool(pick(5))
        offset = Fraction(pick(-levels, levels), 4) - gain * ((first + stop) // 2)
        yield Line(first, stop - 1, gain, offset)


def fitted(channels, x, bits, signed, mode):
    """The op as a function in numpy's fast path, and the op."""
    lo = -signed << (bits - 1)
    op = piecewise.fit(channels, RoundingRule(mode, lo, lo + (1 << bits) - 1), x)
    builder = ir.Builder()
    graph = builder.finish(builder.add("fit", op, builder.input(x.shape, x.lo, x.hi)))
    return lambda xs: fast.FastSimulator(graph)([xs[:, None, None]])[0][:, 0, 0], op


@pytest.mark.parametrize("mode", ROUNDING_MODES)
def test_random_lines_with_many_ties_at_every_input(mode):
    pick = random.Random(mode).randrange
    for _ in range(40):
        bits, signed, lo = pick(2, 10), pick(2), pick(-200, 20)
        x = ir.Tensor("x", (1, 1, 2), lo, lo + pick(1, 250))
        channels = [list(random_lines(pick, x, 1 << bits, pick(1, 13))) for _ in range(2)]
        run, op = fitted(channels, x, bits, signed, mode)
        xs = np.arange(x.lo, x.hi + 1)
        wanted = [oracle_codes(lines, xs.tolist(), bits, signed, mode) for lines in channels]
        assert run(np.column_stack([xs, xs])).T.tolist() == wanted
        if op.direction(x) is not None:
            table = op.as_threshold(x).as_table(x).values
            assert table.tolist() == wanted


@pytest.mark.parametrize(
    ("input_bits", "bits", "denominator"),
    [(26, 16, 3**40), (40, 16, 3**50), (34, 13, 1 << 24), (50, 16, 3**60)],
)
def test_wide_sums_on_both_sides_of_every_step(input_bits, bits, denominator):
    """The steps are worked out here one by one, in integers. At 50 bits a line must be cut."""
    pick = random.Random(input_bits).randrange
    x = ir.Tensor("x", (1, 1, 1), -(1 << input_bits), 1 << input_bits)
    gain = pick(1 << 60, 1 << 61) * denominator >> 60 + input_bits - bits
    offset = pick(denominator << 8)
    line = Line(x.lo, x.hi, Fraction(gain, denominator), Fraction(offset, denominator))
    run, op = fitted([[line]], x, bits, 0, "ROUND")
    levels = range(1, 1 << bits)
    needs = ((2 * level - 1) * denominator - 2 * offset + level % 2 for level in levels)
    steps = np.array([-(-need // (2 * gain)) for need in needs])[:, None]
    assert run(steps).ravel().tolist() == list(levels)
    assert (run(steps - 1).ravel() + 1).tolist() == list(levels)
    assert op.constant_bytes < (64 if input_bits < 50 else 2048)


GAINS = channelwise(0.6, -1.3, 2.1, 0.9)
ACTIVATIONS = {
    "relu": lambda n, y: n.Relu(n.batch_norm(y)),
    "tiny_and_zero_gains": lambda n, y: n.batch_norm(y, [1e-8, 0, -1, 1e-4]),
    "leaky": lambda n, y: n.LeakyRelu(n.batch_norm(y), alpha=0.1),
    "prelu": lambda n, y: n.PRelu(n.batch_norm(y), GAINS / 4),
    "abs": lambda n, y: n.Abs(n.batch_norm(y)),
    "norm_after_relu": lambda n, y: n.batch_norm(n.Relu(y)),
    "clip_and_gain": lambda n, y: n.Mul(n.Clip(n.batch_norm(y), 0.0, 0.4), GAINS),
    "hard_sigmoid": lambda n, y: n.HardSigmoid(n.Mul(n.batch_norm(y), 4.0)),
    "thresholded": lambda n, y: n.ThresholdedRelu(n.batch_norm(y), alpha=0.2),
    "average": lambda n, y: n.AveragePool(n.quant(y, bits=16), kernel_shape=[2, 2]),
    "clip_then_pool": lambda n, y: n.GlobalAveragePool(n.Clip(n.quant(y, bits=14), -0.5, 0.5)),
    "residual": lambda n, y: n.Relu(n.Add(n.quant(y, bits=16), n.quant(n.batch_norm(y), bits=16))),
}


def assert_small_and_exact(net, y):
    model = net.model(y)
    graph = vecq_hw.compile_qonnx(model)
    assert graph.inexact == ()
    assert_same(vecq_hw.simulate(graph, net.inputs), oracle.run(model, net.inputs))
    channels = sum(n.output.channels for n in graph.nodes if isinstance(n.op, ir.Pointwise))
    assert footprint(graph).constant_bytes < 64 * channels
    return graph


@pytest.mark.parametrize(("weight_bits", "bits"), [(4, 4), (4, 6), (8, 8), (8, 11), (16, 16)])
@pytest.mark.parametrize("name", ACTIVATIONS)
def test_under_64_bytes_per_channel(name, weight_bits, bits):
    net = oracle.Net(bits)
    x = net.codes(3, 5, 5, bits=bits, scale=3 / 2**bits)
    scale = net.random.uniform(0.5, 1, (4, 1, 1, 1)) / 2**weight_bits
    y = net.conv(x, 4, bits=weight_bits, scale=scale)
    assert_small_and_exact(net, net.quant(ACTIVATIONS[name](net, y), bits=bits))


def test_many_channels_of_two_kinds():
    net = oracle.Net()
    sums = net.dense(net.codes(64, scale=0.01), 2, bits=12, scale=1e-4)
    assert_small_and_exact(net, net.quant(net.Concat(net.codes(64, scale=0.5), sums, axis=1), 0.05))


@pytest.mark.parametrize("mode", ROUNDING_MODES)
@pytest.mark.parametrize("bits", [6, 16])
def test_evenly_spaced_thresholds_become_a_shift(bits, mode):
    net = oracle.Net(samples=60)
    y = net.dense(net.codes(6, bits=bits, scale=2.0**-4), 5, bits=4, scale=2.0**-3)
    graph = assert_small_and_exact(
        net, net.quant(net.Add(y, GAINS[0, 0] // 0.25), 2.0**-3, bits, mode=mode)
    )
    op = graph.nodes[-1].op
    # Ties away from zero or towards it are also a single line that is slightly tilted.
    assert (op.multiplier == 1).all() or (mode.startswith("HALF") and isinstance(op, ir.Rescale))


@pytest.mark.parametrize(("function", "warns"), [("Tanh", True), ("Relu", False)])
def test_constants_that_dwarf_the_weights_are_warned_of(function, warns):
    net = oracle.Net()
    y = net.node(function, net.batch_norm(net.dense(net.codes(20), 6, bits=8)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FootprintWarning)
        vecq_hw.compile_qonnx(net.model(net.quant(y, bits=15, name="wide")))
    assert ["the weights 120. Node 'wide'" in str(w.message) for w in caught] == [True] * warns
