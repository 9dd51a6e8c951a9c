"""Functions ahead of the first quantizer, and outputs that are joined from unlike parts.

Each model runs on every implementation of the edges: numpy, the host engine, a generated C
project and an HLS project's host.py.
"""

import ctypes
import functools
import runpy
import subprocess

import numpy as np
import pytest

import vecq_hw
from tests import oracle
from tests.c.graphs import WARNINGS
from tests.compiler.cases.registry import assert_same
from tests.support import need_tool
from vecq_hw import VecQError, ir
from vecq_hw._files import write_files
from vecq_hw.backends import c, hls
from vecq_hw.backends.c.structs import Symbol
from vecq_hw.compiler.algebra.functions import FUNCTIONS
from vecq_hw.sim import edges, plain

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.SaturationWarning")

FEATURES = 6
GAINS = np.float32([0.5, -2, 1.25, 3, -0.1, 1])
ANYWHERE = [
    "Sigmoid",
    "Tanh",
    "Erf",
    "Exp",
    "Softplus",
    "Atan",
    "Sin",
    "Cos",
    "Sign",
    "Floor",
    "Ceil",
    "Round",
    "Reciprocal",
    "Abs",
    "Relu",
    "Elu",
    "Celu",
    "Selu",
    "LeakyRelu",
    "HardSigmoid",
    "HardSwish",
    "Mish",
    "Gelu",
    "Softsign",
    "ThresholdedRelu",
]
AHEAD = {
    **{name: lambda n, x, name=name: n.node(name, x) for name in ANYWHERE},
    "log1p": lambda n, x: n.batch_norm(n.Log(n.Add(n.Abs(x), 1.0))),
    "signed_root": lambda n, x: n.Mul(n.Sign(x), n.Sqrt(n.Abs(x))),
    "square": lambda n, x: n.Mul(x, x),
    "cube": lambda n, x: n.Pow(x, 3.0),
    "power_per_feature": lambda n, x: n.Pow(n.Abs(x), np.abs(GAINS)),
    "power_of_a_constant": lambda n, x: n.Pow(2.0, x),
    "silu": lambda n, x: n.Mul(y := n.Mul(x, GAINS), n.Sigmoid(y)),
    "tanh_gelu": lambda n, x: n.Gelu(x, approximate="tanh"),
    "prelu": lambda n, x: n.PRelu(x, GAINS),
    "ratio": lambda n, x: n.Div(n.Sub(x, GAINS), n.Add(n.Mul(x, x), 1.0)),
    "constant_over_input": lambda n, x: n.Div(GAINS, n.Add(n.Exp(x), 0.5)),
    "extremes": lambda n, x: n.Min(n.Max(x, n.Sin(x), GAINS), n.Exp(x)),
    "where": lambda n, x: n.Where(n.Greater(x, GAINS), n.Tanh(x), n.Neg(x)),
    "moved": lambda n, x: n.Tanh(
        n.Mul(n.Transpose(n.Reshape(n.Exp(x), [1, 2, 3]), perm=[0, 2, 1]), GAINS[:2])
    ),
}


@functools.cache
def all_ahead():
    """One model with every function on an input of its own, to pay for one C build."""
    net = oracle.Net(opset=20)
    inputs = (net.input(net.random.normal(size=(40, FEATURES)) * 2, name) for name in AHEAD)
    model = net.model(*(net.quant(AHEAD[x.name](net, x), 0.031) for x in inputs))
    return net, model, vecq_hw.compile_qonnx(model)


def project_helpers(graph, folder):
    write_files(folder, c.render(graph))
    flags = f"-std=c99 -O2 {WARNINGS} -shared -fPIC model_edges.c -o edges.so -lm"
    subprocess.run([need_tool("gcc"), *flags.split()], cwd=folder, check=True)
    return ctypes.CDLL(folder / "edges.so")


def host_script(graph, folder):
    (folder / "host.py").write_text(hls.render(graph)["host.py"])
    return runpy.run_path(str(folder / "host.py"))


def test_functions_ahead_of_the_quantizer_give_the_oracles_codes():
    net, model, graph = all_ahead()
    assert all(isinstance(node.op, ir.Reshape) for node in graph.nodes)
    assert_same(vecq_hw.simulate(graph, net.inputs), oracle.run(model, net.inputs))


