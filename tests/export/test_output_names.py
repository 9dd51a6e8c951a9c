"""Outputs keep the names that the model gives them, as far as the generated code."""

import collections

import pytest
import torch
from torch import nn

from tests.quant.networks import Net
from vecq_hw import calibrate, compile_qonnx, export_qonnx, generate, quantize, simulate

X = torch.randn(8, 4, generator=torch.Generator().manual_seed(0))
Heads = collections.namedtuple("Heads", ["scores", "boxes"])


def deployed(packed, folder):
    model = Net(lambda m, x: packed(m.a(x), m.b(x)), a=nn.Linear(4, 2), b=nn.Linear(4, 3))
    qmodel = quantize(model, X[:1], 8, trial=False)
    calibrate(qmodel, X)
    export_qonnx(qmodel, X[:1], folder / "model.onnx", dynamo=False)
    return compile_qonnx(folder / "model.onnx")


@pytest.mark.parametrize(
    ("packed", "widths"),
    [
        (lambda a, b: {"scores": a, "boxes": b}, {"scores": 2, "boxes": 3}),
        (Heads, {"scores": 2, "boxes": 3}),
        (lambda a, b: (a, b), {"output_1": 2, "output_2": 3}),
        (lambda a, b: {"p": [a, b], "aux": None}, {"p.0": 2, "p.1": 3}),
        (lambda a, b: {"output": a, "same": a, 3: b}, {"output": 2, "same": 2, "3": 3}),
        (lambda a, b: {"input": a, "b": b}, {"input_1": 2, "b": 3}),
    ],
)
def test_the_names_in_the_file(packed, widths, tmp_path):
    results = simulate(deployed(packed, tmp_path), X.numpy())
    assert [(name, y.shape[1]) for name, y in results.items()] == list(widths.items())


@pytest.mark.parametrize("target", ["c", "hls", "verilog"])
def test_the_names_in_generated_code(target, tmp_path):
    graph = deployed(lambda a, b: {"logits": a, "corners": b}, tmp_path)
    generate(graph, target, tmp_path / "out")
    sources = [x for x in (tmp_path / "out").rglob("*") if x.suffix in (".h", ".hpp", ".sv")]
    code = "".join(path.read_text() for path in sources).lower()
    assert "logits" in code and "corners" in code
