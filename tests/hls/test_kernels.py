"""The kernels against the numpy simulator, whose outputs are the benches' vectors."""

import itertools
import re

import numpy as np
import pytest

from tests.hardware import designs
from tests.hls.projects import assert_passes, make, write
from tests.op_cases import CASES, conv, input_codes, joined, rescale
from vecq_hw import VecQError, ir
from vecq_hw.backends import hls
from vecq_hw.hardware import Plan, make_plan
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.plan import choices
from vecq_hw.sim import plain


@pytest.mark.slow
def test_every_op_at_one_lane_with_the_storage_of_synthesis(tmp_path):
    graph = joined(CASES)
    write(tmp_path, graph, plan=designs.folded(graph, lambda: 1))
    assert_passes(make(tmp_path, flags="-O0 -DVECQ_EXACT_STORAGE"))


@pytest.mark.slow
def test_every_op_at_uneven_foldings_under_the_sanitizers(tmp_path):
    graph = joined(CASES)
    write(tmp_path, graph, plan=designs.randomly_folded(graph, 1))
    # Checks that trap or are called build in half the time. To see a message, drop these flags.
    flags = "-fsanitize-trap=undefined -fsanitize-address-outline-instrumentation"
    assert_passes(make(tmp_path, "sanitized", flags=flags))
    warnings = make(tmp_path, "build/bench", "g++", "-fsyntax-only")
    assert (warnings.returncode, warnings.stdout) == (0, "")


@pytest.mark.slow
def test_random_geometries_and_odd_wiring_over_bounded_streams(tmp_path):
    graph = designs.random_layers(2, 40)
    write(tmp_path, graph, plan=designs.randomly_folded(graph, 2))
    assert_passes(make(tmp_path, "bounded"))


@pytest.mark.slow
def test_optimised_builds_have_no_warning(tmp_path):
    names = ["cnn", "three_way_fork", "resample_bilinear", "shuffle", "embedding", "scan"]
    assert_passes(make(write(tmp_path, joined(names)), compiler="g++", flags="-O2"))


@pytest.mark.slow
def test_shared_multipliers_whole_windows_and_memories_in_pieces(tmp_path):
    plan = designs.array_forms()
    assert_passes(make(write(tmp_path, plan.graph, plan=plan), flags="-O0 -DVECQ_EXACT_STORAGE"))


@pytest.mark.slow
@pytest.mark.parametrize("load_weights", [False, True])
def test_deep_constants_come_in_pieces_that_vivado_does_not_pad(tmp_path, load_weights):
    builder, random, channels = ir.Builder(), np.random.default_rng(0), 2 * 4200
    x = builder.input((1, 1, channels), -8, 7)
    x = builder.add("add", ir.Add(*random.integers(1, 4, (2, channels))), x, x)
    x = builder.add("scale", rescale(random, x, -300, 300), x)
    steps = builder.add("steps", rescale(random, x, 0, 3), x)
    graph = builder.finish(
        builder.add("table", ir.Table(random.integers(0, 99, (channels, 4))), steps)
    )
    foldings = {name: Folding(2, thresholds=name == steps.name) for name, _, _ in choices(graph)}
    write(tmp_path, graph, plan=Plan(graph, foldings, load_weights=load_weights))
    text = (tmp_path / "model_weights.hpp").read_text() + (tmp_path / "model_top.cpp").read_text()
    shapes = re.findall(r"(?:addends|level\d|values)\[(\d+)\]\[(\d+)\]", text)
    assert len(shapes) == 4 and all(int(n) > 2 and int(d).bit_count() == 1 for n, d in shapes)
    assert_passes(make(tmp_path))


@pytest.mark.slow
def test_unrolled_layers_over_bounded_streams(tmp_path):
    plan = designs.unrolled_layers(seed=1)
    assert_passes(make(write(tmp_path, plan.graph, plan=plan), "bounded"))


@pytest.mark.slow
def test_words_of_1025_and_4096_bits(tmp_path):
    builder, random = ir.Builder(), np.random.default_rng(0)
    inputs = [builder.input((1, 2, 300), -16, 15), builder.input((1, 1, 600), 0, 255)]
    graph = builder.finish(*(builder.add("wide", conv(random, x, 2), x) for x in inputs), inputs[1])

    def widen(data):
        data["folding"]["t2"] |= {"pe": 2, "simd": 205}
        data["folding"]["t3"] |= {"pe": 2, "simd": 512}
        for port, lanes in (("in0", 129), ("in1", 512), ("out2", 512)):
            data["folding"][port]["lanes"] = lanes

    plan = designs.edited(graph, tmp_path, widen)
    assert {1025, 4096} <= {stream.width for stream in plan.design.streams}
    assert_passes(make(write(tmp_path, graph, plan=plan)))


@pytest.mark.slow
def test_a_residual_network_finishes_at_the_planned_depths(tmp_path):
    assert_passes(make(write(tmp_path, joined(["residual", "three_way_fork"])), "bounded", "g++"))


@pytest.mark.slow
def test_skips_around_every_kind_of_stage_finish_at_the_planned_depths(tmp_path):
    graph = designs.skips()
    assert_passes(make(write(tmp_path, graph, plan=designs.randomly_folded(graph, 0)), "bounded"))


@pytest.mark.slow
def test_a_skip_fifo_cut_short_deadlocks_though_plain_simulation_passes(tmp_path):
    graph = CASES["residual"]()
    plan = make_plan(graph)
    skip = max(plan.design.streams, key=lambda stream: ("fork" in stream.name, stream.depth))
    cut = {skip.name: 8}  # less than the row that a 3 x 3 window holds back
    plan = designs.edited(graph, tmp_path, lambda data: data.update(fifo_depths=cut), plan)
    assert_passes(make(write(tmp_path, graph, plan=plan)))
    done = make(tmp_path, "bounded")
    assert done.returncode and done.stdout.startswith("FAIL: deadlock\n")
    assert f"full: {skip.name}\n" in done.stdout


def test_the_engine_takes_any_batch_at_a_given_plan():
    graph = CASES["conv_w3_prime"]()
    run = hls.load(graph, plan=designs.folded(graph, itertools.cycle([2, 3]).__next__))
    (x,) = input_codes(graph, 7)
    for count in (0, 1, 7):
        (y,), (expected,) = run([x[:count]]), plain.run(graph, [x])
        np.testing.assert_array_equal(y, expected[:count], strict=True)


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(VecQError, match=r"Cannot find no-such-compiler .* Install g\+\+"):
        hls.load(CASES["dense"]())
