"""What cannot be deployed is named before any training. The forms advised are in networks.py."""

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import vecq_hw
from tests.recurrent.networks import STREAMS, compiled, converted, data, net
from vecq_hw import VecQError


def steps_first(m, x):
    return m.head(m.rnn(x.relu())[0][-1])


def state_as_torch_has_it(m, x, h):
    return m.head(m.rnn(x, h)[0])


def returns_states(m, x):
    return m.rnn(x)[1]


def packed(m, x):
    return m.rnn(nn.utils.rnn.pack_padded_sequence(x, [6] * len(x), batch_first=True))[1][0]


(X,) = data(count=2)
REFUSED = {
    r"steps first.*batch_first=True": (steps_first, {"batch_first": False}, X.transpose(0, 1)),
    r"model input.*transpose": (state_as_torch_has_it, {"num_layers": 2}, (X, torch.ones(2, 2, 4))),
    r"model output.*transpose": (returns_states, {"bidirectional": True}, X),
    r"packed sequence.*pad": (packed, {}, X),
}


@pytest.mark.parametrize("message", REFUSED)
def test_quantize_names_the_layer_and_the_fix(message):
    forward, options, example = REFUSED[message]
    with pytest.raises(VecQError, match=f"'rnn'.*{message}"):
        vecq_hw.quantize(net(forward, **options), example)


def test_one_layer_with_a_state_as_torch_has_it_compiles_after_a_warning(tmp_path):
    inputs = X[:1], torch.rand(1, 1, 4)
    with pytest.warns(UserWarning, match="cannot be fitted.*transpose"):
        qmodel = vecq_hw.quantize(net(state_as_torch_has_it), inputs, weight_bits=8)
    vecq_hw.calibrate(qmodel, [inputs])
    y = vecq_hw.simulate(compiled(qmodel, inputs, tmp_path), [x.numpy() for x in inputs])
    torch.testing.assert_close(torch.from_numpy(y), qmodel(*inputs))


def test_an_lstm_with_the_steps_first_still_converts_and_is_not_compiled_as_one_step(tmp_path):
    x = X[:1].transpose(0, 1)
    with pytest.warns(UserWarning, match="cannot be compiled.*batch_first=True"):
        model = net(steps_first, nn.LSTM, batch_first=False)
        qmodel = vecq_hw.quantize(model, x, weight_bits=8, trial=False)
    vecq_hw.calibrate(qmodel, [x])
    with pytest.raises(VecQError, match="which is the batch"):
        compiled(qmodel, (x,), tmp_path, batch=len(x))


@pytest.fixture(scope="module")
def stream_file(tmp_path_factory):
    """It compiles, as the advice says: it is from the integer form of VecQGRU."""
    folder, inputs = tmp_path_factory.mktemp("stream"), data((1, 4))
    compiled(converted(STREAMS["gru"][0](), inputs), inputs, folder)
    return folder / "model.onnx"


def attribute(scan, name):
    return next(a for a in scan.attribute if a.name == name)


def two_sequences(graph, scan):
    attribute(scan, "num_scan_inputs").i = 2


def emits_a_gate(graph, scan):
    body = attribute(scan, "body").g
    body.node[-1].input[0] = next(n for n in body.node if n.op_type == "Sigmoid").output[0]


def scaled_state(graph, scan):
    graph.initializer.append(onnx.numpy_helper.from_array(np.float32(0.3), "factor"))
    graph.node.append(onnx.helper.make_node("Mul", [scan.input[0], "factor"], ["scaled"]))
    scan.input[0] = "scaled"


def constant_off_grid(graph, scan):
    graph.initializer.append(onnx.numpy_helper.from_array(np.full((1, 4), 0.3, "f"), "start"))
    scan.input[0] = "start"


def scans_the_batch(graph, scan):
    attribute(scan, "scan_input_axes").ints[0] = 0


@pytest.mark.parametrize(
    "change, cause",
    [
        (two_sequences, "exactly one input"),
        (emits_a_gate, "not one of its states"),
        (scaled_state, "does not start from codes"),
        (constant_off_grid, "does not start from codes"),
        (scans_the_batch, "not one vector for each"),
    ],
)
def test_the_compiler_refuses_other_loops(change, cause, stream_file):
    model = onnx.load(stream_file)
    change(model.graph, next(node for node in model.graph.node if node.op_type == "Scan"))
    with pytest.raises(VecQError, match=f"rnn.*{cause}.*VecQGRU"):
        vecq_hw.compile_qonnx(model)


@pytest.mark.parametrize("operator", ["LSTM", "GRU", "RNN"])
def test_onnxs_own_recurrent_operators_are_sent_to_quantize(operator, stream_file):
    model = onnx.load(stream_file)
    scan = next(node for node in model.graph.node if node.op_type == "Scan")
    scan.op_type = operator
    del scan.attribute[:]
    with pytest.raises(VecQError, match=rf"{operator} computes in float.*vecq_hw\.quantize"):
        vecq_hw.compile_qonnx(model)
