"""An export that differs from its model is refused, and one that only rounds otherwise is not."""

import brevitas.nn as qnn
import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator
from torch import nn
from torch.nn import functional

from tests.quant.networks import Net, built, conv, images, sequential
from vecq_hw import VecQError, calibrate, export_qonnx, quantize
from vecq_hw.export import qonnx as exporter
from vecq_hw.export import tracing
from vecq_hw.export.formulas import FORMULAS
from vecq_hw.nn import VecQEmbedding, VecQIdentity, VecQLinear, VecQLSTM

X = images(2)
TOKENS = torch.randint(20, (4, 60), generator=torch.Generator().manual_seed(0))


def export(model, x, folder):
    """Through one exporter, so that the other cannot cover up a false alarm."""
    export_qonnx(model, x, folder / "model.onnx", dynamo=False)
    return onnx.load(folder / "model.onnx")


def converted(model, *bits, x=X):
    model = quantize(model, x[:1], *bits, trial=False)
    calibrate(model, [x], batch_norm=True)
    return model


def text_model(state_bits=8, **options):
    torch.manual_seed(0)
    lstm = VecQLSTM(6, 16, batch_first=True, state_bits=state_bits, weight_bit_width=4, **options)
    for weights in lstm.parameters():
        weights.data *= 6  # so that a slip in one step grows in the next
    return Net(lambda m, x: m.lstm(m.table(x)), table=VecQEmbedding(20, 6), lstm=lstm)


@pytest.fixture
def spoil(monkeypatch):
    """Has a function change the graph between the exporter and the check."""

    def install(change):
        def spoilt(*arguments):
            traced = tracing.trace(*arguments)
            change(traced.proto.graph)
            return traced

        monkeypatch.setattr(exporter, "trace", spoilt)

    return install


def named(graph, name):
    """The node of that name, or for "relu" the quantizer after the first ReLU."""
    relu = next(node for node in graph.node if node.op_type == "Relu")
    if name == "relu":
        return next(node for node in graph.node if node.input[0] == relu.output[0])
    return next(node for node in graph.node if node.name == name)


def constant(node, index, change):
    def apply(graph):
        name = named(graph, node).input[index]
        tensor = next(t for t in graph.initializer if t.name == name)
        tensor.CopyFrom(numpy_helper.from_array(change(numpy_helper.to_array(tensor)), name))

    return apply


def attribute(node, name, value):
    def apply(graph):
        old = next(a for a in named(graph, node).attribute if a.name == name)
        old.CopyFrom(onnx.helper.make_attribute(name, value))

    return apply


