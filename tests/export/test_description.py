"""The data description travels in the file."""

import json

import onnx
import pytest
import torch
from torch import nn

from vecq_hw import VecQError, calibrate, compile_qonnx, export_qonnx, quantize
from vecq_hw.data.description import DataDescription

X = torch.linspace(-1, 1, 12).reshape(4, 3)


@pytest.fixture
def model():
    quantized = quantize(nn.Linear(3, 2), X[:1])
    calibrate(quantized, X)
    return quantized


def test_it_comes_back_from_the_compiled_file(model, tmp_path):
    given = DataDescription(features=["a", "é", '"c"'], classes=["fine", "worn"])
    export_qonnx(model, X, tmp_path / "m.onnx", description=given)
    entries = {entry.key: entry.value for entry in onnx.load(tmp_path / "m.onnx").metadata_props}
    assert json.loads(entries["vecq_hw.data"])["version"] == 1
    assert DataDescription.of(compile_qonnx(tmp_path / "m.onnx")) == given


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (DataDescription(features=["a", "b"]), "2 features, and the model takes 3"),
        (DataDescription(classes=["a", "b", "c"]), "3 classes, and the model gives 2"),
        ({"classes": ["a", "b"]}, "DataDescription, not dict"),
    ],
)
def test_one_that_does_not_fit_is_refused(model, given, message, tmp_path):
    with pytest.raises(VecQError, match=message):
        export_qonnx(model, X, tmp_path / "m.onnx", description=given)
    assert not list(tmp_path.iterdir())
