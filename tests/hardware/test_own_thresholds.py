"""The plan's choice between thresholds that channels share and those of their own."""

import json

import numpy as np
import pytest

import vecq_hw
from tests.compiler.test_shared_steps import network
from tests.op_cases import input_codes
from vecq_hw.hardware import make_plan, read_plan
from vecq_hw.sim import plain

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.SaturationWarning")


@pytest.fixture(scope="module")
def graph():
    return vecq_hw.compile_qonnx(network("sigmoid", 8, 8, 40)[0])


def test_they_are_shared_only_where_that_is_cheaper(graph):
    slow, fast = (make_plan(graph, fps=fps, target="verilog") for fps in (1e5, 1e8))
    assert not slow.own_thresholds and fast.own_thresholds and fast.resources.dsps == 0
    codes = input_codes(graph)
    np.testing.assert_equal(plain.run(fast.built_graph, codes), plain.run(graph, codes))


@pytest.mark.parametrize("goal", [{"fps": 5e7}, {"load_weights": True}])
def test_a_plans_file_keeps_the_choice(graph, goal, tmp_path):
    plan = make_plan(graph, **goal)
    assert len(plan.built_graph.nodes) < len(graph.nodes)
    (tmp_path / "plan.json").write_text(plan.to_json())
    assert read_plan(tmp_path / "plan.json", graph).to_json() == plan.to_json()


def test_plans_of_version_1_share_none(graph, tmp_path):
    data = json.loads(make_plan(graph, fps=5e7).to_json()) | {"version": 1}
    assert data.pop("own_thresholds")
    (tmp_path / "plan.json").write_text(json.dumps(data))
    assert read_plan(tmp_path / "plan.json", graph).own_thresholds


def test_a_line_of_40_bits_is_not_tried_as_thresholds():
    graph = vecq_hw.compile_qonnx(network("falling", 10, 16, 6)[0])
    assert max(node.output.bits for node in graph.nodes) > 32
    assert make_plan(graph).resources.brams < 20
