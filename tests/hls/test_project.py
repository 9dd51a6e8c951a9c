"""The generated project: its bench, its host helper and its scripts."""

import configparser
import dataclasses
import re
import runpy
import shutil
import sys

import numpy as np
import pytest

from tests.hardware import designs
from tests.hls.projects import assert_passes, make, run, write
from tests.op_cases import CASES, SAME, conv
from tests.support import ROOT, need_tool
from vecq_hw import VecQError, ir
from vecq_hw.backends import hls
from vecq_hw.hardware import make_plan
from vecq_hw.ir.edges import ROUNDING_MODES, SIGN
from vecq_hw.sim import edges, plain

HOSTILE = 'a/b */ "q" \'\n#error <script> {{ 1 }} é ??/\n\\'


def with_float_edges(rounding="ROUND", function="Softmax"):
    builder = ir.Builder()
    x = builder.input((3, 5, 3), *((0, 1) if rounding == SIGN else (-100, 100)))
    y = builder.add(HOSTILE, conv(np.random.default_rng(0), x, 5, **SAME), x)
    graph = builder.finish(builder.add("int", ir.Pool("max", ir.Window((1, 2))), y), x)
    steps = (
        ("mul", np.float32([0.5, 8, 1.7])),
        ("add", np.float32(0.5)),
        ("min", np.float32("inf")),
    )
    scaled = ir.OutputEdge("y", (5, 3, 4), True, np.linspace(0.01, 0.02, 5), 0.3, function, (0,))
    return dataclasses.replace(
        graph,
        input_edges=(ir.InputEdge(HOSTILE, (3, 3, 5), True, steps, rounding),),
        output_edges=(scaled, graph.output_edges[1]),
    )


def host_of(folder):
    return runpy.run_path(str(folder / "host.py"))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    graph = with_float_edges()
    folder = tmp_path_factory.mktemp("hls") / "mon modèle (v2)"
    write(folder, graph, name="int", plan=designs.folded(graph, lambda: 8))
    assert_passes(make(folder))
    return folder


@pytest.fixture
def project(built, tmp_path):
    return shutil.copytree(built, tmp_path / "copy")


def replace_in(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_one_corrupted_value_fails_the_bench(project):
    lines = (project / "vectors/out0.hex").read_text().splitlines()
    lines[9] = f"{int(lines[9], 16) ^ 1 << 16:032x}"
    (project / "vectors/out0.hex").write_text("\n".join(lines))
    done = run(["build/bench"], project)
    assert done.returncode == 1 and done.stdout.startswith("FAIL: out0, frame 1, value 9 is 0x")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("in0", "", "in0 has no frames"),
        ("out0", "", "out0 has not as many beats"),
        ("in0", "00" * 8, "in0 ends within a frame"),
        ("out1", "xyz", "no beat: xyz"),
    ],
)
def test_damaged_vectors_fail_the_bench(project, name, text, message):
    (project / f"vectors/{name}.hex").write_text(text)
    done = run(["build/bench"], project)
    assert done.returncode == 1 and message in done.stdout


@pytest.mark.slow
def test_a_misplaced_tlast_fails_the_bench(project):
    replace_in(project / "vecq/axis.hpp", "word.last = last;", "word.last = 1;")
    assert "FAIL: out0 has TLAST out of place" in make(project).stdout


def test_the_host_packs_the_benchs_own_streams(tmp_path):
    graph = CASES["add"]()
    x = [np.arange(72).reshape(2, 3, 4, 3), np.arange(72).reshape(2, 3, 4, 3) - 50]
    files = hls.render(graph, vectors=x, plan=designs.folded(graph, lambda: 8))
    (tmp_path / "host.py").write_text(files["host.py"])
    host = host_of(tmp_path)

    def stream(port):
        return b"".join(bytes.fromhex(line)[::-1] for line in files[f"vectors/{port}.hex"].split())

    assert [buffer.tobytes() for buffer in host["pack"](x)] == [stream("in0"), stream("in1")]
    (y,) = host["unpack"]([stream("out0")])
    np.testing.assert_array_equal(y, plain.run(graph, x)[0].astype(np.float32))
    with pytest.raises(ValueError, match="takes integers from 0 to 255"):
        host["pack"]([x[1], x[1]])


class Channel:
    """A DMA channel whose other end is the bench."""

    def __init__(self, folder, port):
        self.folder, self.path = folder, folder / f"{port}.bin"

    def transfer(self, buffer):
        self.buffer = buffer
        if self.path.name == "in0.bin":
            self.path.write_bytes(buffer.tobytes())
            assert run(["build/bench", "."], self.folder).returncode == 0

    def wait(self):
        self.buffer[:] = np.fromfile(self.path, self.buffer.dtype)


