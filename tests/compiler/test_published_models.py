"""Other people's models: the QONNX model zoo, an hls4ml example and qonnx's own ESPCN files."""

import gzip
from functools import cache
from importlib.resources import files

import numpy as np
import onnx
import pytest

import vecq_hw
from tests import oracle
from tests.compiler.cases.registry import assert_same
from tests.support import data_path
from vecq_hw.verify import verify

ESPCN = files("qonnx.data") / "onnx" / "bsd300x3-espcn"


@cache
def mnist(name, header):
    return np.frombuffer(
        gzip.decompress(data_path(f"mnist/{name}").read_bytes())[header:], np.uint8
    )


def check(model, x, input_format=None):
    graph = vecq_hw.compile_qonnx(model, input_format=input_format)
    assert graph.inexact == ()
    assert_same(vecq_hw.simulate(graph, x), oracle.run(model, np.float64(x) if input_format else x))
    assert verify(graph, x).passed
    return graph


def cropped(model, size, axes):
    """A fully convolutional model for smaller images, which the oracle can afford."""
    del model.graph.value_info[:]
    model.graph.output[0].type.tensor_type.ClearField("shape")
    for axis in axes:
        model.graph.input[0].type.tensor_type.shape.dim[axis].dim_value = size
    return model


@pytest.mark.parametrize(("name", "correct"), [("TFC_1W1A", 9296), ("TFC_2W2A", 9660)])
def test_tfc(name, correct):
    images = mnist("t10k-images-idx3-ubyte.gz", 16).reshape(-1, 1, 28, 28) / np.float32(255)
    graph = check(onnx.load(data_path(f"qonnx/{name}.onnx")), images[:4])
    predictions = vecq_hw.simulate(graph, images).argmax(axis=1)
    assert (predictions == mnist("t10k-labels-idx1-ubyte.gz", 8)).sum() == correct
    assert verify(graph, images[:500]).passed


def test_jet_tagging():
    x = np.round(np.random.default_rng(0).normal(size=(20, 16)) * 1024).astype(np.float32) / 1024
    check(onnx.load(data_path("qonnx/qkeras_jettagging.onnx")), x, "fixed<16,6>")


@pytest.mark.slow
def test_channels_last_unet():
    path = data_path("qonnx/tiny_unet_ch_last.onnx")
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (1, 256, 256, 3)).astype(np.float32)
    check(cropped(onnx.load(path), 16, (1, 2)), x[:, :16, :16])
    assert verify(vecq_hw.compile_qonnx(path), x).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "input_format"), [("nn_resize", None), ("subpixel", "uint8*0.00390625")]
)
def test_espcn(name, input_format):
    path = ESPCN / name / "quant_model.onnx"
    x = onnx.numpy_helper.to_array(onnx.load_tensor(ESPCN / "test_data" / "input_0.pb"))
    x = np.clip(np.round(x * 256), 0, 255) / 256
    check(cropped(onnx.load(path), 6, (2, 3)), x[..., 60:66, 60:66], input_format)
    assert verify(vecq_hw.compile_qonnx(path, input_format=input_format), x).passed
