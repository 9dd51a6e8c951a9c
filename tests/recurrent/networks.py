"""Ways in which users call recurrent layers, and their way to an integer graph."""

import torch
from torch import nn

import vecq_hw
from tests.quant.networks import Net

FEATURES, WIDTH, STEPS = 3, 4, 6


def net(forward, kind=nn.GRU, features=WIDTH, parts=None, **options):
    """Weights are scaled up, so that the gates use their range as a trained model's do."""
    torch.manual_seed(0)
    if not issubclass(kind, nn.RNNCellBase):
        options = {"batch_first": True, **options}
    rnn = kind(FEATURES, WIDTH, **options)
    for parameter in rnn.parameters():
        parameter.detach().mul_(1 if kind in (nn.RNN, nn.RNNCell) else 2)
    more = parts() if parts else {}
    return Net(forward, rnn=rnn, head=nn.Linear(features, 2), **more).eval()


def data(*state_shapes, steps=STEPS, count=16):
    """Sequences, and a first state of each shape."""
    random = torch.Generator().manual_seed(1)
    x = torch.randn(count, steps, FEATURES, generator=random)
    return x, *(torch.randn(count, *shape, generator=random).tanh() for shape in state_shapes)


def converted(model, inputs, **options):
    options = {"weight_bits": 8, "trial": False, **options}
    qmodel = vecq_hw.quantize(model, tuple(x[:2] for x in inputs), **options)
    if "calibration" not in options:
        vecq_hw.calibrate(qmodel, [inputs])
    return qmodel.eval()


def compiled(qmodel, inputs, folder, batch=1, **options):
    vecq_hw.export_qonnx(qmodel, tuple(x[:batch] for x in inputs), folder / "model.onnx", **options)
    return vecq_hw.compile_qonnx(folder / "model.onnx")


def last(m, x):
    return m.head(m.rnn(x)[0][:, -1])


def both_ends(m, x):
    h = m.rnn(x)[1]
    return m.head(torch.cat([h[-2], h[-1]], 1))


def time_first(m, x):
    return m.head(m.rnn(x.transpose(0, 1))[0].transpose(0, 1))


def learned_start(m, x):
    return m.head(m.rnn(x, m.start.expand(-1, x.size(0), -1).contiguous())[1][-1])


def encoder_and_decoder(m, x):
    return m.head(m.decoder(x[:, :3], m.rnn(x)[1])[0])


def computed_start(m, x):
    h = m.first(x[:, 0]).tanh()[None]
    return m.head(m.rnn(x, (h, torch.zeros_like(h)))[0].mean(1))


def after_convolution(m, x):
    return m.head(m.rnn(m.conv(x.transpose(1, 2)).relu().transpose(1, 2))[0].amax(1))


def cell_loop(m, x):
    h, steps = torch.zeros(len(x), WIDTH), []
    for t in range(x.size(1)):
        h = m.rnn(x[:, t], h)
        steps.append(m.head(h))
    return torch.stack(steps, 1)


def stacked_cell_loop(m, x):
    state = h = None
    for step in x.unbind(1):
        state = m.rnn(m.first(step).relu(), state)
        h = m.second(nn.functional.dropout(state[0], 0.1, m.training), h)
    return m.head(h + state[1])


def backward_cell_loop(m, x):
    h, steps, x = None, [], x.transpose(1, 2)
    for t in reversed(range(x.size(2))):
        h = m.rnn(x[..., t], hx=h)
        steps.append(h.unsqueeze(1))
    return m.head(torch.cat(steps[::-1], dim=1))


def own_output_as_input(m, x):
    h = m.rnn(x[:, 0])
    for _ in range(2):
        h = m.rnn(m.first(h), h)
    return m.head(h)


#: Models of one input.
SEQUENCES = {
    "last step": lambda: net(last),
    "time first, no bias": lambda: net(time_first, batch_first=False, bias=False),
    "stacked both ways": lambda: net(both_ends, features=8, num_layers=2, bidirectional=True),
    "tanh": lambda: net(last, nn.RNN),
    "relu": lambda: net(last, nn.RNN, nonlinearity="relu"),
    "learned start": lambda: net(
        learned_start, num_layers=2, parts=lambda: {"start": nn.Parameter(torch.rand(2, 1, 4))}
    ),
    "encoder and decoder": lambda: net(
        encoder_and_decoder, nn.LSTM, parts=lambda: {"decoder": nn.LSTM(3, 4, batch_first=True)}
    ),
    "computed start": lambda: net(
        computed_start, nn.LSTM, parts=lambda: {"first": nn.Linear(3, 4)}
    ),
    "after a convolution": lambda: net(
        after_convolution, parts=lambda: {"conv": nn.Conv1d(3, 3, 3)}
    ),
    "cell loop": lambda: net(cell_loop, nn.GRUCell),
    "stacked cell loop": lambda: net(
        stacked_cell_loop,
        nn.LSTMCell,
        parts=lambda: {"first": nn.Linear(3, 3), "second": nn.GRUCell(4, 4)},
    ),
    "backward cell loop": lambda: net(backward_cell_loop, nn.RNNCell),
    "own output as input": lambda: net(
        own_output_as_input, nn.GRUCell, parts=lambda: {"first": nn.Linear(4, 3)}
    ),
}


def one_state(m, x, h):
    steps, h = m.rnn(x, h.transpose(0, 1).contiguous())
    return m.head(steps), h.transpose(0, 1)


def two_states(m, x, h, c):
    steps, (h, c) = m.rnn(x, (h[None], c[None]))
    return m.head(steps), h[0], c[0]


def packed_states(m, x, state):
    steps, (h, c) = m.rnn(x, (state[:, 0].unsqueeze(0), state[:, 1].unsqueeze(0)))
    return m.head(steps), torch.stack([h[0], c[0]], 1)


def cell_states(m, x, h, c):
    steps = []
    for t in range(x.size(1)):
        h, c = m.rnn(x[:, t], (h, c))
        steps.append(h)
    return m.head(torch.stack(steps, 1)), h, c


#: Models that take and return their state, with its shapes for one sample.
STREAMS = {
    "gru": (lambda: net(one_state), [(1, 4)]),
    "stacked gru": (lambda: net(one_state, num_layers=2), [(2, 4)]),
    "relu": (lambda: net(one_state, nn.RNN, nonlinearity="relu"), [(1, 4)]),
    "lstm": (lambda: net(two_states, nn.LSTM), [(4,), (4,)]),
    "packed lstm": (lambda: net(packed_states, nn.LSTM), [(2, 4)]),
    "lstm cell": (lambda: net(cell_states, nn.LSTMCell), [(4,), (4,)]),
}
