"""The embedding module, against the integer simulator."""

import numpy as np
import pytest

from tests import op_cases
from tests.verilog.checks import bench_of, lint_design, survives_stalls_and_resets
from vecq_hw import ir
from vecq_hw.hardware import Plan
from vecq_hw.hardware.lowering import Folding


@pytest.mark.slow
def test_every_grid_and_folding_is_exact_under_stalls_and_resets_and_passes_lint():
    builder, random = ir.Builder(), np.random.default_rng(0)
    tables = [
        (op_cases.odd(random, 3, 300, 5).values, 2),
        (op_cases.odd(random, 1, 16, 7).values, 1),
        (random.integers(-7, 8, (5, 4)), 4),
        (random.integers(100, 104, (8, 3)), 2),
        (np.array([[3, -1, 1]]), 1),
    ]
    outputs, foldings = [], {}
    for i, (table, lanes) in enumerate(tables):
        tokens = builder.input((1, 6, 1), 0, len(table) - 1)
        outputs.append(y := builder.add("table", ir.Embedding(ir.Weights(table)), tokens))
        foldings |= {f"in{i}": Folding(1), y.name: Folding(lanes), f"out{i}": Folding(lanes)}
    bench = bench_of(Plan(builder.finish(*outputs), foldings))
    survives_stalls_and_resets(bench)
    lint_design(bench)
