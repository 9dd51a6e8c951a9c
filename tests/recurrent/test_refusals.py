"""What cannot be deployed is named before any training. The forms advised are in networks.py."""

import pytest
import torch
from torch import nn

import vecq_hw
from tests.recurrent.networks import compiled, data, net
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
        qmodel = vecq_hw.quantize(net(steps_first, nn.LSTM, batch_first=False), x, weight_bits=8)
    vecq_hw.calibrate(qmodel, [x])
    with pytest.raises(VecQError, match="which is the batch"):
        compiled(qmodel, (x,), tmp_path, batch=len(x))
