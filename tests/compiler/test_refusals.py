"""What cannot be compiled or run is refused, with the node, the cause and the fix."""

from importlib.resources import files

import numpy as np
import onnx
import pytest

import vecq_hw
from tests.compiler.cases import CASES
from tests.oracle import Net
from vecq_hw.errors import UnsupportedError, VecQError

BAD = {"name": "culprit"}


def quantizer(net, x, scale=0.1, zero=0.0, bits=8.0, mode="ROUND"):
    return net.Quant(x, scale, zero, bits, signed=1, narrow=0, rounding_mode=mode, like=x, **BAD)


def with_nan(net, x):
    return net.Conv(x, quantizer(net, net.constant(np.full((2, 2, 1, 1), np.nan))), like=x)


def batch_norm(net, x, gain=1.0, variance=1.0, **options):
    one = np.ones(2)
    return net.BatchNormalization(x, gain * one, one, one, variance * one, like=x, **options, **BAD)


#: Each makes one faulty node after a quantized input (1, 2, 4, 4); then what the message must say.
NODES = {
    "unknown operator": (lambda n, x: n.LRN(x, size=3, like=x, **BAD), "LRN"),
    "foreign domain": (lambda n, x: n.Relu(x, domain="com.example", **BAD), "com.example"),
    "float weights": (lambda n, x: n.Conv(x, n.random.normal(size=(2, 2, 3, 3)), **BAD), "weights"),
    "NaN weights": (with_nan, "NaN"),
    "NaN bias": (lambda n, x: n.Add(x, np.nan, like=x, **BAD), "NaN"),
    "infinite gain": (lambda n, x: batch_norm(n, x, gain=np.inf), "infinit"),
    "negative variance": (lambda n, x: batch_norm(n, x, variance=-1.0), "variance"),
    "training mode": (lambda n, x: batch_norm(n, x, training_mode=1), "training"),
    "zero scale": (lambda n, x: quantizer(n, x, scale=0.0), "scale"),
    "scale from the data": (
        lambda n, x: quantizer(n, x, scale=n.GlobalMaxPool(x)),
        "from the data",
    ),
    "no bits": (lambda n, x: quantizer(n, x, bits=0.0), "bit"),
    "fractional bits": (lambda n, x: quantizer(n, x, bits=3.5), "bit"),
    "too many bits": (lambda n, x: quantizer(n, x, bits=1000.0), "bit"),
    "unknown rounding": (lambda n, x: quantizer(n, x, mode="STOCHASTIC"), "STOCHASTIC"),
    "division by zero": (lambda n, x: n.Div(x, 0.0, like=x, **BAD), "zero"),
    "cubic resize": (
        lambda n, x: n.Resize(x, None, [1.0, 1, 2, 2], mode="cubic", like=x, **BAD),
        "cubic",
    ),
    "weights that do not fit": (
        lambda n, x: n.Conv(x, n.weights(2, 3, 1, 1), like=x, **BAD),
        "channels|shape",
    ),
}


@pytest.mark.parametrize("name", NODES)
def test_faulty_node_is_named(name):
    build, cause = NODES[name]
    net = Net(opset=15)
    model = net.model(net.quant(build(net, net.codes(2, 4, 4)), 0.1))
    with pytest.raises(UnsupportedError, match=f"Node 'culprit': .*({cause}).* Fix: "):
        vecq_hw.compile_qonnx(model)


def test_output_past_62_bits():
    net = Net()
    y, z = (net.dense(net.codes(4, bits=32), 2, bits=24) for _ in range(2))
    with pytest.raises(UnsupportedError, match=r"'culprit'.*62 bits"):
        vecq_hw.compile_qonnx(net.model(net.Mul(y, net.Relu(z), **BAD)))


MIXING = {
    "concat": lambda net, x: net.Concat(x, x, axis=0, **BAD),
    "mean": lambda net, x: net.ReduceMean(x, axes=[0], **BAD),
    "reversal": lambda net, x: net.Slice(x, [-1], [-9], [0], [-1], **BAD),
    "softmax": lambda net, x: net.Softmax(x, axis=0, **BAD),
    "merged": lambda net, x: net.Softmax(net.Reshape(x, [-1, 4]), axis=0, **BAD),
    "transposed": lambda net, x: net.ReduceMax(net.Transpose(x, perm=[1, 0, 2]), axes=[1], **BAD),
    "pooled": lambda net, x: net.MaxPool(net.Transpose(x), kernel_shape=[2], pads=[1, 0], **BAD),
    "product": lambda net, x: net.MatMul(net.Flatten(x), net.Transpose(net.Flatten(x)), **BAD),
    "crossed": lambda net, x: net.Add(x, net.Transpose(x, perm=[1, 0, 2]), **BAD),
}


@pytest.mark.parametrize("name", MIXING)
def test_node_that_mixes_samples(name):
    net = Net(batch=2)
    model = net.model(MIXING[name](net, net.codes(2, 4)))
    with pytest.raises(UnsupportedError, match="'culprit': it mixes the samples"):
        vecq_hw.compile_qonnx(model)


def test_float_model():
    path = files("qonnx.data") / "onnx" / "mnist-conv" / "model.onnx"
    with pytest.raises(VecQError, match=r"float model.*quantize"):
        vecq_hw.compile_qonnx(path)


