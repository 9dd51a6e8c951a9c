"""The many ways to one refusal. test_advice.py has each refusal once, and follows its advice."""

from importlib.resources import files

import numpy as np
import onnx
import pytest

import vecq_hw
from tests.compiler.cases import CASES
from tests.oracle import Net
from vecq_hw.errors import UnsupportedError, VecQError

BAD = {"name": "culprit"}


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
