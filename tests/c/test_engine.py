"""The host engine against the reference simulator, on every kernel that this processor has."""

import dataclasses
import gc
import os
import signal
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from tests import op_cases
from tests.c import graphs, host_graphs
from tests.support import ROOT, need_tool
from vecq_hw import ir
from vecq_hw.backends import c
from vecq_hw.backends.c import library
from vecq_hw.backends.c.host import direct, program, winograd
from vecq_hw.errors import MissingToolError, VecQError
from vecq_hw.sim import edges, plain


def check(graph, counts=(1, 35), threads=(1,), kernels=None):
    codes = op_cases.input_codes(graph, max(3, *counts))
    expected = plain.run(graph, codes)
    for name in kernels or library.available():
        for thread_count in threads:
            engine = c.load(graph, threads=thread_count, kernels=name)
            for count in counts:
                results = engine([x[-count:] for x in codes])
                for y, result, wanted in zip(graph.outputs, results, expected, strict=True):
                    np.testing.assert_array_equal(result, wanted[-count:], f"{name}: {y}")


FAMILIES = (*graphs.FAMILIES, *host_graphs.FAMILIES)


def check_all(**options):
    check(op_cases.joined(op_cases.CASES), **options)
    for family in FAMILIES:
        check(graphs.side_by_side(family), **options)


def kernels_of(graph, kernels=library.KERNELS["vnni"]):
    """The name of each step's kernel."""
    built, steps = program.HostProgram(graph, kernels), program.fuse(program.schedule(graph))
    return [built._describe(step).function.partition("_")[2] for step in steps]


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | environment)


def test_every_op():
    check(op_cases.joined(op_cases.CASES))


@pytest.mark.parametrize("family", graphs.FAMILIES)
def test_layers(family):
    check(graphs.side_by_side(family))


@pytest.mark.parametrize("family", host_graphs.FAMILIES)
def test_the_engines_own_kernels(family):
    check(graphs.side_by_side(family), counts=(1, 4))


def test_a_rescale_in_floats_gives_the_same_level_for_every_sum():
    graph = graphs.side_by_side(host_graphs.every_sum)
    codes = [np.moveaxis(np.indices((256, 256)), 0, -1)[None]]
    for result, wanted in zip(c.load(graph)(codes), plain.run(graph, codes), strict=True):
        np.testing.assert_array_equal(result, wanted)


def test_floats_are_taken_only_where_they_reach_each_level_at_the_same_sum():
    random, x = np.random.default_rng(0), ir.Tensor("x", (1, 1, 300), -(1 << 27), 1 << 27)
    multiplier = random.integers(1 << 26, 1 << 27, 300) >> random.integers(0, 9, 300)
    addend = random.integers(0, 255 << 36, 300)
    exact, start, *bits = direct.float_rows(ir.Rescale(multiplier, addend, 36, 0, 255), x)
    slope, intercept = (row.view(np.float32).astype(np.float64) for row in bits)
    near = ((np.arange(1, 256)[:, None] << 36) - addend) // multiplier + np.c_[[-1, 0, 1]][
        ..., None
    ]
    levels = np.floor((near + start).astype(np.float32) * slope + intercept)
    same = (levels == (near * multiplier + addend) >> 36).all(axis=(0, 1))
    assert same[exact].all()
    assert 50 < exact.sum() <= same.sum() < 280


def test_winograd_is_taken_up_to_its_limits_and_not_beyond():
    assert kernels_of(graphs.side_by_side(host_graphs.patches)) == ["winograd"] * 4 + ["gemm"] * 2


def test_winograd_can_transform_small_weights_on_the_way(monkeypatch):
    def tuning(name):
        return dataclasses.replace(library.KERNELS[name], spare_adders=True)

    monkeypatch.setattr(library, "tuning", tuning)
    monkeypatch.setattr(winograd, "_MOST_BYTES", (0, 0))
    graph = graphs.side_by_side(host_graphs.small_patches)
    assert kernels_of(graph, tuning("vnni")) == ["winograd"] * 3 + ["gemm"]
    check(graph, counts=(1, 4))


def test_a_residual_add_and_its_rescales_run_inside_the_convolution():
    assert kernels_of(graphs.side_by_side(host_graphs.residuals)) == ["gemm", "gemm", "map"]


def test_every_kernel_can_be_cut_into_parts(monkeypatch):
    monkeypatch.setattr(program, "_work", lambda steps: 1 << 40)  # all is worth a thread
    for family in (*host_graphs.FAMILIES, graphs.fusion, graphs.tiles, graphs.loops):
        graph = graphs.side_by_side(family, seed=1)
        check(graph, counts=(1, 2), threads=(5,), kernels=library.available()[-1:])


def through_edges(shape, lo, hi, input_edge, output_edge):
    net = ir.Builder()
    graph = net.finish(net.input(shape, lo, hi))
    return dataclasses.replace(graph, input_edges=(input_edge,), output_edges=(output_edge,))


def by_numpy(graph, x):
    codes = edges.encode(graph.input_edges[0], graph.inputs[0], x)
    return edges.decode(graph.output_edges[0], codes)


