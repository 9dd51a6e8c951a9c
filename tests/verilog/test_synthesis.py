"""What Yosys makes of the modules."""

import subprocess

import pytest

from tests import op_cases
from tests.hardware import designs
from tests.support import need_tool
from vecq_hw.backends import verilog
from vecq_hw.backends.verilog import simulation, synthesis
from vecq_hw.errors import VecQError
from vecq_hw.hardware import make_plan


@pytest.fixture(autouse=True)
def _yosys():
    need_tool("yosys")


@pytest.mark.slow
def test_weights_go_to_block_ram_in_every_family_and_the_estimate_holds():
    graph = designs.stack((4, 4, 4), 255, [(8, 3), (512, 0)])
    plan = make_plan(graph, fps=20_000)
    counts = verilog.synthesize(verilog.render(graph, plan=plan), name="model")
    assert list(counts) == ["xilinx", "ecp5", "ice40"]
    for used, block_bits in zip(counts.values(), (36_864, 18_432, 4_096), strict=True):
        assert used["brams"] * block_bits >= 32 * 512 * 2
        assert 100 < used["luts"] < 3000 and 100 < used["flip_flops"] < 3000 and used["dsps"] > 0
    assert plan.resources.luts == pytest.approx(counts["xilinx"]["luts"], rel=0.25)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
def test_yosys_reads_the_modules_as_verilator_does():
    """The bench passes on the design as Yosys elaborates it and writes it back."""
    cases = "conv_w3_prime dense_int8 dense_ternary max_2x2 threshold rescale_wide table add concat"
    graph = op_cases.joined(
        [*cases.split(), "resample_bilinear", "piecewise_wide", "piecewise_shift"]
    )
    files = verilog.render(graph, plan=designs.randomly_folded(graph, seed=3))
    script = (
        "hierarchy -top model_top; proc; setattr -set keep 1 w:step; opt_clean; "
        "write_verilog -noattr netlist.v"
    )
    netlist = (synthesis.run_yosys(files, script) / "netlist.v").read_text()
    kept = {name: text for name, text in files.items() if name.startswith(("bench/", "vectors/"))}
    folder = simulation.build(kept | {"model_top.sv": netlist})
    done = subprocess.run(
        [folder / "build" / "bench", "+stall=30"], cwd=folder, capture_output=True
    )
    assert done.returncode == 0 and b"PASS: 3 frames" in done.stdout, done.stdout


def test_an_unknown_family_is_refused():
    with pytest.raises(VecQError, match=r"'gowin'.*xilinx, ecp5, ice40"):
        verilog.synthesize({}, name="model", families=["gowin"])
