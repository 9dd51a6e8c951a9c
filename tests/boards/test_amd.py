"""The way onto an AMD board: the block design, its Verilog, and host.py."""

import os
import re
import runpy
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np
import pytest

import vecq_hw
from tests.boards import devices
from tests.boards.dma import Overlay
from tests.hardware import designs
from tests.op_cases import CASES, conv, input_codes, ones
from tests.support import ROOT, need_tool
from vecq_hw import ir
from vecq_hw.hardware import make_plan
from vecq_hw.hardware.parts import PARTS, Part
from vecq_hw.sim import plain

SIGNALS = ("TDATA", "TKEEP", "TLAST", "TVALID", "TREADY")


def two_by_three():
    """One output needs only the first row, and so is done before its input is."""
    builder = ir.Builder()
    a, b = builder.input((6, 1, 3), -128, 127), builder.input((6, 1, 3), 0, 300)
    early = builder.add("conv", conv(np.random.default_rng(0), a, 3, stride=(6, 1)), a)
    return builder.finish(builder.add("add", ir.Add(ones(a), ones(b)), a, b), early, b)


def make_overlay(folder, *settings, check=True):
    """With stand-ins for Vivado and Vitis. Gives make's result and the commands, by name."""
    if (folder / "hls_config.cfg").exists() and not (folder / "build").exists():
        (folder / "build/vitis/hls/impl/ip").mkdir(parents=True)
        for made in ("synthesized", "packaged", "vitis/hls/impl/ip/component.xml"):
            (folder / "build" / made).touch()
    vivado = f"VIVADO={need_tool('tclsh')} '{devices.HERE / 'vivado.tcl'}'"
    done, commands = (
        devices.make(folder, "overlay", vivado, *settings, check=check),
        defaultdict(list),
    )
    for command, *arguments in (line.split("\t") for line in done.stdout.splitlines()):
        commands[command].append(arguments)
    return done, commands


def streams_of(path):
    """The bits of each AXI4-Stream interface that a module's attributes declare."""
    found = re.findall(r'axis:1.0 (\w+) TDATA" \*\)\s+\w+ +wire \[(\d+):0\]', path.read_text())
    associated = re.search(r"ASSOCIATED_BUSIF (\S+), ASSOCIATED_RESET ap_rst_n", path.read_text())
    assert associated[1].split(":") == [name for name, _ in found]
    return {name: int(top) + 1 for name, top in found}


@pytest.mark.parametrize("target", ["hls", "verilog"])
@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.board)
def test_the_block_design_is_wired_whole(part, target, tmp_path):
    graph, folder = two_by_three(), tmp_path / "mon modèle [1]"
    plan = make_plan(graph, fps=2e7, clock_mhz=125, part=part, load_weights=bool(part.urams))
    vecq_hw.generate(graph, target, folder, name="net", plan=plan)
    _, commands = make_overlay(folder)
    assert (folder / "net.bit").exists() and (folder / "net.hwh").exists()
    assert commands["create_project"][0][-1] == part.device
    settings = {a[2]: a[1].split() for a in commands["set_property"] if a[0] == "-dict"}
    settings = {cell: dict(zip(s[::2], s[1::2], strict=True)) for cell, s in settings.items()}
    assert [v for k, v in settings["ps"].items() if "FREQMHZ" in k] == ["125"]

    widths = {f"network/{port.name}": port.width for port in plan.ports}
    if target == "verilog":
        wrapper = streams_of(folder / "vivado/net_wrapper.v")
        assert {f"network/{name}": bits for name, bits in wrapper.items()} == widths
    widths |= {f"batch/{n}": b for n, b in streams_of(folder / "vivado/net_batch.v").items()}
    clocked = {"network/ap_clk", "batch/ap_clk", "control/aclk", "memory/aclk"}
    others = {f"memory/S{i:02}_AXI" for i in range(int(settings["memory"]["CONFIG.NUM_SI"]))}
    others |= {f"control/M{i:02}_AXI" for i in range(int(settings["control"]["CONFIG.NUM_MI"]))}
    for dma in ("axi_dma_0", "axi_dma_1", "axi_dma_2"):
        assert settings[dma]["CONFIG.c_sg_length_width"] == "26"
        others.add(f"{dma}/S_AXI_LITE")
        for side, way in (("m", "mm2s"), ("s", "s2mm")):
            if settings[dma][f"CONFIG.c_include_{way}"] == "1":
                bits = settings[dma][f"CONFIG.c_{side}_axis_{way}_tdata_width"]
                widths[f"{dma}/{side.upper()}_AXIS_{way.upper()}"] = int(bits)
                others.add(f"{dma}/M_AXI_{way.upper()}")
                clocked.add(f"{dma}/m_axi_{way}_aclk")
    uses = Counter(pin for pair in commands["connect_bd_intf_net"] for pin in pair)
    assert {uses[pin] for pin in [*widths, *others]} == {1}
    assert all(widths.get(a) == widths.get(b) for a, b in commands["connect_bd_intf_net"])
    driver = {pin: source for source, pin in commands["connect_bd_net"]}
    assert len({driver[pin] for pin in clocked}) == 1
    assert driver["network/ap_rst_n"] == driver["axi_dma_2/axi_resetn"] == driver["batch/ap_rst_n"]


