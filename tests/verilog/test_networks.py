"""Whole networks: every bit, and the cycles that their plans promise."""

import dataclasses
import shutil

import numpy as np
import pytest

import vecq_hw
from tests import op_cases
from tests.hardware import designs
from tests.support import data_path
from tests.verilog.checks import bench_of, lint_design, run_exactly, survives_stalls_and_resets
from vecq_hw.errors import VecQError
from vecq_hw.hardware import make_plan
from vecq_hw.hardware.stages.lanewise import Add
from vecq_hw.hardware.stages.line_buffers import Window


def check_network(plan, codes):
    bench = bench_of(plan)
    figures = run_exactly(bench, codes)
    assert figures["cycles a frame"] == pytest.approx(plan.cycles, rel=0.05)
    assert figures["array busy"] >= 0.95
    assert 0.5 * plan.design.latency < figures["latency"] <= plan.design.latency
    survives_stalls_and_resets(bench, [x[:6] for x in codes])
    lint_design(bench)
    return figures


@pytest.mark.slow
def test_the_demo_network(demo_folder):
    graph = vecq_hw.compile_qonnx(demo_folder / "model.onnx")
    images = np.load(demo_folder / "inputs.npy")[:64]
    np.testing.assert_array_equal(
        vecq_hw.simulate(graph, images, engine="verilog"), vecq_hw.simulate(graph, images)
    )
    check_network(make_plan(graph), op_cases.input_codes(graph, 64))


@pytest.mark.slow
def test_tfc_reaches_the_rate_that_finn_publishes():
    graph = vecq_hw.compile_qonnx(data_path("qonnx/TFC_2W2A.onnx"))
    plan = make_plan(graph, fps=1.19e6, clock_mhz=100, part="PYNQ-Z2")
    figures = check_network(plan, op_cases.input_codes(graph, 400))
    assert 100e6 / figures["cycles a frame"] >= 1.19e6


@pytest.fixture(scope="module")
def residual():
    return make_plan(op_cases.CASES["residual"]())


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
def test_a_residual_network(residual):
    check_network(residual, op_cases.input_codes(residual.graph, 64))


@pytest.mark.usefixtures("unoptimized")
def test_a_skip_fifo_cut_short_is_reported_as_a_deadlock(residual):
    add = next(stage for stage in residual.design.stages if isinstance(stage, Add))
    path = [s for s in residual.design.streams if s.tensor == add.inputs[1].tensor]
    short = dataclasses.replace(residual, fifo_depths={s.name: 2 for s in path})
    with pytest.raises(VecQError, match="deadlock after 0 frames"):
        bench_of(short).run(op_cases.input_codes(short.graph))


@pytest.mark.usefixtures("unoptimized")
def test_a_run_too_short_for_a_steady_state_claims_no_rate():
    plan = make_plan(designs.dense(2, 2))
    assert list(run_exactly(bench_of(plan), op_cases.input_codes(plan.graph, 4))) == ["latency"]


@pytest.mark.usefixtures("unoptimized")
def test_a_short_run_says_when_its_frames_end(residual):
    ends = bench_of(residual).run(op_cases.input_codes(residual.graph, 4)).frame_ends
    assert np.diff(ends).tolist() == pytest.approx([residual.cycles] * 3, rel=0.05)


@pytest.mark.usefixtures("unoptimized")
def test_no_frames_give_no_frames(residual):
    (empty,) = bench_of(residual).run([np.zeros((0, 8, 8, 4), int)]).outputs
    assert empty.shape == (0, 1, 1, 3)


@pytest.mark.usefixtures("unoptimized")
def test_line_buffers_load_ahead_and_so_are_never_slower_than_planned():
    plan = make_plan(op_cases.joined(["conv_uneven"]))
    windows = [stage for stage in plan.design.stages if isinstance(stage, Window)]
    bench = bench_of(plan)
    figures = run_exactly(bench, op_cases.input_codes(plan.graph, 64))
    assert windows[0].outputs[0].beats <= figures["cycles a frame"] < plan.cycles


@pytest.mark.usefixtures("unoptimized")
def test_a_build_that_lost_a_memory_file_gives_no_numbers(residual, tmp_path):
    bench = bench_of(residual)
    bench.folder = shutil.copytree(bench.folder, tmp_path / "build")
    next((bench.folder / "mem").iterdir()).unlink()
    with pytest.raises(VecQError, match=r"cannot read mem/\w+\.mem. Set the top's MEM"):
        bench.run(op_cases.input_codes(residual.graph))