def test_every_function_has_a_step_in_numpy_and_in_c():
    x = np.float32([0.25, 1.5])
    for name, function in FUNCTIONS.items():
        edge = ir.InputEdge("x", (2,), steps=((name, None),), rounding="ROUND")
        found = edges.unrounded(edge, ir.Tensor("x", (1, 1, 2), 0, 1), x)
        np.testing.assert_array_equal(
            found.ravel(), np.float32(function.approximate(np.float64(x)))
        )
        assert Symbol(f"step_{name}") > Symbol("step_pow")


def test_input_edges_agree_on_every_bit(tmp_path):
    """Scaled so that a code is a float32's last place, for values around 1."""
    net = oracle.Net(opset=20)
    values = net.random.normal(size=(300, FEATURES)) * 2
    values[0], values[1] = [0.0, -0.0, 80, -80, 1e-30, 0.5], 0
    inputs = (net.input(np.resize(values, (301, FEATURES)) + 0.1, name) for name in AHEAD)
    model = net.model(*(net.quant(AHEAD[x.name](net, x), 2.0**-26, 31) for x in inputs))
    graph, x = vecq_hw.compile_qonnx(model), np.float32(values)
    helpers, host = project_helpers(graph, tmp_path), host_script(graph, tmp_path)
    packed = host["pack"]([x] * len(AHEAD))
    for i, (edge, tensor) in enumerate(zip(graph.input_edges, graph.inputs, strict=True)):
        wanted = edges.encode(edge, tensor, x).reshape(x.shape)
        found = np.empty_like(wanted)
        for sample, codes in zip(x, found, strict=True):
            assert getattr(helpers, f"model_encode_input{i}")(sample.ctypes, codes.ctypes) >= 0
        np.testing.assert_array_equal(found, wanted, edge.name)
        np.testing.assert_array_equal(packed[i][:, :FEATURES], wanted, edge.name)


@pytest.mark.slow
def test_the_host_engine_runs_the_functions_itself():
    need_tool("cc")
    net, _, graph = all_ahead()
    inputs = {name: np.sign(x) * abs(x).clip(0.5, 1) for name, x in net.inputs.items()}
    found = c.load(graph).from_floats(list(inputs.values()))
    for ours, wanted in zip(found, vecq_hw.simulate(graph, inputs).values(), strict=True):
        np.testing.assert_array_equal(ours, wanted)


@pytest.mark.parametrize("function", ["Log", "Sqrt"])
def test_a_value_outside_the_domain_is_an_error_everywhere(function, tmp_path):
    net = oracle.Net()
    y = net.node(function, net.Add(net.input(np.ones((2, FEATURES)), "counts"), 1.0))
    graph = vecq_hw.compile_qonnx(net.model(net.quant(net.Clip(y, -2.0, 2.0), 0.1)))
    x, message = np.ones((2, FEATURES), np.float32), f"'counts' holds -3, for which the {function}"
    x[1, 4] = -3
    helpers = project_helpers(graph, tmp_path)
    for engine in ("numpy", "c"):
        with pytest.raises(VecQError, match=message):
            vecq_hw.simulate(graph, x, engine)
    with pytest.raises(ValueError, match=message):
        host_script(graph, tmp_path)["pack"]([x])
    assert helpers.model_encode_input0(x[1].ctypes, np.empty(FEATURES, np.int8).ctypes) == -1


def test_values_that_are_not_chosen_may_lie_outside_the_domain():
    net = oracle.Net()
    x = net.input([[1.0, 4.0, 9.0, 1.0]])
    chosen = net.Where(net.Greater(x, 0.0), net.Sqrt(x), x)
    part = net.Sqrt(net.Slice(x, [0], [2], [1]))
    graph = vecq_hw.compile_qonnx(net.model(net.quant(chosen, 1), net.quant(part, 1)))
    found = vecq_hw.simulate(graph, [[4.0, 9.0, -5.0, 16.0]])
    assert [y.tolist() for y in found.values()] == [[[2, 3, -5, 4]], [[2, 3]]]


