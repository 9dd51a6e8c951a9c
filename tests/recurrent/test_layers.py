import copy

import numpy as np
import pytest
import torch
from torch import nn

import vecq_hw
from tests.quant.networks import Net
from tests.recurrent.oracle import integer_gru, integer_lstm
from vecq_hw import VecQError
from vecq_hw.nn import (
    VecQGRU,
    VecQGRUCell,
    VecQIdentity,
    VecQLSTM,
    VecQLSTMCell,
    VecQRNN,
    VecQRNNCell,
)

LAYERS = {nn.LSTM: VecQLSTM, nn.GRU: VecQGRU, nn.RNN: VecQRNN}
CELLS = {nn.LSTMCell: VecQLSTMCell, nn.GRUCell: VecQGRUCell, nn.RNNCell: VecQRNNCell}
SHAPES = [
    {},
    {"batch_first": True, "bias": False},
    {"num_layers": 2, "bidirectional": True, "dropout": 0.5},
]

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.AccuracyWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_close(got, wanted, tolerance):
    torch.testing.assert_close(got, wanted, atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("options", SHAPES)
@pytest.mark.parametrize("state_bits, tolerance", [(None, 2e-4), (12, 3e-3), (8, 4e-2)])
def test_a_layer_computes_what_torchs_does(kind, options, state_bits, tolerance):
    theirs = kind(4, 5, **options).eval()
    ours = LAYERS[kind].from_float(theirs, weight_bit_width=16, state_bits=state_bits)
    x = torch.randn(7, 3, 4)
    for given in (x, x[:, 0]):
        wanted = theirs(given)
        assert_close(ours(given), wanted, tolerance)
        assert_close(ours(given, wanted[1]), theirs(given, wanted[1]), tolerance)


@pytest.mark.parametrize(
    "kind, options",
    [*((kind, {}) for kind in CELLS), (nn.RNNCell, {"bias": False, "nonlinearity": "relu"})],
)
def test_a_cell_computes_what_torchs_does(kind, options):
    theirs = kind(4, 5, **options)
    ours = CELLS[kind].from_float(theirs, weight_bit_width=16, state_bits=12)
    assert ours.state_dict().keys() == theirs.state_dict().keys()
    for x in (torch.randn(3, 4), torch.randn(4)):
        state = theirs(x)
        assert_close(ours(x), state, 3e-3)
        assert_close(ours(-x, state), theirs(-x, state), 3e-3)


@pytest.mark.parametrize("layer, cell", [*zip(LAYERS.values(), CELLS.values(), strict=True)])
def test_a_loop_over_a_cell_gives_the_bits_of_the_layer(layer, cell):
    """Wide inputs and fine steps, at which float32 sums would depend on the number of rows."""
    layer, cell = (kind(200, 16, state_bits=12).eval() for kind in (layer, cell))
    cell.load_state_dict({key.removesuffix("_l0"): x for key, x in layer.state_dict().items()})
    x, h = torch.randn(300, 1, 200), torch.zeros(1, 16)
    is_lstm = isinstance(cell, VecQLSTMCell)
    with torch.no_grad():
        whole, state = (
            layer(x, (h[None], h[None]) if is_lstm else None)[0],
            (h, h) if is_lstm else h,
        )
        for step, wanted in zip(x, whole, strict=True):
            state = cell(step, state)
            assert torch.equal(state[0] if is_lstm else state, wanted)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("options", SHAPES)
def test_a_state_dict_passes_to_and_from_torchs_layer(kind, options):
    first, second = (nn.Sequential(kind(4, 5, **options)).eval() for _ in range(2))
    ours = nn.Sequential(LAYERS[kind](4, 5, **options))
    ours.load_state_dict(first.state_dict())
    second.load_state_dict(ours.state_dict())
    x = torch.randn(7, 3, 4)
    assert_close(second(x), first(x), 1e-6)


@pytest.mark.parametrize("kind", LAYERS)
def test_gradients_follow_torchs(kind):
    theirs = kind(4, 5)
    ours = LAYERS[kind].from_float(theirs, weight_bit_width=16)
    x = torch.randn(9, 3, 4)
    for layer in (theirs, ours):
        layer(x)[0][-1].sum().backward()
    (cell,) = ours.cells
    got = [cell.input.weight, cell.recurrent.weight, cell.input.bias]
    got += [cell.recurrent.bias] if kind is nn.GRU else []
    for parameter, twin in zip(got, theirs.all_weights[0], strict=False):
        assert (parameter.grad - twin.grad).norm() < 0.05 * twin.grad.norm()


def sequence(model, x):
    return model.rnn(model.quantizer(x).transpose(0, 1))[0].transpose(0, 1)


def simulated(model, x, folder):
    vecq_hw.export_qonnx(model, x, folder / "model.onnx")
    graph = vecq_hw.compile_qonnx(folder / "model.onnx")
    assert not graph.inexact
    return vecq_hw.simulate(graph, x.numpy())[0]


@pytest.mark.parametrize("bits", [4, 8, 12])
@pytest.mark.parametrize("saturating", [False, True])
def test_training_and_simulator_give_the_oracles_codes(bits, saturating, tmp_path):
    model, x = (
        Net(sequence, quantizer=VecQIdentity(), rnn=VecQLSTM(3, 4, state_bits=bits)),
        torch.randn(1, 40, 3),
    )
    (cell,) = model.rnn.cells
    with torch.no_grad():
        cell.recurrent.weight *= 40 if saturating else 3
        cell.input.weight *= 3
        if saturating:  # Two units only ever add to their cell, one upward and one downward.
            cell.recurrent.weight[:12] /= 40
            cell.input.bias.view(4, 4)[:3, :2] = torch.tensor([[20, 20], [20, 20], [20, -20]])
    vecq_hw.calibrate(model, [x])
    model.eval().requires_grad_(False)
    given = model.quantizer(x)[0]
    tensors = given, cell.input.quant_weight().value, cell.input.bias
    tensors += (cell.recurrent.quant_weight().value,)
    h, c = integer_lstm(*(tensor.double().numpy() for tensor in tensors), bits)
    one = 2 ** (bits - 1)
    assert (c[:2].tolist() == [16 * one - 1, -16 * one]) == saturating
    assert len(np.unique(h)) > 4

    assert np.array_equal(simulated(model, x, tmp_path) * one, h)
    if bits <= 8:  # Beyond that, float32 cannot tell on which side of a step a product lies.
        steps, (_, last) = model.rnn(given)
        assert np.array_equal(steps * one, h) and np.array_equal(last[0] * one, c)


@pytest.mark.parametrize("bits, gain", [(4, 3), (8, 3), (8, 40), (12, 3)])
def test_a_gru_gives_the_oracles_codes(bits, gain, tmp_path):
    model = Net(sequence, quantizer=VecQIdentity(), rnn=VecQGRU(3, 4, state_bits=bits))
    (cell,), x = model.rnn.cells, torch.randn(1, 40, 3)
    for parameter in cell.parameters():
        parameter.detach().mul_(gain)
    vecq_hw.calibrate(model, [x])
    model.eval().requires_grad_(False)
    tensors = [model.quantizer(x)[0]]
    for layer in (cell.input, cell.recurrent):
        tensors += [layer.quant_weight().value, layer.bias]
    h = integer_gru(*(tensor.double().numpy() for tensor in tensors), bits) / 2 ** (bits - 1)
    assert len(np.unique(h)) > 4
    assert np.array_equal(simulated(model, x, tmp_path), h)
    assert bits > 8 or np.array_equal(model(x)[0], h)


def test_dropout_acts_between_layers_in_training_only():
    lstm, x = VecQLSTM(4, 5, num_layers=2, dropout=0.5), torch.randn(6, 2, 4)
    (first, (h_first, _)), (second, (h_second, _)) = lstm(x), lstm(x)
    assert torch.equal(h_first[0], h_second[0]) and not torch.equal(first, second)
    assert torch.equal(lstm.eval()(x)[0], lstm(x)[0])


def test_autocast_keeps_the_states_on_their_grid():
    lstm, x = VecQLSTM(4, 5), torch.randn(30, 2, 4)
    with torch.autocast("cpu", torch.bfloat16):
        steps, (_, c) = lstm(x)
    assert torch.equal((c * 128).round(), c * 128)
    assert_close(steps, lstm(x)[0], 0.05)


def test_it_makes_no_tensor_on_another_device():
    steps, _ = VecQLSTM(4, 5).to("meta")(torch.empty(3, 2, 4, device="meta"))
    assert steps.is_meta and steps.shape == (3, 2, 5)


def test_conversion_copies_and_keeps_frozen_weights_frozen():
    lstm = nn.LSTM(4, 5)
    lstm.weight_hh_l0.requires_grad_(False)
    before = copy.deepcopy(lstm.state_dict())
    ours = VecQLSTM.from_float(lstm)
    assert [p.requires_grad for p in ours.parameters()] == [True, True, False]
    for parameter in ours.parameters():
        nn.init.zeros_(parameter)
    assert_close(lstm.state_dict(), before, 0)


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda: VecQLSTM(4, 5, state_bits=3), "from 4 to 12"),
        (lambda: VecQLSTM(4, 0), "at least 1"),
        (lambda: VecQLSTM.from_float(nn.LSTM(4, 5, proj_size=2)), "proj_size"),
        (lambda: VecQLSTM(4, 5)(torch.ones(2, 3, 5)), r"4 features.*\(2, 3, 5\)"),
        (lambda: VecQLSTM(4, 5)(torch.ones(0, 3, 4)), "at least one step"),
        (lambda: VecQLSTM(4, 5)(torch.ones(2, 3, 4), (torch.ones(3, 5),) * 2), r"\(1, 3, 5\)"),
        (lambda: VecQLSTM(4, 5)(nn.utils.rnn.pack_sequence([torch.ones(2, 4)])), "Pad the"),
        (lambda: VecQGRU(4, 5)(torch.ones(2, 3, 4), (torch.ones(1, 3, 5),) * 2), "a tensor of"),
        (lambda: VecQLSTMCell(4, 5)(torch.ones(2, 4), torch.ones(2, 5)), "two tensors"),
        (lambda: VecQGRUCell(4, 5)(torch.ones(2, 3, 4)), "1 or 2 axes"),
        (lambda: VecQRNN(4, 5, nonlinearity="gelu"), "'tanh' or 'relu'"),
        (lambda: VecQGRU.from_float(nn.LSTM(4, 5)), r"copies an nn\.GRU"),
    ],
)
def test_refusals_give_the_cause(action, message):
    with pytest.raises(VecQError, match=message):
        action()
