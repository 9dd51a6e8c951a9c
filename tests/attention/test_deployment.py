"""Norms and attention go the whole way: they compile exactly, verify, and stay near float."""

import numpy as np
import pytest
import torch

from tests.attention.networks import ATTENTION, NORMS, Net, attention, built
from tests.support import need_tool
from vecq_hw import calibrate, compile_qonnx, export_qonnx, ir, quantize, simulate
from vecq_hw.errors import UnsupportedError
from vecq_hw.verify import verify

QUICK = ("GroupNorm", "written", "text encoder")


def deployed(model, inputs, folder, batch=1, bits=8, fitted=False, **options):
    example = tuple(x[:batch] for x in inputs)
    data = [inputs] if fitted else None
    quantized = quantize(model, example, 8, bits, calibration=data, trial=False)
    if not fitted:
        calibrate(quantized, [inputs])
    export_qonnx(quantized, example, folder / "model.onnx", **{"dynamo": False} | options)
    return quantized, compile_qonnx(folder / "model.onnx")


def check(name, folder, engines=("numpy",), **options):
    model, inputs = built(name)
    quantized, graph = deployed(model, inputs, folder, **options)
    arrays = {port.name: x.numpy() for port, x in zip(ports(graph), inputs, strict=True)}
    few = {name: x[:4] for name, x in arrays.items()}
    for engine in engines:
        result = verify(graph, few, engine=engine, model=quantized)
        assert result.passed, result.difference
    assert not graph.inexact
    right = model(*inputs).detach().numpy()
    assert np.linalg.norm(simulate(graph, arrays) - right) < 0.05 * np.linalg.norm(right)


def ports(graph):
    return graph.source.model.graph.input


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in NORMS | ATTENTION
    ],
)
def test_it_deploys(name, tmp_path):
    check(name, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("class token, pre-norm", {"batch": 3, "fitted": True}),
        ("causal, post-norm", {"batch": 2, "bits": 10}),
        ("GroupNorm", {"dynamo": True}),
    ],
)
def test_it_deploys_with_other_options(name, options, tmp_path):
    check(name, tmp_path, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
def test_attention_runs_in_generated_code(tmp_path):
    need_tool("g++")
    check("causal, post-norm", tmp_path, ("c", "hls"))


def test_a_long_causal_mask_is_stored_once_and_verilog_names_the_product(tmp_path):
    torch.manual_seed(0)
    model = Net(
        lambda m, x: m.a(x, x, m.a(x, x, x, attn_mask=m.mask)[0], attn_mask=m.mask)[0],
        a=attention(),
        mask=torch.ones(64, 64, dtype=torch.bool).triu(1),
    )
    x = torch.randn(2, 64, 8)
    graph = deployed(model.eval(), (x,), tmp_path)[1]
    ops = [node.op for node in graph.nodes]
    tables = sum(op.constant_bytes for op in ops if isinstance(op, ir.Pointwise))
    assert (
        tables + sum(op.index.size for op in ops if isinstance(op, ir.Shuffle))
        < 5 * 64 * 64 + 2**11
    )
    with pytest.raises(UnsupportedError, match=r"a_matmul.*MatMul"):
        simulate(graph, x, engine="verilog")


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_embedding_has_unit_length_to_the_last_bits(dynamo, tmp_path):
    torch.manual_seed(0)
    model = Net(lambda m, x: torch.nn.functional.normalize(m.fc(x)), fc=torch.nn.Linear(8, 4))
    x = torch.randn(16, 8)
    quantized, graph = deployed(model, (x,), tmp_path, dynamo=dynamo)
    assert verify(graph, x, model=quantized).passed
    np.testing.assert_allclose(np.linalg.norm(simulate(graph, x), axis=1), 1, 1e-6)