def test_features_joined_ahead_of_a_quantizer_with_a_scale_each():
    net = oracle.Net()
    x = net.input(net.random.uniform(0, 900, (20, 3)))
    joined = net.Concat(net.Log(net.Add(x, 1.0)), x, axis=1)
    model = net.model(net.dense(net.quant(joined, np.float32([0.1, 0.06, 0.07, 8, 9, 7])), 2))
    graph = vecq_hw.compile_qonnx(model)
    assert_same(vecq_hw.simulate(graph, net.inputs), oracle.run(model, net.inputs))


def test_an_input_with_a_format_stays_an_integer():
    net = oracle.Net()
    model = net.model(net.quant(net.Sqrt(net.input([[0, 200]])), 0.1, signed=0))
    graph = vecq_hw.compile_qonnx(model, input_format="uint8")
    assert (graph.input_edges[0].steps, graph.inputs[0].hi) == ((), 255)


def detector(net, axis, quantized, bits=8):
    x = net.codes(3, 4, 4, bits=bits, scale=3 / 2**bits)
    parts = []
    for function, gain in (("Sigmoid", 640.0), ("Sigmoid", 1.0), ("Exp", 0.01), ("Identity", 3.0)):
        y = net.conv(x, 4, (1, 1), scale=net.random.uniform(0.05, 0.1, (4, 1, 1, 1)))
        y = net.quant(y, bits=bits) if quantized == "before" else y
        y = net.Mul(net.node(function, y), gain)
        parts.append(net.quant(y, bits=bits) if quantized == "after" else y)
    return net.Concat(*parts, axis=axis)


def nested(net):
    levels = (net.Reshape(detector(net, 1, None), [1, 16, 16]) for _ in range(2))
    return net.Transpose(net.Concat(*levels, axis=2), perm=[0, 2, 1])


def softmax_parts(net):
    x = net.codes(5, 6)
    a, b, boxes = (net.dense(x, count) for count in (3, 2, 4))
    joined = net.Concat(net.Softmax(a), net.Exp(net.Div(boxes, 9.0)), net.Softmax(b), axis=2)
    return net.Transpose(joined, perm=[0, 2, 1])


def unit_lengths(net):
    """ReLU makes the lowest sample all zeros."""
    x = net.Relu(net.codes(5, 6))
    return net.Transpose(net.LpNormalization(net.dense(x, 3), axis=1), perm=[0, 2, 1])


def shuffled(net, quantized):
    return net.Flatten(net.Transpose(detector(net, 1, quantized), perm=[0, 2, 1, 3]))


JOINED = {
    **{
        f"axis_{axis}_{where}": functools.partial(detector, axis=axis, quantized=where)
        for axis in (1, 2, -1)
        for where in ("before", "after", None)
    },
    **{f"shuffled_{q}": functools.partial(shuffled, quantized=q) for q in ("before", "after")},
    "sixteen_bits": functools.partial(detector, axis=1, quantized="before", bits=16),
    "nested": nested,
    "softmax_parts": softmax_parts,
    "unit_lengths": unit_lengths,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOINED)
def test_each_part_of_a_joined_output_keeps_its_precision(name, tmp_path):
    net = oracle.Net(samples=3)
    model = net.model(JOINED[name](net))
    graph = vecq_hw.compile_qonnx(model)
    (wanted,) = oracle.run(model, net.inputs).values()
    found = vecq_hw.simulate(graph, net.inputs)
    assert graph.inexact == ()
    np.testing.assert_allclose(found, wanted, rtol=2.0**-23)
    if name not in ("axis_2_before", "nested", "softmax_parts", "unit_lengths"):
        return
    codes = map(edges.encode, graph.input_edges, graph.inputs, net.inputs.values())
    (y,), (codes,) = graph.outputs, plain.run(graph, list(codes))
    codes, in_c = codes[:1].astype(ir.dtype_for(y.lo, y.hi), order="C"), np.empty_like(found[:1])
    project_helpers(graph, tmp_path).model_decode_output0(codes.ctypes, in_c.ctypes)
    np.testing.assert_array_equal(in_c, found[:1])
    host = host_script(graph, tmp_path)
    slots = np.zeros(host["OUTPUTS"][0].slots, host["OUTPUTS"][0].dtype)
    slots[: y.size] = codes.ravel()
    np.testing.assert_array_equal(host["unpack"]([slots])[0], found[:1])