def expected_outputs(graph, x):
    codes = plain.run(graph, [edges.encode(graph.input_edges[0], graph.inputs[0], x)])
    return codes, [edges.decode(e, y) for e, y in zip(graph.output_edges, codes, strict=True)]


def test_the_host_runs_floats_through_the_design(project):
    x = np.random.default_rng(0).normal(0, 20, (3, 3, 3, 5)).astype(np.float32)
    receivers = [Channel(project, "out0"), Channel(project, "out1")]
    outputs = host_of(project)["run"]([x], [Channel(project, "in0")], receivers, np.empty)
    for y, expected in zip(outputs, expected_outputs(with_float_edges(), x)[1], strict=True):
        np.testing.assert_array_equal(y, expected, strict=True)


@pytest.mark.parametrize(
    ("rounding", "function"),
    list(
        zip(
            [*ROUNDING_MODES, SIGN],
            [None, "Relu", "Sigmoid", "Tanh", "LogSoftmax"] * 2,
            strict=False,
        )
    ),
)
def test_the_hosts_edges_equal_the_simulators(rounding, function, tmp_path):
    graph = with_float_edges(rounding, function)
    plan = make_plan(graph)
    host = host_of(write(tmp_path, graph, plan=plan))
    x = np.arange(-90, 90, dtype=np.float32).reshape(3, 3, 5, 4).transpose(3, 1, 0, 2) / 2
    codes, outputs = expected_outputs(graph, x)
    assert host["pack"]([x])[0].tobytes() == plan.inputs[0].pack(codes[1])
    buffers = [port.pack(y) for port, y in zip(plan.outputs, codes, strict=True)]
    np.testing.assert_array_equal(host["unpack"](buffers)[0], outputs[0], strict=True)
    for bad, message in ((x * np.nan, "holds NaN"), (x[0], "takes samples of")):
        with pytest.raises(ValueError, match=message):
            host["pack"]([bad])


def test_the_two_vitis_scripts_name_the_same_design(tmp_path):
    graph = CASES["dense"]()
    write(tmp_path, graph, name="net", plan=make_plan(graph, fps=1e6, clock_mhz=250, part="KV260"))
    config = configparser.ConfigParser(strict=False)
    config.read_string("[general]\n" + (tmp_path / "hls_config.cfg").read_text())
    (tmp_path / "echo.tcl").write_text("proc unknown args {puts $args}\nsource script.tcl\n")
    commands = run([need_tool("tclsh"), "echo.tcl"], tmp_path).stdout
    assert (config["general"]["part"], config["hls"]["clock"]) == ("xck26-sfvc784-2LV-c", "4.000ns")
    assert "set_part xck26-sfvc784-2LV-c\ncreate_clock -period 4.000 " in commands
    top, source = config["hls"]["syn.top"], config["hls"]["syn.file"]
    assert f"set_top {top}\nadd_files {source} " in commands and "\ncsynth_design\n" in commands
    assert f"void {top}(" in (tmp_path / source).read_text()


def test_output_is_the_same_in_every_process(monkeypatch):
    script = (
        "from tests.op_cases import joined; from vecq_hw.backends import hls;"
        "print(ascii(hls.render(joined(['residual', 'scan', 'three_way_fork']))))"
    )
    printed = []
    for seed in "12":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        printed.append(run([sys.executable, "-c", script], ROOT).stdout)
    assert printed[0] == printed[1] and "model_top.cpp" in printed[0]
    assert str(ROOT) not in printed[0]


def test_a_bad_project_name_is_refused():
    with pytest.raises(VecQError, match="cannot name a project"):
        hls.render(CASES["dense"](), name="my net")


def test_the_mac_array_example(tmp_path):
    folder = ROOT / "examples" / "mac_array"
    headers = ["-I", ROOT / "hls_templates", "-isystem", hls.engine.vendor_headers()]
    flags = ["-std=c++14", "-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas", *headers]
    compiled = run([need_tool("g++"), *flags, folder / "dense.cpp", "-o", "dense"], tmp_path)
    assert compiled.stdout == ""
    rows = re.findall(r"(?: +-?[13]){6}$", (folder / "dense.cpp").read_text(), re.M)
    y = np.loadtxt(rows, int) @ [100, 255, 0, 7, 30, 12]
    assert run(["./dense"], tmp_path).stdout == "y = {} {} {} {}\n".format(*y)
