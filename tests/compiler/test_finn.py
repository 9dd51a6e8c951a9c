"""FINN's dialect, against the oracle and the qonnx executor."""

import numpy as np
import pytest
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_onnx
from qonnx.transformation.lower_convs_to_matmul import LowerConvsToMatMul

import vecq_hw
from tests.compiler.exactness import assert_exact, verified
from tests.oracle import Net
from tests.oracle.builder import GENERAL, Value
from vecq_hw import ir
from vecq_hw.verify import verify

pytestmark = pytest.mark.filterwarnings("ignore::Warning:qonnx")


def thresholded(net, x, rows, count=3, **attributes):
    """Unsorted, and at values that `x` takes."""
    table = net.random.choice(np.float32(x.data).ravel(), (rows, count))
    return net.MultiThreshold(x, table, out_dtype="INT8", **attributes)


def pixels(net, *shape):
    return net.input(net.random.integers(256, size=(5, *shape)))


def integers(net, *shape):
    return np.float32(net.random.integers(-3, 4, shape))


def codes(net, *shape):
    return net.MultiThreshold(pixels(net, *shape), [np.arange(16.0, 256, 16)], out_dtype="UINT4")


def executed(model, inputs):
    model = ModelWrapper(model, make_deepcopy=True)
    for node in model.get_nodes_by_op_type("Im2Col"):
        model.set_tensor_datatype(node.input[0], DataType["UINT4"])
    ((name, rows),), result = inputs.items(), model.graph.output[0].name
    return np.concatenate([execute_onnx(model, {name: x[None]})[result] for x in rows])


def shaped(*shape):
    return Value("", np.zeros((1, *shape)))


