"""Generated projects, built and run as their users would."""

import dataclasses
import re
import subprocess

import numpy as np
import pytest

from benchmarks.c_cortex_m4 import CORES
from tests import op_cases
from tests.c import graphs
from tests.c.graphs import SANITIZERS, WARNINGS
from tests.support import need_tool
from vecq_hw import ir
from vecq_hw._files import write_files
from vecq_hw.backends import c
from vecq_hw.backends.c import library, project
from vecq_hw.backends.c.host import kernel_table
from vecq_hw.errors import VecQError


def run(folder, *command):
    need_tool(command[0])
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def succeed(folder, *command):
    done = run(folder, *command)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


@pytest.fixture(scope="module")
def everything():
    graph = graphs.everything()
    return c.render(graph, vectors=op_cases.input_codes(graph, 4))


def with_separate_buffers(graph, monkeypatch):
    """The project with an array for each buffer, so that ASan sees a kernel leave one."""
    names, in_the_arena = {}, project._address

    def address(place, ports, time):
        if place.buffer.port is not None:
            return in_the_arena(place, ports, time)
        name = names.setdefault(place.buffer, f"buffer{len(names)}")
        return f"{name} + {place.start}" + (f" + {place.advance} * {time}" if place.advance else "")

    monkeypatch.setattr(project, "_address", address)
    files = c.render(graph, vectors=op_cases.input_codes(graph, 4))
    arrays = (
        f"static uint8_t {n}[{b.size}] __attribute__((aligned(8)));" for b, n in names.items()
    )
    memory = "uint8_t *const memory = (uint8_t *)arena;"
    files["model.c"] = files["model.c"].replace(memory, "\n".join([*arrays, "(void)arena;"]))
    return files


@pytest.mark.parametrize(
    "kernels",
    ["PLAIN", "PORTABLE -DVQ_VECTORIZE=0 -DVQ_UNALIGNED=0 -DVQ_LONG_MULTIPLY=0", "ARM_DSP"],
)
@pytest.mark.slow
def test_every_layer_under_the_sanitizers(tmp_path, monkeypatch, kernels):
    write_files(tmp_path, with_separate_buffers(graphs.everything(), monkeypatch))
    flags = f"-O0 -DVQ_OWN_FLAGS {WARNINGS} -DVQ_KERNELS=VQ_{kernels}"
    # gcc has warnings of its own, but takes four times as long as clang to instrument this.
    succeed(tmp_path, "gcc", "-std=c99", *flags.split(), "-fsyntax-only", "model.c")
    need_tool("clang")
    succeed(tmp_path, "make", "model_bench", "CC=clang", f"CFLAGS={flags} {SANITIZERS}")
    assert "PASS: 0 codes differ in 4 samples" in succeed(tmp_path, str(tmp_path / "model_bench"))


@pytest.fixture(scope="module")
def every_fast_kernel():
    families = (graphs.widths, graphs.extremes, graphs.full_lanes, graphs.fusion, graphs.tiles)
    more = (graphs.passes, graphs.depthwise, graphs.packed, graphs.shortcuts, graphs.chains)
    graph = graphs.side_by_side(*families, *more, graphs.halves)
    return c.render(graph, vectors=op_cases.input_codes(graph, 4))


@pytest.mark.parametrize("core", CORES)
@pytest.mark.slow
def test_the_kernels_of_each_core(request, tmp_path, core):
    """The plain kernels are the same on all, so one core runs those too."""
    for tool in ("arm-none-eabi-gcc", "riscv64-unknown-elf-gcc", "aarch64-linux-gnu-gcc"):
        need_tool(tool)
    files = request.getfixturevalue("everything" if core == "cortex-m4" else "every_fast_kernel")
    write_files(tmp_path, files)
    printed = succeed(tmp_path, "make", core, f"CPPFLAGS={WARNINGS}")
    assert re.search(r"PASS: 0 .*\ninstructions: [1-9].*\nRAM: [1-9].*\nflash: [1-9]", printed)


@pytest.mark.slow
def test_the_kernels_of_this_machine(every_fast_kernel, tmp_path):
    write_files(tmp_path, every_fast_kernel)
    succeed(tmp_path, "make", "model_bench", f"CPPFLAGS={WARNINGS}")
    assert "PASS: 0" in succeed(tmp_path, str(tmp_path / "model_bench"))


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_each_kernel_file_stands_alone_without_warnings(everything, tmp_path, compiler):
    write_files(tmp_path, everything)
    headers = [name for name in everything if name.startswith("kernels/")]
    sources = [*headers, "model.c", "model_edges.c", "model_bench.c"]
    succeed(tmp_path, compiler, "-std=c99", *WARNINGS.split(), "-fsyntax-only", "-xc", *sources)