def test_memory_files_cannot_go_missing(tmp_path):
    vecq_hw.generate(CASES["cnn"](), "verilog", tmp_path)
    _, commands = make_overlay(tmp_path)
    memories = list((tmp_path / "mem").iterdir())
    assert set(map(str, memories)) <= set(commands["add_files"][0][1].split())
    assert ["CONFIG.MEM", f"{tmp_path}/mem/", "network"] in commands["set_property"]
    assert commands["set_msg_config"] == [["-id", "Synth 8-4445", "-new_severity", "ERROR"]]
    memories[0].unlink()
    command = [need_tool("tclsh"), devices.HERE / "vivado.tcl", "vivado/overlay.tcl"]
    done = devices.run(command, tmp_path, check=False)
    assert done.returncode and f"{memories[0]} is missing" in done.stdout


@pytest.mark.parametrize(
    ("setting", "message"),
    [("SLACK=-0.1", "Timing is missed"), ("PROGRESS=40%", "synth_1 failed")],
)
def test_a_failed_run_leaves_no_overlay(setting, message, tmp_path):
    vecq_hw.generate(designs.dense(4, 4), "verilog", tmp_path)
    make_overlay(tmp_path)
    done, _ = make_overlay(tmp_path, setting, check=False)
    assert done.returncode and message in done.stdout and not list(tmp_path.glob("model.[bh]*"))


def test_what_stands_in_the_way_of_an_overlay_is_named(tmp_path):
    graph = designs.dense(6, 6)
    arty = make_plan(graph, part=Part("Arty A7", "xc7a35ticsg324-1L", 20_800, 90, 50))
    for plan, message in (
        (None, "lacks the board files of the PYNQ-Z2"),
        (arty, "no block design for the Arty A7"),
        (designs.folded(graph, lambda: 3), "in0 has 24 bits"),
    ):
        vecq_hw.generate(graph, "verilog", tmp_path, plan=plan)
        done, _ = make_overlay(tmp_path, "NO_BOARD=1", check=False)
        assert done.returncode and message in done.stdout


def test_vitis_synthesizes_once_for_all_later_steps(tmp_path):
    vecq_hw.generate(designs.dense(4, 4), "hls", tmp_path)
    for tool in ("v++", "vitis-run"):
        (tmp_path / tool).write_text(f'#!/bin/sh\necho {tool} "$1"\n')
        (tmp_path / tool).chmod(0o755)
    path = f"PATH={tmp_path}:{os.environ['PATH']}"
    targets = ("synth", "cosim", "package", "overlay")
    ran = [devices.run(["env", path, "make", "-s", t, "VIVADO=true"], tmp_path) for t in targets]
    assert [r.stdout for r in ran] == [
        "v++ -c\n",
        "vitis-run --cosim\n",
        "vitis-run --package\n",
        "",
    ]


