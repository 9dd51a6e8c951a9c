"""Every case compiles exactly, and the numpy simulator gives the oracle's values."""

import numpy as np
import pytest

import vecq_hw
from tests.compiler.cases import CASES
from tests.compiler.cases.registry import assert_same
from tests.oracle import Net, run
from vecq_hw.verify import verify

#: Some cases saturate their input on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.SaturationWarning")


@pytest.mark.parametrize("name", CASES)
def test_exact(name):
    case = CASES[name]
    assert case.bounded or case.graph.inexact == ()
    assert_same(vecq_hw.simulate(case.graph, case.inputs), case.expected)


@pytest.mark.parametrize("name", CASES)
def test_verifies(name):
    result = verify(CASES[name].graph, CASES[name].inputs)
    assert result.passed, result.difference


def test_unread_operand_of_a_concat_does_not_run():
    assert len(CASES["concat_read_only_in_part"].graph.source.layers) == 2


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("narrow", [0, 1])
@pytest.mark.parametrize("bits", [2, 3, 4, 8])
def test_weights_on_a_grid_with_a_zero_take_their_own_bits(bits, narrow, per_channel):
    net = Net()
    scale = np.float32([0.1, 0.07, 0.013]) if per_channel else 0.1
    y = net.MatMul(net.codes(200), net.weights(200, 3, bits=bits, scale=scale, narrow=narrow))
    assert vecq_hw.compile_qonnx(net.model(y)).weight_bits == 600 * bits


@pytest.mark.parametrize("kind", ["Gather", "Resize"])
def test_a_pool_of_silu_finds_its_quantizer_past_a_nearest_resize(kind):
    net = Net()
    y = net.batch_norm(net.conv(net.codes(2, 6, 6), 3))
    y = net.MaxPool(net.Mul(y, net.Sigmoid(y)), kernel_shape=[2, 2], strides=[2, 2])
    picked = kind == "Gather"
    y = net.Gather(y, [0, 0, 1], axis=2) if picked else net.Resize(y, None, [1.0, 1, 2, 2])
    model = net.model(net.quant(y, bits=5))
    graph = vecq_hw.compile_qonnx(model)
    assert graph.inexact == ()
    assert_same(vecq_hw.simulate(graph, net.inputs), run(model, net.inputs))
