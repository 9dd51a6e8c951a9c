"""Recurrent models from torch's own layers to every engine."""

import numpy as np
import pytest
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_onnx
from torch import nn

import vecq_hw
from tests.quant.networks import Net
from tests.recurrent.networks import SEQUENCES, STREAMS, compiled, converted, data, last, net
from tests.support import need_tool
from vecq_hw import VecQError, ir
from vecq_hw.nn import VecQGRUCell, VecQIdentity
from vecq_hw.verify import verify

QUICK = ("last step", "computed start", "cell loop")


def assert_verifies(graph, qmodel, inputs, **options):
    arrays = [x.numpy() for x in inputs]
    result = verify(graph, arrays if len(arrays) > 1 else arrays[0], model=qmodel, **options)
    assert result.passed, result.difference
    assert not graph.inexact


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in SEQUENCES]
)
def test_usual_models_deploy_close_to_float(name, tmp_path):
    model, (x,) = SEQUENCES[name](), data()
    qmodel = converted(model, (x,))
    graph = compiled(qmodel, (x,), tmp_path, batch=2)
    assert_verifies(graph, qmodel, (x,))
    wanted = model(x).detach().numpy()
    assert np.abs(vecq_hw.simulate(graph, x.numpy()) - wanted).max() < 0.03 < wanted.std(0).max()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
def test_stacked_layers_with_states_in_and_out_are_exact(tmp_path):
    def forward(m, x, h, c, g):
        steps, (h, c) = m.rnn(x, (h[None], c[None]))
        steps, g = m.gru(steps, g.transpose(0, 1))
        return m.head(steps), h[0], c[0], g.transpose(0, 1)

    need_tool("g++")
    gru = {"gru": nn.GRU(4, 4, batch_first=True, bidirectional=True)}
    model, inputs = net(forward, nn.LSTM, 8, lambda: gru), data((4,), (4,), (2, 4), steps=3)
    qmodel = converted(model, inputs, weight_bits=4)
    graph = compiled(qmodel, inputs, tmp_path)
    for engine in ("c", "hls"):
        assert_verifies(graph, qmodel, inputs, engine=engine)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
def test_one_step_of_a_stream_runs_in_verilog(tmp_path):
    need_tool("verilator")
    inputs = data((1, 4), steps=1)
    qmodel = converted(STREAMS["gru"][0](), inputs, weight_bits=4)
    assert_verifies(compiled(qmodel, inputs, tmp_path), qmodel, inputs, engine="verilog")


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_qonnx_executor_runs_a_file_with_states(dynamo, tmp_path):
    inputs = data((2, 4), steps=3)
    qmodel = converted(STREAMS["stacked gru"][0](), inputs)
    compiled(qmodel, inputs, tmp_path, dynamo=dynamo)
    file = ModelWrapper(str(tmp_path / "model.onnx"))
    feed = {port.name: x[:1].numpy() for port, x in zip(file.graph.input, inputs, strict=True)}
    results = execute_onnx(file, feed)
    for port, wanted in zip(file.graph.output, qmodel(*inputs), strict=True):
        np.testing.assert_allclose(results[port.name], wanted[:1].detach(), atol=1e-5)


@pytest.mark.parametrize("name", ["cell loop", "backward cell loop", "stacked cell loop"])
def test_a_loop_over_a_cell_becomes_one_call_that_takes_any_length(name):
    model = SEQUENCES[name]()
    qmodel = converted(model, data())
    assert [node.target for node in qmodel.program.graph.nodes].count("rnn") == 1
    assert [node.target for node in qmodel.program.graph.nodes].count("second") <= 1
    (longer,) = data(steps=9)
    torch.testing.assert_close(qmodel(longer), model(longer), atol=0.06, rtol=0)
    assert model.state_dict().keys() <= qmodel.state_dict().keys()


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1, 3, 4, 5), (0, 0, 0, 0, 0, 0)])
def test_a_loop_over_other_steps_than_all_in_order_stays_as_written(order):
    def forward(m, x):
        h = None
        for t in order:
            h = m.rnn(x[:, t], h)
        return m.head(h)

    model, (x,) = net(forward, nn.GRUCell), data()
    torch.testing.assert_close(converted(model, (x,))(x), model(x), atol=0.03, rtol=0)


def test_a_quantizer_with_a_wider_range_than_the_state_verifies(tmp_path):
    def forward(m, x, h, c):
        return m.head(m.rnn(x, (h[None], c[None]))[0] + 3 * m.skip(x))

    inputs = data((4,), (4,))
    qmodel = converted(net(forward, nn.LSTM, parts=lambda: {"skip": nn.Linear(3, 4)}), inputs)
    assert_verifies(compiled(qmodel, inputs, tmp_path), qmodel, inputs)


def test_a_layer_that_gives_steps_and_states_runs_once(tmp_path):
    inputs = data((4,), (4,))
    qmodel = converted(STREAMS["lstm"][0](), inputs)
    graph = compiled(qmodel, inputs, tmp_path)
    assert sum(isinstance(node.op, ir.Scan) for node in graph.nodes) == 1
    assert graph.macs == 6 * (16 * 3 + 16 * 4 + 2 * 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stacked both ways", "stacked cell loop"])
def test_calibration_fits_recurrent_weights_and_compare_names_the_layer(name):
    model, (x,) = SEQUENCES[name](), data(count=128)
    fitted = converted(model, (x,), weight_bits=5, calibration=x, progress=False)
    plain = converted(model, (x,), weight_bits=5)
    errors = [(qmodel(x) - model(x)).square().mean() for qmodel in (fitted, plain)]
    assert errors[0] < 0.7 * errors[1]
    kinds = {(q.layer, q.kind) for q in vecq_hw.compare(model, fitted, x).quantizers}
    assert {("rnn", "state"), ("rnn.cells.0.recurrent", "weights")} <= kinds


def test_a_state_that_outgrows_its_format_draws_a_warning():
    model, (x,) = net(last, nn.RNN, nonlinearity="relu"), data(count=64)
    with pytest.warns(vecq_hw.AccuracyWarning, match="rnn"):
        converted(model, (100 * x,))


def test_a_learned_first_state_trains():
    (x,) = data()
    qmodel = converted(SEQUENCES["learned start"](), (x,)).train()
    qmodel(x[:, :2]).square().sum().backward()
    assert qmodel.start.grad.abs().min() > 0


def test_float_gates_export_but_do_not_compile(tmp_path):
    inputs = data((1, 4), steps=1)
    qmodel = converted(STREAMS["gru"][0](), inputs, overrides={"rnn": {"state_bits": None}})
    with pytest.raises(VecQError, match=r"(?s)rnn.*state_bits"):
        compiled(qmodel, inputs, tmp_path)


def test_a_cell_by_itself_is_a_model(tmp_path):
    x, h = data((4,))
    inputs = x[:, 0], h
    qmodel = converted(net(last, nn.GRUCell).rnn, inputs, trial=True)
    assert_verifies(compiled(qmodel, inputs, tmp_path), qmodel, inputs)


def test_hand_built_layers_take_a_state(tmp_path):
    torch.manual_seed(0)
    model = Net(lambda m, x, h: m.cell(m.first(x), h), first=VecQIdentity(), cell=VecQGRUCell(3, 4))
    x, h = data((4,))
    inputs = x[:, 0], h
    model.input_count = 2
    vecq_hw.calibrate(model, [inputs])
    assert_verifies(compiled(model.eval(), inputs, tmp_path), model, inputs)
