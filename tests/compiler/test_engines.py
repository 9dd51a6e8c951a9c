"""The compiled cases on the other engines, side by side in one graph to pay for one build."""

from dataclasses import replace

import numpy as np
import pytest

import vecq_hw
from tests.compiler.cases import CASES, PITFALLS
from tests.compiler.cases.registry import assert_same
from tests.support import need_tool
from vecq_hw import ir

#: Some cases saturate their input on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.SaturationWarning")


def joined(cases):
    builder, outputs, input_edges, output_edges = ir.Builder(), [], [], []
    for name, case in cases.items():
        graph = case.graph
        new = {x: builder.input(x.shape, x.lo, x.hi) for x in graph.inputs}
        for node in graph.nodes:
            new[node.output] = builder.add(node.name, node.op, *(new[x] for x in node.inputs))
        outputs += [new[y] for y in graph.outputs]
        input_edges += [replace(edge, name=f"{name} {edge.name}") for edge in graph.input_edges]
        output_edges += [replace(edge, name=f"{name} {edge.name}") for edge in graph.output_edges]
    parts = builder.inputs, builder.nodes, outputs, input_edges, output_edges
    return ir.Graph(*map(tuple, parts))


@pytest.mark.parametrize(
    ("engine", "tool", "cases"),
    [("c", "cc", CASES), ("hls", "c++", PITFALLS), ("verilog", "verilator", PITFALLS)],
    ids=["c", "hls", "verilog"],
)
@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
def test_cases_give_the_oracles_values(engine, tool, cases):
    need_tool(tool)
    inputs = {f"{name} {key}": x for name in cases for key, x in cases[name].inputs.items()}
    count = max(map(len, inputs.values()))
    inputs = {key: np.resize(x, (count, *x.shape[1:])) for key, x in inputs.items()}
    expected = {f"{name} {key}": y for name in cases for key, y in cases[name].expected.items()}
    outputs = vecq_hw.simulate(joined(cases), inputs, engine=engine)
    assert_same({key: y[: len(expected[key])] for key, y in outputs.items()}, expected)
