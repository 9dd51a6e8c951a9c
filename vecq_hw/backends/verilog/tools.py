"""How Verilator and Yosys are called, here and by a project's Makefile."""

from __future__ import annotations

import sysconfig
from collections.abc import Iterable
from pathlib import Path

from vecq_hw.backends import common

#: Loops over lanes stay loops: unrolled, a wide array takes minutes to compile.
VERILATOR_FLAGS = (
    "--cc", "--prefix", "Vbench", "--Mdir", "build", "--unroll-count", "256", "--unroll-stmts", "1",
    "--x-initial", "unique", "-Wno-fatal", "-Wno-lint",
)  # fmt: skip
COMPILER_FLAGS = ("-std=c++17", "-O1", "-w", "-pthread")

SYNTHESIS_SCRIPTS = {
    "xilinx": "synth_xilinx -family xc7 -flatten -noiopad -noclkbuf",
    "ecp5": "synth_ecp5",
    "ice40": "synth_ice40 -dsp",
}


def find(variable: str, program: str, from_pypi: str, fix: str) -> list[str]:
    """The user's program, else PyPI's, which is off the PATH unless its environment is active."""
    beside_python = Path(sysconfig.get_path("scripts")) / from_pypi
    fallback = str(beside_python) if beside_python.exists() else from_pypi
    return common.find_tool(variable, [program, fallback], fix)


def sources(names: Iterable[str], *, bench: bool = False) -> list[str]:
    """A project's SystemVerilog files, the package first. Those of a board are left out."""
    left_out = ("board/",) if bench else ("board/", "bench/")
    chosen = (n for n in names if n.endswith(".sv") and not n.startswith(left_out))
    return sorted(chosen, key=lambda name: (name != "rtl/vecq.sv", name))