MODELS = {
    "a float input": lambda net: thresholded(net, net.Mul(pixels(net, 3, 4, 4), 0.013), 3, 255),
    "a float input, transposed": lambda net: thresholded(
        net, net.Transpose(pixels(net, 3, 2, 4), perm=[0, 2, 3, 1]), 3, data_layout="NHWC"
    ),
    "sums that meet their thresholds": lambda net: thresholded(
        net, net.MatMul(codes(net, 6), integers(net, 6, 4)), 4, 7, out_scale=2.0, out_bias=-7.0
    ),
    "one row for all channels": lambda net: thresholded(net, codes(net, 3, 2, 2), 1),
    "three axes": lambda net: thresholded(net, codes(net, 3, 3), 3),
    "three axes, channels first": lambda net: thresholded(
        net, codes(net, 3, 3), 3, data_layout="NCW"
    ),
    "gains of both signs and zero": lambda net: thresholded(
        net, net.Add(net.Mul(codes(net, 4, 3), [0.5, -0.25, 0]), [1.0, 2, 3]), 3, 20
    ),
    "after a ReLU": lambda net: thresholded(net, net.Relu(net.Sub(codes(net, 4), 7.5)), 4),
    "bipolar, then padded": lambda net: net.Conv(
        thresholded(net, codes(net, 2, 3, 3), 2, 1, out_scale=2.0, out_bias=-1.0),
        integers(net, 2, 2, 3, 3) / 4,
        pads=[1] * 4,
    ),
    "out of reach": lambda net: net.MultiThreshold(
        codes(net, 2), [[-np.inf, 4.5, 1e30], [-1e9, 9, np.inf]], out_dtype="UINT2"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_exact(name):
    net = Net()
    model = net.model(MODELS[name](net))
    graph = assert_exact(model, net.inputs)
    np.testing.assert_equal(vecq_hw.simulate(graph, net.inputs), executed(model, net.inputs))


@pytest.mark.slow
def test_thresholds_on_a_float_input_in_c():
    net = Net()
    y = MODELS["a float input"](net), MODELS["a float input, transposed"](net)
    graph = assert_exact(net.model(*y), net.inputs, "c")
    np.testing.assert_equal(*(vecq_hw.simulate(graph, net.inputs, e) for e in ("c", "numpy")))


@pytest.mark.parametrize("nudge", [-1, 1])
def test_verify_finds_one_threshold_that_is_off_by_one(nudge):
    net = Net()
    sums = net.MatMul(codes(net, 6), integers(net, 6, 2))
    y = net.MultiThreshold(sums, [[-20.0, 0, 30], [-9, 5, 20]], out_dtype="UINT2")
    graph = vecq_hw.compile_qonnx(net.model(y))
    graph.nodes[-1].op.thresholds[1, 2] += nudge
    assert not verify(graph, np.zeros((1, 6))).passed


def test_the_type_that_finn_notes_is_the_format_of_an_input():
    net = Net()
    y = thresholded(net, net.MatMul(pixels(net, 6), integers(net, 6, 4)), 4)
    model = ModelWrapper(net.model(y))
    model.set_tensor_datatype("x0", DataType["UINT8"])
    graph = assert_exact(model.model, net.inputs)
    assert [type(node.op) for node in graph.nodes] == [ir.Conv, ir.Threshold]
    assert (graph.inputs[0].lo, graph.inputs[0].hi, graph.weight_bits) == (0, 255, 3 * 24)


@pytest.mark.parametrize("groups", [1, 3])
def test_im2col_and_matmul_are_one_convolution_again(groups):
    net = Net()
    window = {"kernel_shape": [3, 2], "pads": [1, 0, 2, 1], "strides": [2, 1], "dilations": [1, 2]}
    y = net.Conv(codes(net, 3, 6, 5), integers(net, 3, 3 // groups, 3, 2), group=groups, **window)
    before = net.model(thresholded(net, y, 3))
    lowered = ModelWrapper(before, make_deepcopy=True).transform(LowerConvsToMatMul()).model
    assert "Im2Col" in [node.op_type for node in lowered.graph.node]
    graphs = verified(lowered, net.inputs), assert_exact(before, net.inputs)
    np.testing.assert_equal(*(vecq_hw.simulate(graph, net.inputs) for graph in graphs))
    assert graphs[0].macs == graphs[1].macs
    assert [type(node.op) for node in graphs[0].nodes] == [ir.Conv, ir.Threshold]


def im2col(net, x, **more):
    window = {"kernel_size": [2, 2], "stride": [1, 2], "pad_amount": [1, 0, 0, 0]}
    shape = "(1,4,4,2)"
    return net.Im2Col(x, domain=GENERAL, input_shape=shape, like=shaped(4, 2, 8), **window, **more)


def popcount(net, x):
    bits = net.MultiThreshold(x, [[7.0]], out_dtype="BINARY")
    weights = np.float32(net.random.integers(2, size=(8, 3)))
    return net.XnorPopcountMatMul(im2col(net, bits), weights, domain=GENERAL, like=shaped(4, 2, 3))


def average(net, x, layout, like):
    sizes = {"kernel": 2, "stride": 2, "ibits": 4, "obits": 3, "signed": 0}
    return net.QuantAvgPool2d(x, domain=GENERAL, data_layout=layout, like=like, **sizes)


AROUND = {
    "Im2Col alone": lambda net, x: im2col(net, x, pad_value=1),
    "Im2Col with a pad value": lambda net, x: net.MatMul(
        im2col(net, x, pad_value=1), integers(net, 8, 2)
    ),
    "XnorPopcountMatMul": popcount,
    "QuantAvgPool2d": lambda net, x: average(net, x, "NCHW", shaped(4, 2, 1)),
    "QuantAvgPool2d, channels last": lambda net, x: average(net, x, "NHWC", shaped(2, 2, 2)),
    "DebugMarker": lambda net, x: net.DebugMarker(x, domain=GENERAL, export_debug_name="d", like=x),
}


@pytest.mark.parametrize("name", AROUND)
def test_the_nodes_that_streamlining_leaves(name):
    net = Net()
    model = ModelWrapper(net.model(AROUND[name](net, codes(net, 4, 4, 2))))
    found = vecq_hw.simulate(verified(model.model, net.inputs), net.inputs)
    np.testing.assert_equal(found, executed(model.model, net.inputs))
