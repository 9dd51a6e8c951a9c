import gc
import tracemalloc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vecq_hw
from tests.op_cases import CASES, conv, input_codes, rescale
from vecq_hw import ir
from vecq_hw.sim import fast, plain

pairs = st.tuples(st.integers(1, 3), st.integers(1, 3))


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    kernel=pairs,
    stride=pairs,
    dilation=pairs,
    tile=pairs,
    padding=st.tuples(*[st.integers(0, 2)] * 4),
    groups=st.sampled_from([1, 1, 2, 4]),
    bits=st.sampled_from([1, 2, 8]),
    top=st.sampled_from([1, 255, 1 << 20]),
)
def test_convolution_rescale_and_pool(tile, groups, bits, top, **window):
    random, builder = np.random.default_rng(0), ir.Builder()
    x = builder.input((16, 15, 4), -top, top)
    y = builder.add("conv", conv(random, x, 4, bits, groups, pad_value=1, **window), x)
    y = builder.add("rescale", rescale(random, y, shift=40), y)
    graph = builder.finish(builder.add("pool", ir.Pool("max", ir.Window(tile, tile)), y))
    codes = input_codes(graph)
    np.testing.assert_array_equal(fast.FastSimulator(graph)(codes)[0], plain.run(graph, codes)[0])


@pytest.mark.parametrize("edge", [24, 53])
def test_sums_just_past_what_a_float_holds(edge):
    builder = ir.Builder()
    x = builder.input((1, 1, 3), 0, 1 << edge - 1)
    graph = builder.finish(builder.add("sum", ir.Conv(ir.Weights(np.ones((1, 1, 1, 3), int))), x))
    codes = np.array([x.hi, x.hi, 1]).reshape(1, 1, 1, 3)
    assert fast.FastSimulator(graph)([codes])[0].item() == (1 << edge) + 1


def test_blocks_and_threads_keep_the_order(monkeypatch):
    monkeypatch.setattr(fast, "_BLOCK", 100)
    monkeypatch.setattr(fast, "_BATCH", 1 << 16)
    graph = CASES["cnn"]()
    codes = input_codes(graph, 16001)
    np.testing.assert_array_equal(fast.FastSimulator(graph)(codes)[0], plain.run(graph, codes)[0])


def test_memory_does_not_grow_with_the_samples():
    graph = CASES["cnn"]()

    def peak(count):
        x = np.broadcast_to(np.float32(3), (count, 8, 8, 1))
        tracemalloc.start()
        y = vecq_hw.simulate(graph, x)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most - y.nbytes

    assert peak(200_000) < 2 * peak(20_000)


def test_simulating_does_not_keep_a_graph_alive():
    graph = CASES["dense"]()
    vecq_hw.simulate(graph, np.zeros((1, 1, 1, 37)))
    reference = weakref.ref(graph)
    del graph
    gc.collect()
    assert reference() is None
