"""The host engine's own Softmax gives numpy's bits, or leaves the work to numpy."""

from dataclasses import replace

import numpy as np
import pytest

import vecq_hw
from tests.c import graphs
from vecq_hw.backends.c import engine

TO_INT8 = (("div", np.array(1 / 256)), ("Round", None), ("add", np.array(-128.0)))


def softmax_of_the_input(classes, **edge):
    net = graphs.Net()
    x = net.input((1, 1, classes), -128, 127)
    graph = net.finish(net.op(vecq_hw.ir.Reshape(x.shape), x))
    options = {"shape": (classes,), "function": "Softmax", "axes": (0,), **edge}
    return replace(graph, output_edges=(replace(graph.output_edges[0], **options),))


@pytest.fixture
def left_to_numpy(monkeypatch):
    calls, decode = [], engine.decode
    monkeypatch.setattr(engine, "decode", lambda *args: calls.append(1) or decode(*args))
    return calls


@pytest.mark.parametrize("scale", [0.01, 0.3, 7.0])
@pytest.mark.parametrize(
    "edge", [{}, {"final_steps": (*TO_INT8, ("min", np.array(127.0))), "dtype": "int8"}]
)
def test_it_gives_numpys_bits(left_to_numpy, scale, edge):
    graph = softmax_of_the_input(12, scale=scale, bias=0.1, **edge)
    shape = graph.input_edges[0].shape
    x = np.random.default_rng(0).integers(-128, 128, (50, 20, *shape)).astype(np.float32)
    for batch in x:
        ours, expected = (vecq_hw.simulate(graph, batch, engine=name) for name in ("c", "numpy"))
        assert (ours.dtype, ours.shape) == (expected.dtype, expected.shape)
        assert ours.tobytes() == expected.tobytes()
    assert len(left_to_numpy) <= 2


def test_a_tie_is_left_to_numpy(left_to_numpy):
    graph = softmax_of_the_input(2, final_steps=(("Round", None),))
    x = np.ones((1, *graph.input_edges[0].shape), np.float32)
    assert np.array_equal(vecq_hw.simulate(graph, x, engine="c"), vecq_hw.simulate(graph, x))
    assert left_to_numpy
