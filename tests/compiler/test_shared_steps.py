"""A curve straight on a wide sum keeps one list of steps for all channels, and stays exact."""

import numpy as np
import pytest

import vecq_hw
from tests import oracle
from tests.compiler.exactness import assert_exact
from vecq_hw import ir
from vecq_hw.backends.c import footprint
from vecq_hw.hardware import make_plan, pack_weights
from vecq_hw.sim import fast
from vecq_hw.verify import verify

pytestmark = pytest.mark.filterwarnings(
    "ignore::vecq_hw.errors.SaturationWarning", "ignore::vecq_hw.errors.FootprintWarning"
)

CHANNELS = 40
CURVES = {
    "sigmoid": lambda n, y: n.Sigmoid(y),
    "falling": lambda n, y: n.Neg(n.Tanh(y)),
    "silu": lambda n, y: n.Mul(y, n.Sigmoid(y)),
    "hardswish": lambda n, y: n.Mul(y, n.HardSigmoid(y, alpha=1 / 6)),
}


def network(curve, bits=8, input_bits=8, channels=CHANNELS, seed=0):
    """The gains have both signs, and one channel is dead."""
    net = oracle.Net(seed, samples=8)
    sums = net.dense(net.codes(24, bits=input_bits), channels, bits=input_bits)
    gain = np.append(3 * net.random.normal(size=channels - 1), 0)
    y = net.quant(CURVES[curve](net, net.batch_norm(sums, gain)), 2.0**-bits * 2.1, bits)
    return net.model(y), net.inputs


@pytest.mark.parametrize("curve", CURVES)
def test_8_bits_take_under_64_bytes_per_channel(curve):
    graph = assert_exact(*network(curve), engine="c" if curve == "silu" else "numpy")
    assert footprint(graph).constant_bytes < 64 * CHANNELS


@pytest.mark.parametrize(("bits", "input_bits"), [(12, 8), (10, 16)])
def test_wider_codes_and_sums_share_one_list(bits, input_bits):
    graph = assert_exact(*network("sigmoid", bits, input_bits, channels=8))
    assert [len(n.op.thresholds) for n in graph.nodes if isinstance(n.op, ir.Threshold)] == [1]


def test_channels_that_differ_after_the_curve_keep_their_own_steps():
    net = oracle.Net()
    y = net.batch_norm(net.Tanh(net.batch_norm(net.dense(net.codes(24), 6, bits=8))))
    graph = assert_exact(net.model(net.quant(y)), net.inputs)
    assert [len(n.op.thresholds) for n in graph.nodes if isinstance(n.op, ir.Threshold)] == [6]


@pytest.mark.parametrize("curve", ["falling", "silu"])
def test_verify_sees_each_shared_step(curve):
    model, x = network(curve, channels=6)
    graph = vecq_hw.compile_qonnx(model)
    (op,) = (n.op for n in graph.nodes if isinstance(n.op, ir.Threshold))
    for i in (3, op.thresholds.size // 2):
        # A threshold is the first point of some channel that reaches it.
        step = 1 if op.sign[0] > 0 else -1
        op.thresholds[0, i] += step
        assert not verify(graph, x)
        op.thresholds[0, i] -= step
    assert verify(graph, x)


@pytest.mark.parametrize("curve", ["sigmoid", "falling"])
def test_a_design_loads_a_retrained_curve(curve):
    first, second = (vecq_hw.compile_qonnx(network(curve, 6, seed=seed)[0]) for seed in (0, 1))
    plan = make_plan(first, load_weights=True)
    assert pack_weights(plan, second) != pack_weights(plan)
    codes = np.random.default_rng(0).integers(-128, 128, (5000, *first.inputs[0].shape))
    built, compiled = (fast.FastSimulator(graph)([codes]) for graph in (plan.built_graph, first))
    np.testing.assert_equal(built, compiled)
