"""Unrolled layers, with their netlists evaluated gate by gate."""

import numpy as np
import pytest

from tests.hardware import designs
from tests.op_cases import input_codes
from tests.support import data_path
from vecq_hw import compile_qonnx
from vecq_hw.hardware import circuits, make_plan, read_plan
from vecq_hw.hardware.stages.circuit import Circuit
from vecq_hw.sim import plain


def evaluated(netlist, vectors, y):
    """What the docstrings of the wires say, on unbounded integers."""
    value = {}
    for wire in netlist.wires:
        match wire:
            case circuits.Lane():
                whole = vectors[:, wire.index].astype(object)
            case circuits.Adder():
                right = value[wire.right]
                right = 2**wire.right.bits - right if wire.subtracts else right
                whole = (value[wire.left] << wire.left_shift) + (right << wire.right_shift)
                assert whole.max() < 2**wire.bits
            case circuits.Offset():
                source = value[wire.source] if wire.source else np.zeros(len(vectors), object)
                whole = wire.constant + wire.sign * (source << wire.shift)
            case circuits.Clamped():
                given = with_sign(value[wire.source], wire.source.bits)
                whole = given >> wire.shift
                whole = whole - wire.to_even * (given % 2**wire.shift == 0) * (whole % 2)
                whole = whole if wire.lo is None else np.maximum(whole, wire.lo)
                whole = whole if wire.hi is None else np.minimum(whole, wire.hi)
        value[wire] = whole % 2**wire.bits
    codes = np.column_stack([value[wire] for wire in netlist.outputs])
    return with_sign(codes, y.bits) if y.signed else codes


def with_sign(codes, bits):
    return codes - (codes >> bits - 1 << bits)


def check(stage, graph):
    x, y = stage.nodes[0].inputs[0], stage.nodes[-1].output
    given, expected = plain.run(graph.up_to(x, y), input_codes(graph, 50))
    found = evaluated(stage.netlist, given.reshape(-1, stage.values), y)
    np.testing.assert_array_equal(found, expected.reshape(found.shape))


@pytest.mark.parametrize("seed", range(4))
def test_netlists_are_exact(seed):
    plan = designs.unrolled_layers(seed)
    first, second, *_, whole = (s for s in plan.design.stages if isinstance(s, Circuit))
    assert (len(first.nodes), len(second.nodes)) == (4, 5)  # the fork between keeps them apart
    for stage in (first, second, whole):
        check(stage, plan.graph)


def test_a_layer_at_one_result_per_cycle_is_shared_adders_and_nothing_else(tmp_path):
    graph = designs.dense(32, 32, top=15)
    plan = make_plan(graph, fps=1e8)
    _, circuit, _ = plan.design.stages
    check(circuit, graph)
    adders = sum(isinstance(wire, circuits.Adder) for wire in circuit.netlist.wires)
    assert adders < 32 * 31 / 2 and plan.cycles == 1
    assert plan.figures()["memory_bits"] == plan.resources.dsps == 0
    (tmp_path / "plan.json").write_text(plan.to_json())
    assert read_plan(tmp_path / "plan.json", graph).to_json() == plan.to_json()


def test_jet_tagging_is_one_circuit_of_at_most_20_cycles():
    path = data_path("qonnx/qkeras_jettagging.onnx")
    plan = make_plan(compile_qonnx(path, input_format="fixed<16,6>"), fps=1e8)
    _, circuit, _ = plan.design.stages
    check(circuit, plan.graph)
    assert circuit.pipeline_cycles <= 20
