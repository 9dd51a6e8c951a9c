"""A stream, a step or a chunk at a time, gives the bits of the whole sequence."""

import numpy as np
import pytest
import torch
from torch import nn

import vecq_hw
from tests.recurrent.networks import STEPS, STREAMS, compiled, converted, data, net
from tests.recurrent.test_deployment import assert_verifies
from vecq_hw import engines, ir
from vecq_hw.nn import VecQIdentity
from vecq_hw.sim.inputs import ModelInputs

QUICK = [("stacked gru", 4), ("packed lstm", 8)]
SLOW = [("relu", 8), ("lstm cell", 4)]


def in_chunks(run, x, states, size):
    """The result for each chunk of `x`, and the last states."""
    results = []
    for start in range(0, STEPS, size):
        y, *states = run(x[:, start : start + size], *states)
        results.append(y)
    return results, states


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, act_bits", [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_chunks_give_the_bits_of_the_whole(name, act_bits, tmp_path):
    build, shapes = STREAMS[name]
    x, *states = inputs = data(*shapes)
    qmodel = converted(build(), inputs, act_bits=act_bits).requires_grad_(False)
    graphs = {n: compiled(qmodel, (x[:, :n], *states), tmp_path) for n in (1, 2, STEPS)}
    trained, *trained_states = qmodel(*inputs)
    whole, *last = vecq_hw.simulate(graphs[STEPS], [a.numpy() for a in inputs]).values()
    np.testing.assert_allclose(whole, trained, atol=1e-5)
    assert all(map(np.array_equal, last, trained_states))

    for size in (1, 2):
        graph, first = graphs[size], (x[:, :size], *states)
        assert_verifies(graph, qmodel, first)
        assert all(map(torch.equal, in_chunks(qmodel, x, states, size)[1], trained_states))

        def simulate(*given, graph=graph):
            return [*vecq_hw.simulate(graph, [np.asarray(a) for a in given]).values()]

        results, ends = in_chunks(simulate, x, states, size)
        assert np.array_equal(np.concatenate(results, 1), whole)
        assert all(map(np.array_equal, ends, last))

        # The codes of a state go back in as they came out, byte for byte.
        def encoded(*given, graph=graph):
            return ModelInputs(graph, [np.asarray(a) for a in given]).codes(slice(0, len(x)))

        out = engines.runner(graph, "numpy")(encoded(*first))[1:]
        back = encoded(first[0], *simulate(*first)[1:])[1:]
        assert [a.ravel().tolist() for a in out] == [a.ravel().tolist() for a in back]
        types = [[ir.dtype_for(t.lo, t.hi) for t in ts[1:]] for ts in (graph.inputs, graph.outputs)]
        assert types[0] == types[1]


def whole_sequence(m, x):
    return m.head(m.rnn(x)[0])


@pytest.mark.parametrize("act_bits", [4, 8])
def test_a_state_dict_passes_from_the_model_without_states(act_bits):
    x, h, c = inputs = data((4,), (4,))
    trained = converted(net(whole_sequence, nn.LSTM), (3 * x,), act_bits=act_bits)
    stream = converted(STREAMS["lstm"][0](), inputs, act_bits=act_bits)
    stream.load_state_dict(trained.state_dict())
    assert torch.equal(stream(x, 0 * h, 0 * c)[0], trained(x))


def test_a_released_state_dict_with_ranges_for_the_states_loads():
    """That release rounded h, c and x, in this order, each to a measured range."""
    qmodel = converted(STREAMS["lstm"][0](), data((4,), (4,)))
    state = {k: x for k, x in qmodel.state_dict().items() if not k.startswith("activations")}
    for name, limit in {"input": 1.0, "input_1": 2.0, "input_2": 3.0}.items():
        quantizer = VecQIdentity()
        quantizer.quantizer.range.fill_(limit)
        state |= quantizer.state_dict(prefix=f"activations.{name}.")
    qmodel.load_state_dict(state)
    assert qmodel.activations.input.quantizer.range == 3


def test_a_promise_of_unsigned_inputs_leaves_states_signed():
    x, h = data((1, 4))
    model = STREAMS["gru"][0]()
    qmodel = converted(model, (x.abs(), h), input_signed=False, input_bits=10)
    torch.testing.assert_close(qmodel(x.abs(), h), model(x.abs(), h), atol=0.05, rtol=0)
