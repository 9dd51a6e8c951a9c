"""QuantizeLinear and DequantizeLinear in small models, against the oracle and ONNX Runtime."""

import os
from dataclasses import replace
from unittest import mock

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from typer.testing import CliRunner

import vecq_hw
from tests import oracle
from tests.compiler.cases.registry import assert_same
from tests.compiler.exactness import assert_exact, in_onnx_runtime, verified
from tests.oracle import Net
from tests.oracle.builder import Value
from tests.support import data_path, need_tool
from vecq_hw import ir
from vecq_hw.cli.main import app
from vecq_hw.compiler.lowering import quantizers
from vecq_hw.verify import verify

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.SaturationWarning")

INT4, UINT4 = map(helper.tensor_dtype_to_np_dtype, (TensorProto.INT4, TensorProto.UINT4))
TYPES = [(np.int8, -128, 256), (np.uint8, 0, 256), (np.int8, -128, 256), (UINT4, 0, 16)]


def floats(net, *shape):
    return net.input(net.random.normal(size=(6, *shape)))


def stored(net, shape, scale, zero=0, dtype=np.int8, span=(-128, 128), **options):
    codes = net.random.integers(*span, shape).astype(dtype)
    zero = np.broadcast_to(zero, np.shape(scale)).astype(dtype)
    return net.DequantizeLinear(codes, np.float32(scale), zero, **options)


def padded_convolution(net, zero, dtype):
    x, scales = net.qdq(floats(net, 2, 4, 4), 0.02, zero, dtype), np.float32([0.01, 0.003, 0.02])
    weights = stored(net, (3, 2, 3, 3), scales, [0, 5, -9], axis=0)
    bias = stored(net, 3, scales * np.float32(0.02), 0, np.int32, (-9000, 9000), axis=0)
    return net.qdq(net.Conv(x, weights, bias, pads=[1] * 4), None, zero, dtype)


def ties(net, zero, dtype, scale=0.25):
    """Every second value is one."""
    x = net.qdq(net.input(np.arange(-128, 128).reshape(1, 2, -1) / 8), 0.125)
    return net.qdq(x, scale, zero, dtype)


def average_of_four(net, zero):
    x = net.qdq(floats(net, 3, 4, 4), 0.02, zero)
    return net.qdq(
        net.AveragePool(x, kernel_shape=[2, 2], pads=[1, 1, 0, 0], count_include_pad=1), 0.02, zero
    )


def on_codes(net):
    """As tf2onnx and QOperator files have it: integers in and out, and moves between Q and DQ."""
    x = net.input(net.random.integers(-128, 128, (6, 4, 4, 2)), dtype=np.int8)
    x = net.DequantizeLinear(net.Transpose(x, perm=[0, 3, 1, 2]), 0.03, np.int8(-77))
    y = net.QuantizeLinear(
        net.Conv(x, stored(net, (2, 2, 3, 3), 0.01), pads=[1] * 4), 0.2, np.uint8(99)
    )
    y = net.Pad(net.MaxPool(y, kernel_shape=[2, 2]), [0, 0, 1, 0, 0, 0, 0, 0], np.uint8(99))
    y = net.DequantizeLinear(net.Flatten(net.Concat(y, y, axis=1)), 0.2, np.uint8(99))
    return net.QuantizeLinear(net.MatMul(y, stored(net, (48, 5), 0.01)), 1.3, np.int8(3))


def clipped(net):
    def four_bits(x, scale):
        codes = net.Clip(net.QuantizeLinear(x, scale, np.int8(1)), np.int8(-7), np.int8(7))
        return net.DequantizeLinear(codes, scale, np.int8(1))

    weights = four_bits(net.random.normal(size=(8, 5)), 0.3)
    return four_bits(net.MatMul(four_bits(floats(net, 8), 0.3), weights), 0.9)