def one_negated(x):
    x = x.copy()
    x.flat[x.size // 2] *= -1
    return x


FAULTS = {
    "one weight": (constant("6.weight_quant", 0, one_negated), r"6\.weight_quant"),
    "a bias": (constant("6", 2, lambda b: b + np.float32(1e-3)), "6"),
    "a scale": (constant("relu", 1, lambda s: s * np.float32(1.0001)), r".*2\.act_quant"),
    "rounding": (attribute("relu", "rounding_mode", "FLOOR"), r".*2\.act_quant"),
    "the top code": (attribute("relu", "narrow", 1), r".*2\.act_quant"),
    "padding": (attribute("0", "pads", [2, 2, 0, 0]), "0"),
    "epsilon": (attribute("1", "epsilon", 1e-3), "1"),
    "a shape": (attribute("3", "strides", [1, 1]), "3"),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_seeded_fault_is_named_where_it_is(fault, spoil, tmp_path):
    change, layer = FAULTS[fault]
    model = converted(built(sequential), 4, 16, x=images(16))
    spoil(change)
    with pytest.raises(VecQError, match=f"would differ from the model, first at layer '{layer}'"):
        export(model, X[:1], tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new"), [("Sigmoid", "Tanh"), ("Add", "Sub"), ("Tanh", "Softsign"), ("Round", "Floor")]
)
def test_a_fault_inside_an_lstm_step(old, new, spoil, tmp_path):
    def change(graph):
        scan = next(node for node in graph.node if node.op_type == "Scan")
        body = next(a.g for a in scan.attribute if a.name == "body")
        [node for node in body.node if node.op_type == old][-1].op_type = new

    spoil(change)
    with pytest.raises(VecQError, match=r"first at layer 'lstm\.cells\.0'"):
        export(text_model(), TOKENS[:1], tmp_path)


def changes_a_view(x):
    x = x.clone()
    x.view(-1)[::2].mul_(2)
    return x


STEPS = {
    "a branch on large values": lambda x: x / 255 if x.max() > 1 else x,
    "a branch on the sign": lambda x: x if x.sum() >= 0 else -x,
    "a number taken from a tensor": lambda x: x - x.mean().item(),
    "a way through numpy": lambda x: x + torch.from_numpy(np.sin(x.detach().numpy())),
    "dropout that stays on": lambda x: functional.dropout(x + 1, 0.5),
    "an option that ONNX lacks": lambda x: functional.softplus(x + 1, threshold=0.5),
    "a change through a view": changes_a_view,
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("example", [torch.zeros_like(X), X.sigmoid()], ids=["zeros", "pixels"])
def test_what_tracing_gets_wrong(step, example, tmp_path, monkeypatch):
    monkeypatch.delitem(FORMULAS, "softplus")
    model = Net(lambda m, x: m.b(m.a(STEPS[step](x))), a=qnn.QuantConv2d(3, 4, 1), b=conv(4))
    with pytest.raises(VecQError, match="first at layer 'a'"):
        export(model, example, tmp_path)


def test_a_difference_after_the_last_layer_and_for_other_tokens_only(tmp_path):
    def forward(m, x):
        y = m.table(x)
        return y, y * int(x.max())

    with pytest.raises(VecQError, match="first at the output 'output_2': on random input 1"):
        export(Net(forward, table=VecQEmbedding(20, 6)), torch.zeros_like(TOKENS), tmp_path)


@pytest.mark.slow
def test_a_refusal_by_both_exporters_keeps_the_earlier_file(tmp_path, capfd):
    export(layer := qnn.QuantConv2d(3, 4, 1), X, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    model = Net(lambda m, x: m.a(x if x.sum() > 0 else -x), a=layer)
    with pytest.raises(VecQError, match="first at layer 'a'"):
        export_qonnx(model, X, tmp_path / "model.onnx")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_dynamo_takes_over_where_the_older_exporter_is_wrong(tmp_path):
    model = Net(lambda m, x: m.a(changes_a_view(x)), a=conv())
    export_qonnx(model, X, tmp_path / "model.onnx")
    (y,) = ReferenceEvaluator(str(tmp_path / "model.onnx")).run(None, {"input": X.numpy()})
    np.testing.assert_allclose(y, model(X).detach().numpy(), atol=1e-5)


def test_a_model_that_only_gives_nan(tmp_path):
    with pytest.raises(VecQError, match="gives NaN at layer 'a'"):
        export(Net(lambda m, x: m.a((-1 - x * x).log()), a=conv()), X, tmp_path)


def operators(file):
    return {node.op_type for node in file.graph.node}


@pytest.mark.slow
@pytest.mark.parametrize("state_bits", [4, 12, None])
def test_no_alarm_from_a_sensitive_lstm(state_bits, tmp_path):
    model = text_model(state_bits, num_layers=2, bidirectional=True)
    assert len(export(model, TOKENS, tmp_path).graph.output) == 3


def test_no_alarm_from_averages_that_land_on_ties(tmp_path):
    """One scale before and after, so that one mean of six codes in six is a tie."""
    grid = VecQIdentity(6)
    model = Net(lambda m, x: m.grid(m.grid(x).reshape(2, -1, 6).mean(2)), grid=grid)
    calibrate(model, [x := images(2, 48)])
    assert "ReduceMean" in operators(export(model, x, tmp_path))


@pytest.mark.parametrize("act_bits", [1, 16, None])
def test_no_alarm_from_a_norm_on_a_dead_layer(act_bits, tmp_path):
    model = built(sequential)
    model[0].weight.data.zero_()
    model[0].bias.data.fill_(321.1)
    assert "BatchNormalization" in operators(export(converted(model, 2, act_bits), X, tmp_path))


@pytest.mark.parametrize(
    "step",
    [
        lambda x: (x - 14).sigmoid(),
        lambda x: functional.logsigmoid(x * 60),
        lambda x: (x.flatten(1)[:, :6].round() + 9).topk(3),
        lambda x: (x * 1e-4).tanh().mul(1e7).round(),
        lambda x: (x * 0 + 0.1).repeat(1, 1, 64, 64).mean((2, 3)),
        lambda x: functional.instance_norm(x + 1000),
        lambda x: functional.interpolate(x.repeat(1, 1, 1, 200), (3, 2399), mode="bilinear"),
        lambda x: x.flatten(1).argmax(1),
        lambda x: functional.conv_transpose2d(x, X.view(4, 6, 4, 4), None, (1, 2), 1, (2, 1), 2, 3),
        lambda x: (x > 0, x.masked_fill(x > 0, -torch.inf), x.shape[1]),
        lambda x: {"b": x.relu().log(), "a": [x, x.sqrt().nan_to_num()]},
        lambda x: functional.conv2d(x.double(), torch.ones(1, 4, 1, 1).double()),
    ],
)
def test_no_alarm_from_float_steps(step, tmp_path):
    torch.manual_seed(0)
    assert "Conv" in operators(export(Net(lambda m, x: step(m.a(x)), a=conv()), X, tmp_path))


def test_no_alarm_from_several_inputs_with_one_unused_and_two_alike(tmp_path):
    def forward(m, unused, a, tokens, b):
        return m.fc(a.mul_(2) - b), m.table(tokens)

    x = X.clone()
    model = Net(forward, fc=VecQLinear(8, 2), table=VecQEmbedding(20, 6))
    assert len(export(model, (X[:1], x, TOKENS, x), tmp_path).graph.input) == 3
    assert x.equal(X)


def test_no_alarm_from_a_model_that_sets_itself_up_in_its_first_run(tmp_path):
    def forward(m, x):
        if m.offset is None:
            m.offset = m.a(torch.rand(x.shape))
        return m.a(x) + m.offset

    assert operators(export(Net(forward, a=conv(), offset=None), X, tmp_path)) == {"Conv", "Add"}


def test_no_alarm_from_a_model_that_rejects_made_up_inputs(tmp_path):
    def forward(m, x):
        assert x.min() >= 0 and x.max() <= 1, "pixels go from 0 to 1"
        return m.a(x)

    assert operators(export(Net(forward, a=conv()), X.sigmoid(), tmp_path)) == {"Conv"}


@pytest.mark.slow
@pytest.mark.parametrize("act_bits", [2, 16])
def test_no_alarm_from_a_deep_network(act_bits, tmp_path):
    torch.manual_seed(0)
    blocks = [m for _ in range(30) for m in (conv(3, 3), nn.BatchNorm2d(3), nn.SiLU())]
    model = converted(nn.Sequential(*blocks), 4, act_bits, x=images(4, 16))
    assert "Sigmoid" in operators(export(model, images(4, 16), tmp_path))
