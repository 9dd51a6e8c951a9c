"""`verify` passes what is right, and names the layer of what is altered."""

import copy
from dataclasses import replace

import brevitas.nn as qnn
import numpy as np
import pytest
import torch
from torch import nn

import vecq_hw
from tests.compiler.cases import CASES
from tests.support import data_path, need_tool
from vecq_hw import engines, ir, models
from vecq_hw.data import read_inputs, read_labels
from vecq_hw.errors import VecQError
from vecq_hw.verify import verify


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1)
        self.norm, self.hidden, self.last = nn.BatchNorm2d(4), nn.Linear(64, 12), nn.Linear(12, 5)

    def forward(self, x):
        x = self.norm(self.second(self.first(x).relu())).relu()
        return self.last(self.hidden(nn.functional.max_pool2d(x, 2).flatten(1)).relu())


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    torch.manual_seed(0)
    x, path = torch.rand(200, 1, 8, 8), tmp_path_factory.mktemp("verify") / "model.onnx"
    model = vecq_hw.quantize(Network(), x[:1], weight_bits=3, act_bits=6, trial=False)
    vecq_hw.calibrate(model, [x])
    vecq_hw.export_qonnx(model, x[:1], path)
    return model, vecq_hw.compile_qonnx(path), x.numpy()


def with_op(graph, old, op):
    return replace(graph, nodes=tuple(replace(n, op=op) if n is old else n for n in graph.nodes))


def layer(graph, name):
    """A layer's name in the file, its Conv node, and the node after that."""
    found = next(layer for layer in graph.source.layers if name in layer.name)
    node = next(node for node in graph.nodes if node.output == found.output)
    return found.name, node, next(iter(graph.readers(node.output)), None)


def busiest_channel(graph, node, x):
    return (
        vecq_hw.simulate(graph.up_to(node.output), x)
        .reshape(-1, node.output.channels)
        .std(0)
        .argmax()
    )


def test_the_unaltered_model_passes(made):
    model, graph, x = made
    with torch.no_grad():
        labels = model.eval()(torch.from_numpy(x)).argmax(1).numpy()
    labels[:50] = (labels[:50] + 1) % 5
    model.train()
    result = verify(graph, x, labels, model=model)
    assert result.passed and result.agreeing == 200
    assert result.accuracy == {"float": 0.75, "integer": 0.75, "torch": 0.75}
    assert [q.values for q in result.quantizers] == [200 * n for n in (64, 256, 256, 12)]
    assert model.training


@pytest.mark.parametrize("name", ["first", "second", "hidden", "last"])
def test_one_altered_weight(made, name):
    _, graph, x = made
    title, node, after = layer(graph, name)
    channel = busiest_channel(graph, after or node, x)
    weights = node.op.weights.values.copy()
    seen = vecq_hw.simulate(graph.up_to(node.inputs[0]), x).mean(axis=(0, 1, 2))
    weights[channel, 0, 0, seen.argmax()] -= 2 * np.sign(weights[channel, 0, 0, seen.argmax()])
    found = verify(
        with_op(graph, node, replace(node.op, weights=ir.Weights(weights))), x
    ).difference
    assert (found.layer, found.position[0], found.against) == (title, channel, "exact")
    assert found.simulated != found.other and f"sample {found.sample}" in str(found)


@pytest.mark.parametrize("name", ["first", "second", "hidden"])
def test_one_threshold_off_by_one(made, name):
    _, graph, x = made
    title, node, after = layer(graph, name)
    steps = after.op if isinstance(after.op, ir.Threshold) else after.op.as_threshold(node.output)
    assert verify(with_op(graph, after, steps), x).passed
    sums = vecq_hw.simulate(graph.up_to(node.output), x).reshape(-1, len(steps.sign)) * steps.sign
    hit = np.array([np.isin(at, sums[:, c]) for c, at in enumerate(steps.thresholds)])
    channel, level = np.argwhere(hit)[0]
    moved = steps.thresholds.copy()
    moved[channel, level] += 1
    found = verify(with_op(graph, after, replace(steps, thresholds=moved)), x).difference
    assert (found.layer, found.position[0], found.other - found.simulated) == (title, channel, 1)


def test_one_altered_scale(made):
    _, graph, x = made
    title, _, after = layer(graph, "second")
    multiplier = after.op.multiplier.copy()
    multiplier[busiest_channel(graph, after, x)] *= 1.01
    assert (
        verify(with_op(graph, after, replace(after.op, multiplier=multiplier)), x).difference.layer
        == title
    )


def test_an_altered_output_scale(made):
    _, graph, x = made
    (edge,) = graph.output_edges
    altered = replace(graph, output_edges=(replace(edge, scale=edge.scale * 1.001),))
    assert verify(altered, x).difference.layer == layer(graph, "last")[0]


@pytest.mark.parametrize("name", ["first", "second", "hidden", "last"])
def test_a_torch_model_that_was_changed_after_the_export(made, name):
    model, graph, x = made
    changed = copy.deepcopy(model)
    with torch.no_grad():
        changed.get_submodule(name).weight *= 1.02
    found = verify(graph, x, model=changed).difference
    assert (found.layer, found.against) == (layer(graph, name)[0], "torch")


