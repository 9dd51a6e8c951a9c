"""Every op on every engine, against the plain simulator."""

import functools

import numpy as np
import pytest

from tests.op_cases import CASES, input_codes, joined
from tests.support import need_tool
from vecq_hw import engines, ir
from vecq_hw.errors import UnsupportedError
from vecq_hw.sim import plain

TOOLS = {"c": "cc", "hls": "g++", "verilog": "verilator"}
REFUSED = {"verilog": (ir.MatMul, ir.Scan)}


def supported(engine, name):
    return not any(isinstance(node.op, REFUSED.get(engine, ())) for node in CASES[name]().nodes)


@functools.cache
def results(engine):
    """By case, the expected and the found outputs, all from one build."""
    names = [name for name in CASES if supported(engine, name)]
    graph = joined(names)
    codes = input_codes(graph)
    pairs = zip(plain.run(graph, codes), engines.runner(graph, engine)(codes), strict=True)
    return {name: [next(pairs) for _ in CASES[name]().outputs] for name in names}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "engine",
    [
        pytest.param(e, marks=[pytest.mark.slow] * (e in ("hls", "verilog")))
        for e in engines.ENGINES
    ],
)
def test_op(engine, name, request):
    if engine == "verilog":  # an optimizer may expose a fault in our own C++, but not in this
        request.getfixturevalue("unoptimized")
    if engine in TOOLS:
        need_tool(TOOLS[engine])
    if not supported(engine, name):
        with pytest.raises(UnsupportedError, match=name):
            engines.runner(CASES[name](), engine)
        return
    for expected, found in results(engine)[name]:
        np.testing.assert_array_equal(found, expected)


def test_the_cases_cover_every_op():
    assert {type(node.op) for node in joined(CASES).walk()} == set(ir.Op.__subclasses__())