@pytest.mark.parametrize("channels", [1, 3, 6])
@pytest.mark.parametrize("lo", [0, -128])
def test_images_are_quantized_and_scaled_as_numpy_does(channels, lo):
    random, shape = np.random.default_rng(0), (channels, 35, 31)
    steps = ("add", np.arange(channels, dtype=np.float32)), ("div", np.float32(0.25))
    scaled = ir.OutputEdge("y", shape, True, random.normal(size=channels), 0.3)
    edge = ir.InputEdge("x", shape, True, steps, "ROUND")
    graph = through_edges((35, 31, channels), lo, lo + 255, edge, scaled)
    x = (random.integers(2 * lo - 9, 2 * lo + 520, (2, *shape)) / 8).astype(np.float32)  # ties
    x[1] = np.nextafter(x[0], random.choice(np.float32([-999, 999]), shape))
    x[0, 0, 0, :6] = 3e38, -3e38, 2.0**21, -(2.0**21), -3.0 * 2**20, -(2.0**23)
    for kernels in library.available():
        np.testing.assert_array_equal(c.load(graph, kernels=kernels).at_once(x), by_numpy(graph, x))


@pytest.mark.parametrize("divisor", [1 / 127, -0.3, 1e-40, 3e36])
def test_floats_beside_every_tie_round_as_their_quotient_does(divisor):
    """Each value has a sample to itself, so that no other sends it to the slower loop."""
    ends = ir.InputEdge("x", (1024,), False, (("div", np.float32(divisor)),), "ROUND")
    graph = through_edges((1, 1, 1024), -100, 100, ends, ir.OutputEdge("y", (1024,)))
    ties = ((np.arange(-102, 102) + 0.5) * np.float32(divisor)).astype(np.float32)
    near = (ties.view(np.int32) + np.arange(-2, 3, dtype=np.int32)[:, None]).view(np.float32)
    x = np.full((near.size, 1024), divisor, np.float32)
    x[:, 70] = near.ravel()
    np.testing.assert_array_equal(c.load(graph).at_once(x), by_numpy(graph, x))


@pytest.mark.parametrize("lo", [0, -128])
def test_long_inputs_are_left_to_numpy_if_not_finite_or_over_a_quarter_clipped(lo):
    ends = ir.InputEdge("x", (3000,), False, (), "ROUND"), ir.OutputEdge("y", (3000,))
    graph = through_edges((1, 1, 3000), lo, lo + 255, *ends)
    for kernels in library.available():
        engine, x = c.load(graph, kernels=kernels), np.zeros((2, 3000), np.float32)
        x[0, :200], x[1, -600:] = np.tile([lo - 1, 1e6], 100), 0.1
        np.testing.assert_array_equal(engine.at_once(x), by_numpy(graph, x))
        x[1, -1] = 0
        assert engine.at_once(x) is None
        for value in (np.nan, np.inf, -np.inf):
            x[:] = 1
            x[1, 99] = value
            assert engine.at_once(x) is None


def test_the_shortest_call_takes_bytes_and_leaves_the_unusual():
    ends = ir.InputEdge("x", (6,)), ir.OutputEdge("y", (6,), dtype="int8")
    engine = c.load(through_edges((1, 1, 6), -128, 127, *ends))
    x = np.arange(12).reshape(2, 6)
    for given in (-x.astype(np.int8), x.astype(np.uint8), x.astype(np.float32)):
        np.testing.assert_array_equal(engine.at_once(given), given.astype(np.int8), strict=True)
    floats = x.astype(np.float32)
    unusual = x, x.tolist(), floats[0], floats[:0], floats[::-1], floats + 0.5, np.uint8(x + 120)
    assert [engine.at_once(given) for given in unusual] == [None] * len(unusual)
    assert c.load(through_edges((1, 1, 6), 0, 5, *ends)).at_once(np.uint8(x)) is None


def test_a_sum_too_long_for_whole_bytes_in_32_bits():
    net = graphs.Net()
    weights = ir.Weights(np.repeat([127, -128], 70_000).reshape(2, 1, 1, -1))
    check(net.finish(net.op(ir.Conv(weights), net.input((1, 1, 70_000), 0, 255))), counts=(3,))


def test_threads_share_samples_or_else_the_pixels_or_channels_of_a_layer():
    net = graphs.Net()
    x = net.unit(net.input((40, 41, 8), 0, 255), 400)
    x = net.op(graphs.MAX_2X2, net.unit(net.unit(x, 400, groups=400, **op_cases.SAME), 100))
    x = net.conv(x, 500, kernel=(5, 5), stride=(3, 3))
    check(net.finish(x), counts=(1, 3), threads=(2, 7), kernels=library.available()[-1:])


def test_workers_take_every_sample_as_their_batches_shrink(monkeypatch):
    monkeypatch.setattr(program, "_work", lambda steps: 1 << 40)
    check(op_cases.CASES["dense"](), counts=(13, 97, 251), threads=(2, 3))