def test_a_faulty_engine_is_traced_to_its_node(made, monkeypatch):
    _, graph, x = made
    title, node, _ = layer(graph, "second")
    faulty, real = replace(node.op, weights=ir.Weights(-node.op.weights.values)), engines.runner

    def runner(graph, engine, plan=None):
        return real(graph if engine == "numpy" else with_op(graph, node, faulty), "numpy")

    monkeypatch.setattr(engines, "generated_runner", runner)
    result = verify(graph, x, engine="c")
    assert (result.difference.layer, result.difference.against) == (title, "c")
    assert result.difference.simulated == -result.difference.other
    assert result.engine_mismatches > 0


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        (np.zeros(3), "200 samples"),
        (np.full(200, 5), "0 to 4"),
        (np.full(200, 0.5), "class numbers"),
    ],
)
def test_labels_that_do_not_fit(made, labels, text):
    with pytest.raises(VecQError, match=text):
        verify(made[1], made[2], labels)


def test_regression_targets_give_errors_and_no_accuracy(made):
    _, graph, x = made
    targets = vecq_hw.simulate(graph, x) + np.float32([0, 1, -2, 0, 0])
    result = verify(graph, x, targets, regression=True)
    assert (result.accuracy, result.agreeing, set(result.errors)) == (
        {},
        None,
        {"float", "integer"},
    )
    np.testing.assert_allclose([e.rmse for e in result.errors["integer"]], [0, 1, 2, 0, 0], 1e-6)
    assert result.to_json()["errors"]["float"][2]["mae"] == pytest.approx(2, abs=1e-3)
    for wrong, text in ((targets[:, :2], "5 values"), (targets * np.nan, "finite")):
        with pytest.raises(VecQError, match=text):
            verify(graph, x, wrong, regression=True)


@pytest.mark.slow
def test_lenet5_on_all_of_mnist(tmp_path):
    need_tool("g++")
    folder = data_path("mnist")
    x, train = (
        read_inputs(folder / f"{part}-images-idx3-ubyte.gz", (1, 28, 28))
        for part in ("t10k", "train")
    )
    y, targets = (
        read_labels(folder / f"{part}-labels-idx1-ubyte.gz") for part in ("t10k", "train")
    )
    torch.manual_seed(0)
    model = vecq_hw.quantize(models.lenet5(), torch.tensor(x[:1]), weight_bits=2, act_bits=8)
    optimizer = torch.optim.Adam(model.train().parameters(), 5e-4)
    for batch in np.arange(3840).reshape(-1, 32):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(
            model(torch.tensor(train[batch])), torch.tensor(targets[batch])
        )
        loss.backward()
        optimizer.step()
    vecq_hw.export_qonnx(model, torch.tensor(x[:1]), tmp_path / "model.onnx")
    graph = vecq_hw.compile_qonnx(tmp_path / "model.onnx")
    result = verify(graph, x, y)
    assert result.passed and result.samples == 10_000 and not graph.inexact
    assert result.integer_accuracy > 0.9 and result.agreeing >= 9_990
    assert verify(graph, x[:200], model=model).passed
    np.testing.assert_array_equal(
        vecq_hw.simulate(graph, x[:200], "hls"), vecq_hw.simulate(graph, x[:200])
    )


def test_a_path_is_compiled(made, tmp_path):
    _, graph, x = made
    (tmp_path / "model.onnx").write_bytes(graph.source.content)
    assert verify(tmp_path / "model.onnx", x[:3]).samples == 3


def test_a_step_that_no_sample_reaches(made):
    _, graph, x = made
    title, node, after = layer(graph, "hidden")
    steps = after.op.as_threshold(node.output)
    inside = np.abs(steps.thresholds[:, -1]) < min(-node.output.lo, node.output.hi)
    channel = np.flatnonzero(inside)[-1]
    moved = steps.thresholds.copy()
    moved[channel, -1] += 1
    found = verify(with_op(graph, after, replace(steps, thresholds=moved)), x[:1]).difference
    assert (found.layer, found.sample, found.position) == (title, None, (channel,))
    assert (found.simulated, found.other) == (62, 63)
    assert f"staircase at {steps.sign[channel] * steps.thresholds[channel, -1]}" in str(found)


def test_an_inexact_node_is_held_to_the_bound_that_users_are_told():
    case = next(case for case in CASES.values() if case.bounded)
    graph, node = case.graph, case.graph.nodes[-1]
    steps = node.op if isinstance(node.op, ir.Threshold) else node.op.as_threshold(node.inputs[0])
    nudge = max(int(np.median(np.diff(steps.thresholds))) // 20, 1)
    assert graph.inexact and verify(with_op(graph, node, steps), case.inputs).passed
    wrong = with_op(graph, node, replace(steps, thresholds=steps.thresholds + nudge))
    assert not verify(wrong, case.inputs).passed


def test_a_quantizer_of_another_size_than_the_files(made):
    _, graph, x = made
    source = replace(
        graph.source, probes=(replace(graph.source.probes[0], index=np.arange(4)[None]),)
    )
    assert verify(replace(graph, source=source), x).difference.found_on == "shapes"


def test_torch_rounds_the_positions_of_a_bilinear_resize(tmp_path):
    torch.manual_seed(0)
    x = torch.randn(4, 1, 60, 60)
    model = nn.Sequential(qnn.QuantIdentity(), nn.Upsample(scale_factor=1.7, mode="bilinear"))
    model(x)
    vecq_hw.export_qonnx(model, x[:1], tmp_path / "model.onnx")
    result = verify(tmp_path / "model.onnx", x, model=model)
    assert result.passed, result.difference
