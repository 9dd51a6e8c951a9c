"""Where a node is not exact, the graph says so, and the bound that it gives holds."""

import re

import numpy as np
import onnx
import pytest

import vecq_hw
from tests import oracle
from tests.compiler.cases import CASES
from tests.compiler.exactness import verified
from vecq_hw.errors import UnsupportedError


def check_bound(model, inputs):
    """For a model that ends in a quantizer of one scale. Gives the number of wrong codes."""
    graph, last = vecq_hw.compile_qonnx(model), model.graph.node[-1]
    bound = sum(float(re.search(r"within (\S+) of a step", note)[1]) for note in graph.inexact)
    (scale,) = (
        onnx.numpy_helper.to_array(t) for t in model.graph.initializer if t.name == last.input[1]
    )
    opened = onnx.ModelProto.FromString(model.SerializeToString())
    opened.graph.output.add(name=last.input[0])
    right, steps = (y / scale for y in oracle.run(opened, inputs).values())
    error = np.rint(vecq_hw.simulate(graph, inputs) / np.float64(scale) - right)
    assert np.abs(error).max() <= bool(graph.inexact)
    distance = np.abs(2 * steps - np.rint(2 * steps))[error != 0] / 2
    assert (distance <= 1.05 * bound + 1e-15 * np.abs(steps).max()).all()
    return np.count_nonzero(error)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.bounded])
def test_note_names_the_node_and_a_small_bound(name):
    case = CASES[name]
    (note,) = case.graph.inexact
    assert re.search(rf"'{case.model.graph.node[-1].name}' is not exact.* within \d.\de-", note)
    check_bound(case.model, case.inputs)


def wide_quantizer(bits, branches=2):
    net = oracle.Net(samples=400)
    x = net.codes(6, bits=16, scale=1e-4)
    y = net.Sum(*(net.batch_norm(net.dense(x, 4, bits=16, scale=3e-5)) for _ in range(branches)))
    return net.model(net.quant(y, bits=bits, name="wide")), net.inputs


def test_a_quantizer_of_24_bits_is_exact():
    model, inputs = wide_quantizer(24, branches=1)
    assert vecq_hw.compile_qonnx(model).inexact == ()
    assert check_bound(model, inputs) == 0


def test_codes_that_are_wrong_lie_within_the_bound():
    assert check_bound(*wide_quantizer(20)) > 0


def test_bound_of_a_whole_code_is_refused():
    with pytest.raises(UnsupportedError, match=r"'wide'.*fewer bits"):
        vecq_hw.compile_qonnx(wide_quantizer(32)[0])


def test_output_that_would_be_far_off_is_refused():
    net = oracle.Net()
    wide = net.Add(net.Sigmoid(net.codes(2)), net.codes(2))
    both = net.Concat(wide, net.codes(2), axis=1)
    with pytest.raises(UnsupportedError, match=r"output .* could be off"):
        vecq_hw.compile_qonnx(net.model(net.ReduceSum(both, [1])))


@pytest.mark.parametrize("function", ["Floor", "Sign"])
def test_small_error_before_a_jump_is_not_small_after_it(function):
    net = oracle.Net()
    y = net.Add(net.Sigmoid(net.codes(3)), net.codes(3))
    with pytest.raises(UnsupportedError, match="wrong by more than one"):
        vecq_hw.compile_qonnx(net.model(net.quant(net.node(function, y), 0.1)))


def test_weights_round_under_the_exact_value_of_a_computed_scale():
    """One half is a tie in thirds, though not in float32's third."""
    net = oracle.Net()
    w = net.Quant([[0.5]], net.Div(1.0, 3.0), 0.0, 4.0, signed=1, narrow=0)
    model = net.model(net.MatMul(net.quant(net.input([[1]]), 1, 2), w))
    y = vecq_hw.simulate(vecq_hw.compile_qonnx(model), net.inputs)
    np.testing.assert_equal(y, np.float32(2 / 3))


def smooth(net, function):
    y = net.batch_norm(net.dense(net.codes(8), 3, bits=8))
    y = net.Mul(y, net.Sigmoid(y)) if function == "SiLU" else net.node(function, y)
    return net.Add(y, net.codes(3, scale=0.01))


def per_channel_curves(net):
    y = net.Tanh(net.batch_norm(net.dense(net.codes(8), 2, bits=8)))
    return net.dense(net.Mul(net.Sigmoid(net.Mul(y, [2.0, -3])), [1, 0.3]), 2)


def shifted(net, *shape):
    return net.qdq(net.input(net.random.normal(size=(net.samples, *shape))), 0.03, -21)


#: What has no integer form but by interpolation.
INTERPOLATED = {
    "SiLU into a sum": lambda net: smooth(net, "SiLU"),
    "Gelu into a sum": lambda net: smooth(net, "Gelu"),
    "a curve per channel into a layer": per_channel_curves,
    "Softmax": lambda net: net.Mul(net.Softmax(shifted(net, 5, 2), axis=1), 2.0),
    "Softmax of a layer": lambda net: net.Softmax(net.dense(net.codes(8), 4, bits=8, scale=0.001)),
    "LogSoftmax": lambda net: net.LogSoftmax(shifted(net, 2, 5)),
    "LayerNorm": lambda net: net.LayerNormalization(
        shifted(net, 2, 6), *net.random.normal(size=(2, 6))
    ),
    "LayerNorm with the epsilon of BERT": lambda net: net.LayerNormalization(
        net.Mul(shifted(net, 2, 4), [[0.0], [1]]), np.ones(4), epsilon=1e-12
    ),
    "RMSNorm": lambda net: net.RMSNormalization(shifted(net, 2, 3), np.ones((2, 3)), axis=1),
    "GroupNorm": lambda net: net.GroupNormalization(
        shifted(net, 4, 3), *net.random.normal(size=(2, 4)), num_groups=2
    ),
    "LayerNorm of a layer": lambda net: net.LayerNormalization(
        net.dense(net.codes(8), 6), np.ones(6), epsilon=1e-3
    ),
    "InstanceNorm": lambda net: net.InstanceNormalization(
        shifted(net, 2, 3, 2), [1.0, -2], [0, 0.5]
    ),
}


@pytest.mark.parametrize("name", INTERPOLATED)
def test_an_interpolated_function_keeps_to_its_bound(name):
    net = oracle.Net(opset=23, samples=60)
    y = INTERPOLATED[name](net)
    model = net.model(net.quant(y, max(y.peak, 1) / 100))
    check_bound(model, net.inputs)
    (note,) = verified(model, net.inputs).inexact
    assert float(re.search(r"within (\S+) of a step", note)[1]) < 0.05