def blocked(net, rows):
    scales = net.random.uniform(0.01, 0.2, (-(-rows // 8), 3))
    zeros = net.random.integers(16, size=scales.shape)
    weights = stored(net, (rows, 3), scales, zeros, UINT4, (0, 16), axis=0, block_size=8)
    return net.qdq(net.MatMul(net.qdq(floats(net, 2, rows), 0.02, 7), weights), None, -3)


def final_softmax(net, finish):
    probabilities = net.Softmax(net.qdq(floats(net, 2, 3), 0.02, 11), axis=1)
    return finish(net.QuantizeLinear(probabilities, 1 / 256, np.int8(-128)))


def embedding(net):
    tokens = net.input(net.random.integers(9, size=(6, 3)), dtype=np.int64)
    rows = net.Gather(net.random.integers(256, size=(9, 4)).astype(np.uint8), tokens)
    return net.qdq(net.Tanh(net.DequantizeLinear(rows, 0.01, np.uint8(131))))


MODELS = {
    "int8": lambda net: padded_convolution(net, -37, np.int8),
    "uint8": lambda net: padded_convolution(net, 140, np.uint8),
    "int16": lambda net: padded_convolution(net, 4321, np.int16),
    "uint16": lambda net: padded_convolution(net, 30001, np.uint16),
    "int4": lambda net: padded_convolution(net, -3, INT4),
    "uint4": lambda net: padded_convolution(net, 6, UINT4),
    "ties, even zero point": lambda net: ties(net, 4, np.int8),
    "ties, odd zero point": lambda net: ties(net, -3, np.int8),
    "ties, odd zero point, clipped": lambda net: ties(net, 5, INT4),
    "ties, a zero point per channel": lambda net: ties(net, [100, 251], np.uint8, [0.25, 0.5]),
    "ties at the input": lambda net: net.qdq(
        net.input([np.arange(-40, 40) / 4]), 0.5, 127, np.uint8
    ),
    "next to ties at the input": lambda net: net.qdq(
        net.input([[0.5000001, 2.5000002, 0]]), 1, 100
    ),
    "ties in an average": lambda net: average_of_four(net, -3),
    "the same quantizer twice": lambda net: net.qdq(net.qdq(floats(net, 5), 0.02, 9), 0.02, 9),
    "no zero point": lambda net: net.DequantizeLinear(
        net.QuantizeLinear(floats(net, 5), 0.01), 0.01
    ),
    "type by attribute": lambda net: net.QuantizeLinear(floats(net, 5), 0.01, output_dtype=3),
    "padded ahead of the quantizer": lambda net: net.qdq(
        net.Pad(floats(net, 5), [0, 2, 0, 1]), 0.02, 7
    ),
    "moves on codes": on_codes,
    "codes cast to int32": lambda net: net.Cast(net.QuantizeLinear(floats(net, 5), 0.01), to=6),
    "QCDQ": clipped,
    "blocks": lambda net: blocked(net, 16),
    "blocks, the last one short": lambda net: blocked(net, 19),
    "softmax to codes": lambda net: final_softmax(net, lambda y: y),
    "softmax, flattened": lambda net: final_softmax(
        net, lambda y: net.DequantizeLinear(net.Flatten(y), 1 / 256, np.int8(-128))
    ),
    "embedding": embedding,
}


def built(name):
    net = Net(opset=21)
    return net.model(MODELS[name](net)), net.inputs


@pytest.mark.parametrize("name", MODELS)
def test_exact(name):
    model, inputs = built(name)
    ours = vecq_hw.simulate(assert_exact(model, inputs), inputs)
    theirs = in_onnx_runtime(model, inputs)
    assert ours.dtype == theirs.dtype
    if name != "ties in an average":  # float32 misses those
        assert np.isclose(ours, theirs).mean() > 0.97


def test_ties_go_to_even_before_the_zero_point_is_added():
    net = Net(opset=21)
    x = net.qdq(net.input([[-1.5, -0.5, 0.5, 1.5, 2.5]]), 0.5)
    graph = vecq_hw.compile_qonnx(net.model(net.QuantizeLinear(x, 1.0, np.int8(1))))
    assert vecq_hw.simulate(graph, net.inputs).tolist() == [[-1, 1, 1, 3, 3]]


def test_padding_reads_as_the_zero_point_and_int8_stays_int8():
    graph = vecq_hw.compile_qonnx(built("int8")[0])
    convolution, requantizer = graph.nodes
    assert convolution.op.window.pad_value == -37
    assert isinstance(requantizer.op, ir.Rescale)
    assert [(x.lo, x.hi) for x in (*graph.inputs, *graph.outputs)] == [(-128, 127)] * 2


def test_a_clip_on_codes_narrows_the_quantizer():
    graph = vecq_hw.compile_qonnx(built("QCDQ")[0])
    assert [probe.tensor.bits for probe in graph.source.probes] == [4, 4]
    assert graph.weight_bits == 4 * 40


@pytest.mark.parametrize("engine", ["numpy", pytest.param("c", marks=pytest.mark.slow)])
def test_equal_logits_give_a_tie_after_the_softmax(engine):
    net = Net(opset=21)
    x = net.qdq(net.input(np.zeros((1, 2, 6))), 0.1, 3)
    y = net.QuantizeLinear(net.Softmax(net.Slice(x, [0], [2], [2])), 1.0, np.uint8(7))
    z = net.QuantizeLinear(net.Softmax(net.Pad(x, [0, 0, 0, 0, 0, 506])), 1 / 256, np.uint8(0))
    outputs = vecq_hw.simulate(verified(net.model(y, z), net.inputs, engine), net.inputs)
    assert (outputs[y.name] == 7).all() and (outputs[z.name] == 0).all()


@pytest.mark.parametrize("kind", ["ConvInteger", "MatMulInteger"])
def test_layers_that_give_plain_sums(kind):
    net = Net(opset=21)
    x = net.input(net.random.integers(256, size=(3, 2, 2, 2)), dtype=np.uint8)
    weights = net.random.integers(256, size=(2, 2, 2, 2) if kind == "ConvInteger" else (2, 2))
    window = {"pads": [1, 0, 0, 1]} if kind == "ConvInteger" else {}
    like = Value("", x.data.astype(np.int32))
    model = net.model(
        net.node(kind, x, np.uint8(weights), np.uint8(7), np.uint8(99), like=like, **window)
    )
    found = vecq_hw.simulate(verified(model, net.inputs), net.inputs)
    np.testing.assert_equal(found, in_onnx_runtime(model, net.inputs), strict=True)


def test_packed_int4_weights_in_external_data(tmp_path):
    model, inputs = built("blocks, the last one short")
    expected = vecq_hw.simulate(vecq_hw.compile_qonnx(model), inputs)
    onnx.save(model, tmp_path / "m.onnx", save_as_external_data=True, size_threshold=0)
    found = vecq_hw.simulate(vecq_hw.compile_qonnx(tmp_path / "m.onnx"), inputs)
    np.testing.assert_equal(found, expected)


def random_model(net):
    """Scales are often powers of two, or those of the layer before, so that ties abound."""
    random, scale = net.random, 2.0**-6

    def quantized(x):
        nonlocal scale
        dtype, lo, levels = TYPES[random.integers(len(TYPES))]
        fitting = x.peak / levels * random.uniform(1, 3)
        scale = random.choice([fitting, 2 ** np.round(np.log2(fitting)), scale], p=[0.4, 0.4, 0.2])
        shape = x.shape[1:2] if random.random() < 0.2 else ()
        zero = random.integers(lo, lo + levels, shape)
        return net.qdq(x, scale * 2.0 ** random.integers(2, size=shape), zero, dtype)

    steps = [
        lambda x: net.Conv(x, stored(net, (2, x.shape[1], 2, 2), 2.0**-6, 3), pads=[1, 0, 0, 1]),
        lambda x: net.AveragePool(x, kernel_shape=[2, 2], pads=[0, 1, 1, 0]),
        lambda x: net.MaxPool(net.Neg(x), kernel_shape=[2, 1], pads=[1, 0, 0, 0]),
        lambda x: net.Add(x, quantized(net.Transpose(x, perm=[0, 1, 3, 2]))),
        lambda x: net.Mul(x, quantized(net.Sigmoid(x))),
        lambda x: net.Concat(x, quantized(net.LeakyRelu(x, alpha=0.25)), axis=1),
        lambda x: net.Relu(net.Pad(x, [0, 0, 1, 0, 0, 0, -1, 0])),
    ]
    x = quantized(floats(net, 2, 3, 3))
    for i in random.integers(len(steps), size=4):
        x = quantized(steps[i](x))
    return net.model(x)


@pytest.mark.parametrize("seed", range(int(os.environ.get("VECQ_HW_EXAMPLES", 8))))
def test_random_models(seed):
    net = Net(seed, opset=21)
    model = random_model(net)
    graph = verified(model, net.inputs)
    assert_same(vecq_hw.simulate(graph, net.inputs), oracle.run(model, net.inputs))


def with_another_pad_value(graph):
    first, *rest = graph.nodes
    window = replace(first.op.window, pad_value=0)
    return replace(graph, nodes=(replace(first, op=replace(first.op, window=window)), *rest))


def with_ties_after_the_zero_point(graph):
    with mock.patch.object(quantizers, "is_whole", lambda _: True):
        return vecq_hw.compile_qonnx(onnx.load_from_string(graph.source.content))


def without_the_inputs_own_rounding(graph):
    (edge,) = graph.input_edges
    steps = tuple(step for step in edge.steps if step[0] != "Round")
    return replace(graph, input_edges=(replace(edge, steps=steps),))


def with_a_softmax_rounded_down(graph):
    (edge,) = graph.output_edges
    steps = tuple((name.replace("Round", "Floor"), x) for name, x in edge.final_steps)
    return replace(graph, output_edges=(replace(edge, final_steps=steps),))


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("int8", with_another_pad_value),
        ("ties in an average", with_ties_after_the_zero_point),
        ("ties, a zero point per channel", with_ties_after_the_zero_point),
        ("next to ties at the input", without_the_inputs_own_rounding),
        ("softmax to codes", with_a_softmax_rounded_down),
    ],
)
def test_verify_finds_a_seeded_fault_from_a_blank_sample(name, fault):
    model, inputs = built(name)
    assert not verify(fault(vecq_hw.compile_qonnx(model)), 0 * inputs["x0"][:1]).passed


def test_the_commands_take_an_int8_file(tmp_path):
    model, inputs = built("moves on codes")
    onnx.save(model, path := tmp_path / "int8.onnx")
    np.save(tmp_path / "x.npy", inputs["x0"])
    given = ["--input", tmp_path / "x.npy"]
    for command, *options in (
        ["inspect"],
        ["simulate", *given, "--output", tmp_path / "y.npy"],
        ["verify", *given],
        ["report", *given, "--out", tmp_path / "report.html"],
        ["generate", "--target", "c", "--out", tmp_path / "c"],
    ):
        done = CliRunner().invoke(app, [command, *map(str, [path, *options])])
        assert done.exit_code == 0, done.output
    found = np.load(tmp_path / "y.npy")
    assert found.dtype == np.int8
    np.testing.assert_equal(found, *oracle.run(model, inputs).values())


def mlperf_tiny(name):
    model = onnx.load(data_path(f"mlperf-tiny/{name}_int8.onnx"))
    shape = [dim.dim_value for dim in model.graph.input[0].type.tensor_type.shape.dim[1:]]
    return model, np.random.default_rng(0).normal(40, 30, (2, *shape)).clip(-128, 127).astype(
        np.int8
    )


@pytest.mark.parametrize("name", ["resnet8", "dscnn", "autoencoder"])
def test_mlperf_tiny(name):
    model, x = mlperf_tiny(name)
    graph = verified(model, x)
    assert graph.inexact == ()
    y = vecq_hw.simulate(graph, x)
    assert y.dtype == np.int8 and np.abs(y - in_onnx_runtime(model, x).astype(int)).max() <= 4


@pytest.mark.slow
def test_the_autoencoder_of_mlperf_tiny_against_the_oracle():
    assert_exact(*mlperf_tiny("autoencoder"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "tool"), [("c", "cc"), ("hls", "c++"), ("verilog", "verilator")]
)
@pytest.mark.usefixtures("unoptimized")
def test_zero_points_on_every_engine(engine, tool):
    need_tool(tool)
    net = Net(opset=21)
    outputs = on_codes(net), average_of_four(net, -3), final_softmax(net, lambda y: y)
    assert_exact(net.model(*outputs), net.inputs, engine)
