"""Build a model's bitstream for each board with `make bitstream`, and give its size and clock."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import vecq_hw
from vecq_hw.backends import boards

#: nextpnr's names for a family's LUTs or logic cells, multipliers and block RAMs.
CELLS = {
    "ecp5": (["TRELLIS_COMB"], ["MULT18X18D"], ["DP16KD"]),
    "gowin": (["LUT4"], ["MULT9X9", "MULT18X18", "MULT36X36"], ["BSRAM"]),
    "ice40": (["ICESTORM_LC"], ["ICESTORM_DSP"], ["ICESTORM_RAM"]),
}


def build(graph, name, folder):
    """One row of the table."""
    board = boards.read_board(name)
    plan = boards.plan_for_board(graph, board)
    vecq_hw.generate(graph, "verilog", folder, plan=plan, board=name)
    before = os.times()
    done = subprocess.run(["make", "-s", "bitstream"], cwd=folder, stdout=sys.stderr)
    if done.returncode:
        sys.exit(f"The build for {name} failed.")
    seconds = os.times().children_user - before.children_user
    report = json.loads((folder / "pnr" / "report.json").read_text())
    (clock,) = report["fmax"].values()
    estimates = boards.board_figures(plan, board)["needs"].values()
    counts = (
        f"{sum(report['utilization'][cell]['used'] for cell in cells):,} ({estimate:,})"
        for cells, estimate in zip(CELLS[board.part.family], estimates, strict=True)
    )
    rate = f"{clock['achieved']:.0f} against {board.clock_mhz:g}"
    return board.name, *counts, rate, f"{plan.design.latency:,}", f"{seconds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a QONNX file, such as the demo's")
    parser.add_argument("--boards", nargs="+", default=["ulx3s", "tang-nano-20k", "icebreaker"])
    parser.add_argument("--input-format", help="for a model whose input has no quantizer")
    parser.add_argument("--work", type=Path, help="keep the projects in this folder")
    options = parser.parse_args()
    graph = vecq_hw.compile_qonnx(options.model, input_format=options.input_format)
    print("Board | LUTs (estimated) | Multipliers | Block RAMs | MHz | Latency | CPU seconds")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.boards:
            folder = (options.work or Path(scratch)) / Path(name).stem
            print(" | ".join(build(graph, name, folder)), flush=True)


if __name__ == "__main__":
    main()
