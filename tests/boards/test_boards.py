"""Boards' files, their pins, and the plans for them."""

import importlib
import json
import re
from pathlib import Path

import pytest

import vecq_hw
from tests.boards import devices
from tests.hardware import designs
from tests.support import run_cli
from vecq_hw import VecQError
from vecq_hw.backends import boards
from vecq_hw.hardware import make_plan, read_plan

#: By board: its module in litex-boards, its options there, and its names for the clock and button.
LITEX = {
    "ulx3s": ("radiona_ulx3s", {"device": "LFE5U-85F"}, "clk25", "rst"),
    "ulx3s-12f": ("radiona_ulx3s", {"device": "LFE5U-12F"}, "clk25", "rst"),
    "ulx3s-25f": ("radiona_ulx3s", {"device": "LFE5U-25F"}, "clk25", "rst"),
    "ulx3s-45f": ("radiona_ulx3s", {"device": "LFE5U-45F"}, "clk25", "rst"),
    "icebreaker": ("icebreaker", {}, "clk12", "user_btn_n"),
    "tang-nano-20k": ("sipeed_tang_nano_20k", {}, "clk27", "btn"),
}
PIN_LINES = (
    r'LOCATE COMP "(\w+)" SITE "(\w+)"|set_io (?:-pullup yes )?(\w+) (\w+)|IO_LOC "(\w+)" (\w+)'
)
LOADING = make_plan(designs.dense(4, 4), load_weights=True)
OWN = """
version = 1
name = "My board"
family = "ice40"
device = "iCE40HX8K"
package = "ct256"
luts = 7680
dsps = 0
brams = 32
clock_mhz = 48
baud = 1_000_000

[pins]
clock = "J3"
rx = "B10"
tx = "B12"
"""


def pins_of(folder):
    (constraints,) = (folder / "board").glob("pins.*")
    return dict(filter(None, found) for found in re.findall(PIN_LINES, constraints.read_text()))


def test_every_listed_board_is_held_to_litex():
    assert {path.stem for path in Path(boards.__file__).parent.glob("*/*.toml")} == set(LITEX)


