"""The demo from its QONNX file to a bitstream, and `verify --port` on a netlist and a firmware."""

import json
import os
import re

import numpy as np
import pytest

import vecq_hw
from tests.boards import devices, line
from tests.boards.line import Line
from tests.boards.test_protocol import rewritten
from tests.hardware import designs
from tests.support import need_tool, run_cli
from vecq_hw.backends import boards
from vecq_hw.device import Device
from vecq_hw.verify import verify

pytestmark = pytest.mark.slow

#: A fast line and a design faster than the default one, since a netlist is slow to simulate.
BAUD, FPS = 1_500_000, 600
REQUEST_FAULTS = {1: line.flip, 3: line.lose_a_byte, 7: line.lose_all}
REPLY_FAULTS = {0: line.after_noise, 2: line.flip, 4: line.lose_the_end, 6: line.twice}


@pytest.fixture(scope="module")
def netlist(demo_graph, tmp_path_factory):
    """Yosys has models of every cell for the iCE40 alone."""
    folder = tmp_path_factory.mktemp("netlist")
    plan = boards.plan_for_board(demo_graph, boards.read_board("icebreaker", BAUD), fps=FPS)
    vecq_hw.generate(demo_graph, "verilog", folder, board="icebreaker", baud=BAUD, plan=plan)
    return devices.simulated_netlist(folder, plan.design.latency), plan


@pytest.fixture(scope="module")
def firmware(demo_graph, tmp_path_factory):
    folder = tmp_path_factory.mktemp("qemu")
    vecq_hw.generate(demo_graph, "c", folder)
    return devices.qemu_firmware(folder)


def verify_over(wire, demo_folder, *options):
    samples = ("--input", demo_folder / "inputs.npy", "--labels", demo_folder / "labels.npy")
    return run_cli("verify", demo_folder / "model.onnx", *samples, "--port", wire.port, *options)


def test_the_demo_becomes_a_bitstream_for_the_ulx3s(demo_folder, tmp_path):
    folder = tmp_path / "mon modèle"
    options = ("--target", "verilog", "--board", "ulx3s", "--out", folder)
    assert run_cli("generate", demo_folder / "model.onnx", *options).returncode == 0
    not_activated = ["env", f"PATH={os.defpath}", need_tool("make"), "bitstream"]
    assert "PASS at 25.00 MHz" in devices.run(not_activated, folder).stdout
    bitstream = (folder / "model.bit").read_bytes()
    # The preamble, and the command that checks the JTAG code of an LFE5U-85F.
    assert bytes.fromhex("ffffbdb3") in bitstream and bytes.fromhex("e200000041113043") in bitstream
    assert devices.make(folder, "flash", "LOADER=echo").stdout == "-b ulx3s model.bit\n"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("clock_mhz = 300", "Timing is missed"),
        ('device = "iCE40HX1K"\npackage = "tq144"\ndsps = 0\npins = {clock = 21, rx = 9, tx = 8}',
         r"does not fit: it needs \d+ ICESTORM_RAM, and the FPGA has 16"),
    ],
    ids=["too fast", "too small"],
)  # fmt: skip
def test_a_failed_build_says_why_and_leaves_no_bitstream(settings, message, tmp_path):
    (tmp_path / "board.toml").write_text(f'version = 1\nlike = "icebreaker"\n{settings}')
    graph = designs.dense(4, 2) if "clock_mhz" in settings else designs.dense(256, 128)
    vecq_hw.generate(graph, "verilog", tmp_path, board=tmp_path / "board.toml")
    (tmp_path / "model.bin").write_text("from an earlier model")
    done = devices.make(tmp_path, "bitstream", check=False)
    assert done.returncode and re.search(message, done.stdout), done.stdout
    assert not (tmp_path / "model.bin").exists() and not (tmp_path / "pnr" / "routed").exists()


def test_verify_against_the_synthesized_netlist(netlist, demo_folder):
    command, plan = netlist
    with Line(command, REQUEST_FAULTS | {5: line.press_reset}, REPLY_FAULTS) as wire:
        done = verify_over(
            wire, demo_folder, "--limit", 3, "--baud", BAUD, "--timeout", 5, "--json"
        )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["passed"] and result["accuracy"]["device"] == result["integer_accuracy"]
    assert wire.injected == 8 and result["device"]["retries"] >= 5
    assert len(result["device"]["cycles"]) == 3
    assert all(plan.cycles < c <= plan.design.latency + 3 for c in result["device"]["cycles"])


def test_verify_against_the_firmware_in_qemu(firmware, demo_folder):
    with Line(firmware, REQUEST_FAULTS | {5: line.power_cycle}, REPLY_FAULTS) as wire:
        done = verify_over(wire, demo_folder, "--limit", 10)
    assert done.returncode == 0 and "PASS" in done.stdout, done.stderr
    assert re.search(r"Mismatches, device +0\n", done.stdout) and wire.injected == 8
    assert re.search(r"Cycles per sample +[1-9]", done.stdout)


def test_simulate_saves_what_the_device_computed(firmware, demo_graph, demo_folder, tmp_path):
    x = np.load(demo_folder / "inputs.npy")[:5]
    options = ("--input", demo_folder / "inputs.npy", "--limit", 5, "--output", tmp_path / "y.npy")
    with Line(firmware) as wire:
        done = run_cli(
            "simulate", demo_folder / "model.onnx", *options, "--port", wire.port, "--json"
        )
    assert len(json.loads(done.stdout)["device"]["cycles"]) == 5 and wire.exchanges == 6
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), vecq_hw.simulate(demo_graph, x))


def test_one_wrong_bit_from_the_device_fails(firmware, demo_graph, demo_folder):
    wrong = rewritten(lambda reply: reply[:15] + bytes([reply[15] ^ 1]) + reply[16:])
    with Line(firmware, replies={3: wrong}) as wire, Device(wire.port, timeout=20) as device:
        result = verify(demo_graph, np.load(demo_folder / "inputs.npy")[:4], port=device)
    found = result.difference
    assert (result.engine_mismatches, found.sample, found.against) == (1, 2, "device")


def test_a_wrong_model_or_a_silent_board_exits_with_2(ports_firmware, demo_folder):
    with Line(ports_firmware) as wire:
        done = verify_over(wire, demo_folder)
    assert done.returncode == 2 and "holds another model" in done.stderr
    with Line(ports_firmware, requests=line.lose_all) as wire:
        done = verify_over(wire, demo_folder, "--timeout", 0.05)
    assert done.returncode == 2 and "silence" in done.stderr and "Traceback" not in done.stderr
