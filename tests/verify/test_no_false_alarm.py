"""Sound models pass: 1,000 random graphs, and those on which float32 is no judge."""

import contextlib
import random

import numpy as np
import pytest

import vecq_hw
from tests.compiler.cases import CASES
from tests.compiler.random_models import ImageModel, LooseModel, TensorModel
from tests.oracle import Net
from tests.support import need_tool
from vecq_hw.errors import UnsupportedError
from vecq_hw.verify import verify

pytestmark = pytest.mark.filterwarnings(
    "ignore::vecq_hw.errors.SaturationWarning", "ignore::vecq_hw.errors.FootprintWarning"
)

KINDS = ImageModel, TensorModel, ImageModel, TensorModel, LooseModel
EACH = 25


def random_graph(seed):
    """The first model from this seed that is narrow enough to compile, and its inputs."""
    choose = random.Random(seed)

    class Seeded(KINDS[seed % len(KINDS)]):
        def number(self, lo, hi):
            return choose.randint(lo, hi)

    for _ in range(20):
        builder = Seeded(None)
        with contextlib.suppress(UnsupportedError):
            return vecq_hw.compile_qonnx(builder.model()), builder.net.inputs
    raise AssertionError(f"nothing compiles from seed {seed}")


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(EACH, 1000, EACH))]
)
def test_random_graphs(first):
    for seed in range(first, first + EACH):
        result = verify(*random_graph(seed))
        assert result.passed, f"seed {seed}: {result.difference}"


def verified(net, *outputs):
    result = verify(vecq_hw.compile_qonnx(net.model(*outputs)), net.inputs)
    assert result.passed, result.difference
    return result


def test_sixteen_bit_activations_after_wide_sums():
    net = Net(samples=200)
    x = net.codes(512, bits=16, scale=3e-5)
    hidden = net.quant(net.Relu(net.dense(x, 4, bits=16, scale=1e-5)), bits=16, signed=0)
    check = verified(net, net.dense(hidden, 2)).quantizers[1]
    assert check.on_boundary > 0 and check.wrong == 0
    assert check.steps == 4 * 65535


def test_dead_layer_whose_zeros_lie_on_a_boundary():
    net = Net(samples=50)
    y = net.Relu(net.conv(net.codes(2, 8, 8), 3, bias=np.full(3, -1e3)))
    y = net.quant(y, 0.1, 4, signed=0, mode="CEIL")
    verified(net, net.quant(net.conv(y, 2), 0.1, mode="FLOOR"))


def test_tail_of_a_sigmoid_that_float64_cannot_tell_from_one():
    net = Net()
    y = net.quant(net.Sigmoid(net.every_code(scale=2)), 1 / 8, 4, signed=0, mode="FLOOR")
    assert verified(net, y).quantizers[1].on_boundary > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "several_inputs_and_outputs",
        "input_read_by_two_quantizers",
        "format_uint8",
        "input_batch_norm",
    ],
)
def test_the_generated_c_with_its_float_helpers(name):
    need_tool("cc")
    result = verify(CASES[name].graph, CASES[name].inputs, engine="c")
    assert result.passed, result.difference


def test_made_up_inputs_keep_to_the_domain_of_every_reader():
    net = Net()
    x = net.input(net.random.uniform(1, 9, (4, 3)))
    verified(net, net.quant(net.Add(net.quant(x), net.quant(net.Log(x)))))