def system_top(commands, plan):
    """The network and the batch module as overlay.tcl joins them, with the DMA's ends as ports."""
    ports, wires, pins = ["input ap_clk", "input ap_rst_n"], [], defaultdict(list)
    width = {port.name: port.width for port in plan.ports}
    for i, ends in enumerate(commands["connect_bd_intf_net"]):
        ours = [end.split("/") for end in ends if end.startswith(("network/", "batch/"))]
        for signal in SIGNALS if ours else ():
            port = ours[0][1].split("_")[-1]
            bits = {"TDATA": width[port], "TKEEP": width[port] // 8}.get(signal, 1)
            net = f"link{i}_{signal}" if len(ours) == 2 else f"{port}_{signal}"
            if signal == "TKEEP" and (not port.startswith("out") or len(ours) == 2):
                continue
            inward = port.startswith("out") == (signal == "TREADY")
            kind = "wire" if len(ours) == 2 else "input" if inward else "output"
            (wires if kind == "wire" else ports).append(f"{kind} [{bits - 1}:0] {net}")
            for cell, interface in ours:
                pins[cell].append(f".{interface}_{signal}({net})")
    modules = {"network": "model_wrapper", "batch": "model_batch"}
    cells = [f"{m} {c} (.ap_clk, .ap_rst_n, {', '.join(pins[c])})" for c, m in modules.items()]
    return ";\n".join([f"module system ({', '.join(ports)})", *wires, *cells, "endmodule"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "loads"), [("model_wrapper", False), ("system", False), ("system", True)]
)
def test_cocotbext_axi_and_pynq_drive_the_rtl(top, loads, tmp_path, monkeypatch):
    devices.oracles(), need_tool("iverilog")
    runners = pytest.importorskip("cocotb_tools.runner")
    graph = two_by_three()
    plan, x = designs.folded(graph, lambda: 2), input_codes(graph, 12)
    plan = make_plan(graph, load_weights=True) if loads else plan
    vecq_hw.generate(graph, "verilog", tmp_path, plan=plan)
    y = {f"y{i}": codes for i, codes in enumerate(plain.run(graph, x))}
    np.savez(tmp_path / "case.npz", x0=x[0], x1=x[1], **y)
    (tmp_path / "system.sv").write_text(system_top(make_overlay(tmp_path)[1], plan))
    sources = [tmp_path / "rtl/vecq.sv", *tmp_path.glob("rtl/vecq_*.sv"), *tmp_path.glob("*.sv")]
    monkeypatch.syspath_prepend(ROOT)
    runner = runners.get_runner("icarus")
    where = {"hdl_toplevel": top, "build_dir": tmp_path / "icarus", "timescale": ("1ns", "1ns")}
    runner.build(sources=[*sources, *tmp_path.glob("vivado/*.v")], **where)
    results = runner.test("tests.boards.axi_bench", test_dir=tmp_path, **where)
    assert runners.get_results(results) == (2, 0)


def test_the_block_designs_modules_are_verilog_2001(tmp_path):
    vecq_hw.generate(two_by_three(), "verilog", tmp_path)
    for path in (tmp_path / "vivado").glob("*.v"):
        devices.run(
            [need_tool("iverilog"), "-g2001", "-gno-xtypes", "-i", "-tnull", path], tmp_path
        )
    devices.run([need_tool("verilator"), "--lint-only", "-Wall", "vivado/model_batch.v"], tmp_path)


class Echo:
    """A fabric for the identity function, whose reply `change` may spoil."""

    def __init__(self, change=lambda data: data):
        self.change, self.packets = change, []

    def send(self, _, data):
        self.packets.append(self.change(data))

    def receive(self, _):
        return self.packets.pop() if self.packets else None

    def has_sent(self, _):
        return True

    def pass_time(self):
        pass


@pytest.fixture(scope="module", params=["hls", "verilog"])
def host(request, tmp_path_factory):
    """Of the identity on frames of 16,384 bytes."""
    builder, folder = ir.Builder(), tmp_path_factory.mktemp("host")
    vecq_hw.generate(builder.finish(builder.input((128, 128, 1), 0, 255)), request.param, folder)
    return SimpleNamespace(**runpy.run_path(str(folder / "host.py")))


def run_on(host, overlay, count, **options):
    x = np.random.default_rng(0).integers(0, 256, (count, 128, 128, 1))
    (y,) = host.run([x], *host.channels(overlay), overlay.allocate, **options)
    np.testing.assert_array_equal(y, x)
    return [size // 16_384 for port, size in overlay.transfers if port == "in0"]


def test_a_batch_is_split_only_where_the_dma_demands_it(host):
    assert run_on(host, Overlay(Echo(), 1, 1), 7) == [7]
    assert run_on(host, Overlay(Echo(), 1, 1, length_bits=16), 7) == [3, 3, 1]
    assert run_on(host, Overlay(Echo(), 1, 1), 0) == []


def test_a_frame_too_long_is_refused_before_any_channel_starts(host):
    overlay = Overlay(Echo(), 1, 1, length_bits=14)
    with pytest.raises(ValueError, match="16384 bytes, and its DMA moves at most 16383"):
        run_on(host, overlay, 1)
    assert overlay.transfers == []


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda data: None, TimeoutError, "did not finish in 0.05 s"),
        (lambda data: data[8:], RuntimeError, "built for another model"),
        (lambda data: data + data, RuntimeError, "DMA"),
    ],
)
def test_a_wrong_overlay_ends_in_an_error(host, change, error, message):
    with pytest.raises(error, match=message):
        run_on(host, Overlay(Echo(change), 1, 1), 2, timeout=0.05)


def test_inputs_of_unequal_length_are_refused(tmp_path):
    vecq_hw.generate(graph := two_by_three(), "verilog", tmp_path)
    a, b = input_codes(graph, 4)
    with pytest.raises(ValueError, match=r"unequal numbers of samples: \[4, 3\]"):
        runpy.run_path(str(tmp_path / "host.py"))["pack"]([a, b[:3]])
