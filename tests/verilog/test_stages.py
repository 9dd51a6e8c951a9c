"""Every module, at foldings that divide nothing, against the integer simulator."""

import numpy as np
import pytest

from tests import op_cases
from tests.hardware import designs
from tests.verilog.checks import bench_of, lint_design, run_exactly, survives_stalls_and_resets
from vecq_hw import ir
from vecq_hw.hardware import Plan
from vecq_hw.hardware.lowering import Folding

pytestmark = pytest.mark.usefixtures("unoptimized")

CASES = """
dense_w1a1 dense_w16a16 dense_wide_input dense_ternary dense_offset conv_w3_prime conv_1d
depthwise max_2x2 sum_global threshold threshold_shared threshold_wide rescale rescale_wide
rescale_unshifted table table_shared add mul three_way_fork resample_pad_and_crop piecewise
piecewise_wide piecewise_widest piecewise_shift
"""


def corner_cases():
    """Tensors of one value, of one sign or far from zero, and weights that are all alike."""
    builder, random = ir.Builder(), np.random.default_rng(0)
    ranges = ((5, 5), (-1, 0), (-9, -6), (250, 255))
    single, bit, negative, high = (builder.input((2, 2, 3), *ends) for ends in ranges)

    def dense(x, *values):
        return ir.Conv(ir.Weights(random.choice(values, (2, 1, 1, 3)))), x

    ones = op_cases.ones(single)
    nodes = [
        dense(high, 0),
        dense(high, 100, 101),
        dense(negative, -1, 0),
        dense(bit, -4, 1, 3),
        (ir.Table(np.array([[-7]])), single),
        (ir.Table(random.integers(-9, 9, (3, 6))), high),
        (ir.Rescale(0 * ones, 3 * ones, 40, 2, 2), negative),
        (ir.Rescale(ones, -250 * ones, 1, -100, 100), high),
        (ir.Threshold(np.array([[7], [-7], [-9]]), np.array([-1, 1, 1]), -1), negative),
        (ir.Add(ones, ones), negative, high),
        (ir.Add(ones, -50 * ones), high, single),
        (ir.Mul(), negative, bit),
        (ir.Pool("max", ir.Window((2, 2))), bit),
    ]
    return builder.finish(*(builder.add(type(op).__name__, op, *x) for op, *x in nodes))


GRAPHS = {
    "op cases": lambda: op_cases.joined(CASES.split()),
    "random geometry": lambda: designs.random_layers(seed=1, count=12),
    "corner cases": corner_cases,
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.slow
def test_any_folding_is_exact_under_stalls_and_resets_and_passes_lint(name):
    bench = bench_of(designs.randomly_folded(GRAPHS[name](), seed=2))
    survives_stalls_and_resets(bench)
    lint_design(bench)


@pytest.mark.slow
def test_shared_multipliers_whole_windows_and_memories_in_pieces():
    bench = bench_of(designs.array_forms())
    codes = op_cases.input_codes(bench.plan.graph, 4)
    run_exactly(bench, codes)
    run_exactly(bench, codes, stall=40, reset=333)
    lint_design(bench)


@pytest.mark.slow
def test_unrolled_layers():
    bench = bench_of(designs.unrolled_layers())
    survives_stalls_and_resets(bench, op_cases.input_codes(bench.plan.graph, 40))
    lint_design(bench)


def test_a_word_of_1025_bits():
    builder = ir.Builder()
    x = builder.input((1, 2, 205), -16, 15)
    y = builder.add("dense", op_cases.conv(np.random.default_rng(0), x, 2), x)
    foldings = {"in0": Folding(205), y.name: Folding(1, 205), "out0": Folding(3)}
    plan = Plan(builder.finish(y), foldings)
    assert plan.design.streams[0].width == 1025
    run_exactly(bench_of(plan), op_cases.input_codes(plan.graph), stall=30)
