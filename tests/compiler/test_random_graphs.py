"""Random networks against the oracle. VECQ_HW_EXAMPLES sets how many, for a longer search."""

import os

import pytest
from hypothesis import HealthCheck, assume, given, note, settings
from hypothesis import strategies as st
from onnx import printer

import vecq_hw
from tests import oracle
from tests.compiler.cases.registry import assert_same
from tests.compiler.random_models import ImageModel, LooseModel, TensorModel
from tests.compiler.test_inexact import check_bound
from vecq_hw.errors import UnsupportedError
from vecq_hw.verify import verify

seeded = settings(
    max_examples=int(os.environ.get("VECQ_HW_EXAMPLES", 100)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)


def drawn(kind, data):
    builder = kind(data.draw)
    model = builder.model()
    note(printer.to_text(model))
    return model, builder.net.inputs


def within_62_bits(function, *arguments):
    """Sums of sums with no quantizer between may be refused as too wide, and for nothing else."""
    try:
        return function(*arguments)
    except UnsupportedError as error:
        too_wide = "62 bits", "wide sum", "many steps", "wrong by more than one"
        assume(not any(cause in error.cause for cause in too_wide))
        raise


@seeded
@given(st.data())
@pytest.mark.slow
def test_ordinary_network_is_exact_and_verifies(data):
    model, inputs = drawn(ImageModel, data)
    graph = vecq_hw.compile_qonnx(model)
    assert graph.inexact == ()
    assert_same(vecq_hw.simulate(graph, inputs), oracle.run(model, inputs))
    assert verify(graph, inputs).passed


@seeded
@given(st.data())
def test_tensors_of_any_rank(data):
    model, inputs = drawn(TensorModel, data)
    graph = within_62_bits(vecq_hw.compile_qonnx, model)
    assume(not graph.inexact)
    assert_same(vecq_hw.simulate(graph, inputs), oracle.run(model, inputs))
    assert verify(graph, inputs).passed


@pytest.mark.slow
@seeded
@given(st.data())
def test_network_without_inner_quantizers_keeps_to_its_bound(data):
    within_62_bits(check_bound, *drawn(LooseModel, data))