@pytest.mark.parametrize("threads", [1, 3])
def test_callers_threads_share_an_engine(monkeypatch, threads):
    monkeypatch.setattr(program, "_work", lambda steps: 1 << 40)
    graph = graphs.small_cnn()
    (x,) = op_cases.input_codes(graph, 8)
    engine = c.load(graph, threads=threads)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda i: engine([x[i % 8][None]])[0], range(400)))
    assert np.array_equal(np.concatenate(results), np.tile(plain.run(graph, [x])[0], (50, 1, 1, 1)))


def threads_come_and_go():
    """In a process of its own, where no other threads start or end."""
    program._work = lambda steps: 1 << 40
    graph = graphs.small_cnn()
    codes = [x[-1:] for x in op_cases.input_codes(graph)]
    engine, (expected,) = c.load(graph, threads=3), plain.run(graph, codes)

    def tasks():
        return set(map(int, os.listdir("/proc/self/task")))

    def helpers_of_a_call():
        assert np.array_equal(engine(codes)[0], expected)
        return tasks() - others

    others = tasks()
    helpers = helpers_of_a_call()
    assert len(helpers) == 2
    assert helpers_of_a_call() == helpers
    one_core = {max(os.sched_getaffinity(0))}
    os.sched_setaffinity(0, one_core)
    assert [os.sched_getaffinity(helper) for helper in helpers_of_a_call()] == [one_core] * 2
    if not os.fork():
        signal.alarm(30)
        others = tasks()
        sys.exit(len(helpers_of_a_call()) != 2)
    assert os.wait()[1] == 0
    signal.alarm(30)
    while tasks() != others:
        time.sleep(0.05)
    assert len(helpers_of_a_call()) == 2


def test_threads_are_reused_keep_to_the_callers_cores_and_return_after_a_fork_or_a_rest():
    assert python("from tests.c.test_engine import *; threads_come_and_go()").wait() == 0


def test_no_samples_and_codes_that_would_read_out_of_bounds():
    engine = c.load(op_cases.CASES["embedding"]())
    assert engine([np.zeros((0, 1, 6, 1), int)])[0].shape == (0, 1, 6, 5)
    with pytest.raises(VecQError, match="from 0 to 299"):
        engine([np.full((1, 1, 6, 1), 300)])
    with pytest.raises(VecQError, match="shape"):
        engine([np.zeros((1, 1, 5, 1), int)])


def test_an_engine_outlives_its_graph():
    graph = op_cases.CASES["cnn"]()
    codes = op_cases.input_codes(graph)
    engine, expected, reference = c.load(graph), plain.run(graph, codes), weakref.ref(graph)
    del graph
    gc.collect()
    assert reference() is None
    assert np.array_equal(engine(codes)[0], expected[0])


def test_the_probe_agrees_with_the_system():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    assert ("avx2" in library.available()) == ("avx2" in flags)
    assert ("vnni" in library.available()) == ("avx512_vnni" in flags)
    assert "amx" not in library.available() or "amx_int8" in flags


def test_a_missing_compiler_and_unknown_kernels_are_named(monkeypatch, tmp_path):
    graph = op_cases.CASES["dense"]()
    with pytest.raises(VecQError, match=r"'neon' do not run here. Choose from plain"):
        c.load(graph, kernels="neon")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MissingToolError, match=r"cc or gcc or clang.*needs a C compiler"):
        c.load(graph)


@pytest.mark.slow
def test_two_processes_race_for_one_build_that_serves_every_model(tmp_path):
    need_tool("clang")
    cache = tmp_path / "é cache"
    code = "from tests.c.test_engine import *; check(graphs.side_by_side(graphs.{}), kernels={})"
    best = library.available()[-1:]
    racers = [
        python(
            code.format(family, best), VECQ_HW_CACHE=str(cache), CC="clang -Wall -Wextra -Werror"
        )
        for family in ("fusion", "tiles")
    ]
    assert [racer.wait() for racer in racers] == [0, 0]
    assert [(folder / "library.so").exists() for folder in (cache / "c").iterdir()] == [True] * 2


@pytest.mark.slow
def test_amx_spelled_in_c_on_a_processor_with_no_vector_intrinsics(monkeypatch):
    monkeypatch.setenv("CPATH", str(Path(__file__).parent))
    emulated = library.Kernels("-U__SSE2__ -include amx_in_c.h", tiles=True)
    monkeypatch.setitem(library.KERNELS, "plain", emulated)
    check_all(counts=(1, 3), kernels=["plain"])
    monkeypatch.setattr(program, "_work", lambda steps: 1 << 40)
    check(graphs.side_by_side(graphs.tiles), counts=(1, 5), threads=(3,), kernels=["plain"])


@pytest.mark.slow
def test_the_engine_is_clean_under_the_sanitizers():
    gcc = need_tool("gcc")
    runtime = subprocess.check_output([gcc, "-print-file-name=libasan.so"], text=True).strip()
    code = """from tests.c.test_engine import *
library._FLAGS = library._FLAGS.replace("-O2", "-O1")
check_all(counts=(1, 3), kernels=library.available()[-1:])
"""
    compiler = f"gcc {graphs.WARNINGS} {graphs.SANITIZERS}"
    assert python(code, CC=compiler, LD_PRELOAD=runtime, ASAN_OPTIONS="detect_leaks=0").wait() == 0