@pytest.mark.parametrize("kernels", library.KERNELS)
def test_the_host_engine_has_no_warnings(kernels, tmp_path):
    (tmp_path / kernel_table.FILE).write_text(kernel_table.source())
    flags = f"-std=c99 -D_GNU_SOURCE {WARNINGS} {library.KERNELS[kernels].flags} -fsyntax-only"
    succeed(
        library.FOLDER / "host",
        "gcc",
        *flags.split(),
        "-I.",
        f"-I{tmp_path}",
        "engine.c",
        "probe.c",
    )


@pytest.mark.slow
def test_the_network_needs_no_heap_floats_or_writable_globals(everything, tmp_path):
    write_files(tmp_path, everything)
    succeed(tmp_path, "arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-Os", "-c", "model.c")
    symbols = re.findall(r" (\w) (\S+)", succeed(tmp_path, "arm-none-eabi-nm", "model.o"))
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memmove", "memset"}
    assert [s for s in symbols if s[0] not in "Utr"] == [("T", "model_run")]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["test", "cortex-m4"])
def test_one_corrupted_expected_value_fails_the_bench(tmp_path, target):
    files = c.render(op_cases.CASES["cnn"]())
    last = r"(-?\d+)(,\n};\n\nstatic model_arena)"
    files["model_bench.c"] = re.sub(
        last, lambda m: f"{int(m[1]) + 1}{m[2]}", files["model_bench.c"]
    )
    write_files(tmp_path, files)
    done = run(tmp_path, "make", target, "CFLAGS=-O0", "ARM_CFLAGS=-O0")
    assert done.returncode != 0
    assert "first difference: sample 2, output0[4]\nFAIL: 1 codes" in done.stdout


@pytest.mark.slow
def test_two_models_link_together_through_cmake(tmp_path):
    root = tmp_path / "déjà vu"
    for name, case in (("left", "cnn"), ("int", "residual")):
        write_files(root / name, c.render(op_cases.CASES[case](), name=name))
    main = "".join(
        f"#define main {name}_main\n#define arena {name}_memory\n#define input0 {name}_x\n"
        f"#define output0 {name}_y\n#define expected_output0 {name}_expected\n"
        f'#include "{name}/{name}_bench.c"\n'
        + "".join(f"#undef {word}\n" for word in ("main", "arena", "input0", "output0"))
        + "#undef expected_output0\n"
        for name in ("left", "int")
    )
    (root / "main.c").write_text(main + "int main(void) { return left_main() | int_main(); }\n")
    (root / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(both C)\n"
        "add_subdirectory(left)\nadd_subdirectory(int)\nadd_executable(both main.c)\n"
        "target_link_libraries(both left::network left::edges int::network int::edges)\n"
    )
    succeed(root, "cmake", "-B", "build")
    succeed(root, "cmake", "--build", "build")
    assert succeed(root, str(root / "build/both")).count("PASS") == 2


def test_cmake_runs_the_bench_of_a_model_without_layers(tmp_path):
    net = ir.Builder()
    write_files(tmp_path, c.render(net.finish(net.input((1, 1, 3), 0, 9)), name="test"))
    succeed(tmp_path, "cmake", "-B", "build", f"-DCMAKE_C_FLAGS={WARNINGS}")
    succeed(tmp_path, "cmake", "--build", "build")
    assert "0 tests failed out of 1" in succeed(tmp_path / "build", "ctest")


@pytest.mark.slow
def test_names_from_the_model_stay_text(tmp_path):
    name = 'a/b */ #error "x"\n/* <script> {{ 1 // 0 }} ??/ int \\'
    graph = op_cases.CASES["scan"]()
    graph = dataclasses.replace(
        graph,
        nodes=tuple(dataclasses.replace(node, name=name) for node in graph.nodes),
        input_edges=tuple(dataclasses.replace(edge, name=name) for edge in graph.input_edges),
        output_edges=tuple(dataclasses.replace(edge, name="while") for edge in graph.output_edges),
    )
    files = c.render(graph)
    assert not any("<script>" in text or '"x"' in text for text in files.values())
    write_files(tmp_path / "a b é", files)
    assert "PASS" in succeed(tmp_path / "a b é", "make", f"CFLAGS={WARNINGS}")


def test_bad_names_and_vectors_are_refused():
    graph = op_cases.CASES["cnn"]()
    with pytest.raises(VecQError, match="cannot name a project"):
        c.render(graph, name="a b")
    with pytest.raises(VecQError, match="at least one sample"):
        c.render(graph, vectors=[np.zeros((0, 8, 8, 1), int)])
    with pytest.raises(VecQError, match="codes from 0 to 255"):
        c.render(graph, vectors=[np.full((1, 8, 8, 1), 256)])


def test_output_is_deterministic():
    assert c.render(graphs.side_by_side(graphs.loops)) == c.render(
        graphs.side_by_side(graphs.loops)
    )


def test_a_scan_is_a_loop():
    def source(steps):
        net = graphs.Net()
        x = net.input((1, steps, 4), -8, 7)
        return c.render(net.finish(net.op(op_cases.recurrence(net.random, True), x)))["model.c"]

    assert source(500).replace("< 500;", "< 2;") == source(2)