@pytest.mark.parametrize("board", LITEX)
def test_pins_clock_and_device_are_those_of_litex_boards(board, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(devices.oracles())
    module, options, clock, button = LITEX[board]
    theirs = importlib.import_module(f"litex_boards.platforms.{module}").Platform(**options)
    resources = {(r[0], r[1]): r[2:] for r in theirs.constraint_manager.available}
    expected = {signal.name: signal.constraints[0] for signal in resources["serial", 0][:2]}
    expected |= {"clk": resources[clock, 0][0], "reset": resources[button, 0][0]}
    vecq_hw.generate(designs.dense(4, 4), "verilog", tmp_path, board=board)
    assert pins_of(tmp_path) == {port: pins.identifiers[0] for port, pins in expected.items()}
    rules = (tmp_path / "board" / "rules.mk").read_text()
    megahertz = 1000 / theirs.default_clk_period
    assert float(re.search(r"--freq (\S+)", rules)[1]) == pytest.approx(megahertz)
    bit_cycles = re.search(r"BIT_CYCLES\((\d+)", (tmp_path / "board/model_board.sv").read_text())[1]
    assert megahertz * 1e6 / int(bit_cycles) == pytest.approx(115_200, rel=0.005)
    chip = {
        "icebreaker": "--{1} --package {2}".format(*f"{theirs.device}--".split("-")),
        "tang-nano-20k": f"--device {theirs.device} ",
    }.get(board, f"--{theirs.device[6:8]}k --package CABGA{theirs.device[-4:-1]}")
    assert chip in rules


def test_a_users_own_board(tmp_path):
    (tmp_path / "mine.toml").write_text(OWN)
    graph = designs.dense(9, 5)
    vecq_hw.generate(graph, "verilog", tmp_path / "a", board=tmp_path / "mine.toml")
    assert pins_of(tmp_path / "a") == {"clk": "J3", "rx": "B10", "tx": "B12"}
    assert "BIT_CYCLES(48)" in (tmp_path / "a/board/model_board.sv").read_text()
    plan = read_plan(tmp_path / "a" / "plan.json", graph)
    assert (plan.clock_mhz, plan.part.luts) == (48, 7680)
    (tmp_path / "like.toml").write_text('version = 1\nlike = "icebreaker"\npins.rx = 4')
    vecq_hw.generate(graph, "verilog", tmp_path / "b", board=str(tmp_path / "like.toml"))
    assert pins_of(tmp_path / "b") == {"clk": "35", "rx": "4", "tx": "9", "reset": "10"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "has the version 2"),
        ("version = 1", "", "has no version"),
        ("luts = 7680", "", "lacks luts"),
        ("luts = 7680", "lutz = 7680", "no setting 'lutz'"),
        ("luts = 7680", "luts = -1", "luts must be a whole number"),
        ("luts = 7680", "luts 7680", "not valid TOML"),
        ('"ice40"', '"xc7"', "family must be one of"),
        ('"iCE40HX8K"', '"LFE5U-45F"', "named like iCE40UP5K"),
        ('package = "ct256"', "", "lacks package"),
        ('"ct256"', '"ct256; touch x"', "package must be one word"),
        ('"My board"', '"$(shell touch x)"', "name must be up to 64 letters"),
        ('"B10"', '"B12"', "the same pin"),
        ('rx = "B10"', "", r"\[pins\] lacks rx"),
        ("clock_mhz = 48", "clock_mhz = nan", "clock_mhz must be a positive"),
        ("1_000_000", "9_000_000", "cannot make 9,000,000 baud.* Try 6000000"),
        ("1_000_000", "5_000_000", "cannot make 5,000,000 baud.* Try 4800000"),
        ("version = 1", 'version = 1\nlike = "../x"', "like must be one of"),
    ],
)
def test_a_faulty_board_file_is_refused(old, new, message, tmp_path):
    (tmp_path / "mine.toml").write_text(OWN.replace(old, new))
    with pytest.raises(VecQError, match=f"mine.toml.*{message}"):
        vecq_hw.generate(
            designs.dense(4, 4), "verilog", tmp_path / "a", board=tmp_path / "mine.toml"
        )
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("verilog", {"board": "arty"}, "Unknown board 'arty'. Choose one of icebreaker, "),
        ("verilog", {"board": "gone.toml"}, "Cannot read the board gone.toml"),
        ("verilog", {"baud": 9600}, "Name the board too"),
        ("verilog", {"board": "ulx3s", "plan": LOADING}, "bitstream holds its weights"),
        ("hls", {"board": "ulx3s"}, "takes the target verilog"),
    ],
)
def test_wrong_requests_are_refused(target, options, message, tmp_path):
    with pytest.raises(VecQError, match=message):
        vecq_hw.generate(designs.dense(4, 4), target, tmp_path, **options)


def test_what_does_not_fit_is_told_what_is_short(tmp_path):
    large = designs.dense(784, 128, name="fc")
    with pytest.raises(VecQError, match=r"iCEBreaker.* block RAMs, and the board has 30; .*'fc'"):
        vecq_hw.generate(large, "verilog", tmp_path, board="icebreaker")
    vecq_hw.generate(large, "verilog", tmp_path, board="tang-nano-20k")
    small = designs.dense(32, 32)
    wide = make_plan(small, fps=5e7)
    with pytest.raises(VecQError, match=r"LUTs, and the board has 5,280.* Leave out the plan"):
        vecq_hw.generate(small, "verilog", tmp_path, board="icebreaker", plan=wide)


def test_the_command_plans_for_the_board(demo_folder, tmp_path):
    arguments = ("generate", demo_folder / "model.onnx", "--target", "verilog", "--out", tmp_path)
    done = run_cli(*arguments, "--board", "Tang Nano 20K", "--fps", 5000, "--json")
    figures = json.loads(done.stdout)
    assert figures["plan"]["clock_mhz"] == 27 and figures["plan"]["fps"] >= 5000
    assert figures["board"]["digest"] in (tmp_path / "board" / "README.md").read_text()
    done = run_cli(*arguments, "--board", "ulx3s", "--clock-mhz", 100)
    assert done.returncode == 2 and "--board fixes the clock" in done.stderr


def test_make_names_what_is_missing(tmp_path):
    vecq_hw.generate(designs.dense(9, 5), "verilog", tmp_path, board="ulx3s")
    done = devices.make(tmp_path, "bitstream", "YOSYS=no-such-yosys", check=False)
    assert done.returncode and re.search("Cannot find no-such-yosys.*synth", done.stdout)
    (memory := next((tmp_path / "mem").iterdir())).unlink()
    for target in ("bitstream", "synth"):
        done = devices.make(tmp_path, target, check=False)
        assert done.returncode and f"mem/{memory.name}" in done.stdout