@pytest.mark.parametrize("input_format", [None, "uint8"])
def test_weights_only_model(input_format):
    net = Net()
    x = net.input(np.ones((1, 6)))
    for _ in range(3):
        x = net.Tanh(net.dense(x, 6))
    with pytest.raises(VecQError, match=r"activation|quantizer"):
        vecq_hw.compile_qonnx(net.model(x), input_format=input_format)


def test_unquantized_input_names_the_option():
    with pytest.raises(VecQError, match=r"'x0'.*input.format"):
        vecq_hw.compile_qonnx(CASES["format_uint8"].model)


@pytest.mark.parametrize(
    "text", ["", "float32", "int0", "int8*0", "int8*nan", "fixed<16>", "int999"]
)
def test_bad_input_format(text):
    with pytest.raises(VecQError, match="format"):
        vecq_hw.compile_qonnx(CASES["format_uint8"].model, input_format=text)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"a,b\n1,2\n"]
)
def test_file_that_is_not_onnx(tmp_path, damage):
    path = tmp_path / "my model.onnx"
    path.write_bytes(damage(CASES["gemm"].model.SerializeToString()))
    with pytest.raises(VecQError, match=r"my model\.onnx.*not.* ONNX"):
        vecq_hw.compile_qonnx(path)


def test_name_that_is_not_text():
    data = CASES["gemm"].model.SerializeToString().replace(b"Quant_0", b"Quant_\xff")
    with pytest.raises(VecQError, match="damaged"):
        vecq_hw.compile_qonnx(onnx.ModelProto.FromString(data))


@pytest.mark.parametrize("name", ["missing.onnx", "."])
def test_path_that_is_no_file(tmp_path, name):
    with pytest.raises(VecQError, match=tmp_path.name):
        vecq_hw.compile_qonnx(tmp_path / name)


def save_with_external_data(path):
    model = onnx.ModelProto.FromString(CASES["gemm"].model.SerializeToString())
    onnx.save(model, path, save_as_external_data=True, location="weights.bin", size_threshold=0)
    return model


def test_external_data_beside_the_model_is_read(tmp_path):
    path = tmp_path / "modèle à moi.onnx"
    save_with_external_data(path)
    case = CASES["gemm"]
    outputs = (vecq_hw.simulate(g, case.inputs) for g in (vecq_hw.compile_qonnx(path), case.graph))
    np.testing.assert_equal(*outputs)


@pytest.mark.parametrize("place", ["parent", "absolute", "link", "missing"])
def test_external_data_elsewhere(tmp_path, place):
    path = tmp_path / "inner" / "model.onnx"
    path.parent.mkdir()
    model = save_with_external_data(path)
    outside = (path.parent / "weights.bin").rename(tmp_path / "weights.bin")
    (path.parent / "link.bin").symlink_to(outside)
    location = {"parent": "../weights.bin", "absolute": str(outside), "link": "link.bin"}
    for tensor in model.graph.initializer:
        tensor.external_data[0].value = location.get(place, "weights.bin")
    path.write_bytes(model.SerializeToString())
    with pytest.raises(VecQError, match=r"(weights|link)\.bin"):
        vecq_hw.compile_qonnx(path)


def declared_as(*sizes):
    net = Net()
    model = net.model(net.conv(net.codes(2, 4, 4), 2))
    for dim, size in zip(model.graph.input[0].type.tensor_type.shape.dim[2:], sizes, strict=True):
        setattr(dim, "dim_param" if isinstance(size, str) else "dim_value", size)
    return model


def test_input_of_unknown_size():
    with pytest.raises(VecQError, match=r"'x0'.*(size|shape)"):
        vecq_hw.compile_qonnx(declared_as("height", "width"))


def test_input_past_the_size_limit():
    with pytest.raises(VecQError, match="limit"):
        vecq_hw.compile_qonnx(declared_as(10**6, 10**6))


@pytest.mark.parametrize(
    "grow",
    [
        lambda net, x: net.Resize(x, None, [1, 1, 1e5, 1e5], like=x),
        lambda net, x: net.Pad(x, [0, 0, 10**9, 10**9, 0, 0, 0, 0], like=x),
        lambda net, x: net.Conv(x, net.weights(2, 2, 1, 1), pads=[10**5] * 4, like=x),
        lambda net, x: net.Add(x, net.ConstantOfShape([10**6, 10**6, 1, 1, 1], like=x), like=x),
    ],
    ids=["resize", "pad", "conv", "constant"],
)
def test_tensor_past_the_size_limit(grow):
    net = Net()
    with pytest.raises(VecQError, match="limit"):
        vecq_hw.compile_qonnx(net.model(net.quant(grow(net, net.codes(2, 4, 4)))))


def test_sum_past_62_bits():
    net = Net()
    y = net.MatMul(net.codes(64, bits=32), net.weights(64, 2, bits=32), **BAD)
    with pytest.raises(UnsupportedError, match=r"'culprit'.*bits"):
        vecq_hw.compile_qonnx(net.model(y))


def test_tensor_that_nothing_writes():
    net = Net()
    model = net.model(net.quant(net.Relu(net.codes(3))))
    model.graph.node[1].input[0] = "nowhere"
    with pytest.raises(VecQError, match="nowhere"):
        vecq_hw.compile_qonnx(model)


def test_weights_with_an_arbitrary_zero_point():
    net = Net()
    y = net.MatMul(net.codes(3), net.Transpose(net.weights(2, 3, zero=0.3)), **BAD)
    with pytest.raises(UnsupportedError, match=r"'culprit': the zero point of its weights"):
        vecq_hw.compile_qonnx(net.model(y))
