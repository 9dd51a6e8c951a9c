"""What a board adds to a Verilog project: a serial bridge, a reset, pins and rules for make."""

from __future__ import annotations

import os
import sysconfig
from pathlib import Path
from typing import Any

from vecq_hw.backends import common
from vecq_hw.backends.boards.description import Board
from vecq_hw.backends.boards.planning import needs
from vecq_hw.device.digest import digest_of
from vecq_hw.device.protocol import line_bytes
from vecq_hw.hardware import Plan

_HERE = Path(__file__).parent


def board_files(plan: Plan, name: str, board: Board) -> common.Files:
    """The folder board/ of the project `name`."""
    templates = common.templates(_HERE / "templates")
    templates.filters["line_bytes"] = line_bytes
    context = {"name": name, "plan": plan, "board": board, "digest": digest_of(plan.graph)}
    files: common.Files = {
        f"board/{source.replace('board.sv', f'{name}_board.sv')}": templates.get_template(
            f"{source}.j2"
        ).render(context)
        for source in (
            "board.sv",
            "rules.mk",
            "synthesis.ys",
            "summary.awk",
            "README.md",
            board.flow.constraints,
        )
    }
    files["board/tools.path"] = os.fsencode(sysconfig.get_path("scripts"))
    modules = sorted(_HERE.glob("rtl/*.sv"))
    return files | {f"board/{path.name}": path.read_text(encoding="utf-8") for path in modules}


def board_figures(plan: Plan, board: Board) -> dict[str, Any]:
    """The board, and what the design is estimated to need of it, as plain data."""
    used = needs(plan, board)
    return {
        "name": board.name,
        "baud": board.baud,
        "digest": digest_of(plan.graph).hex(),
        "needs": used,
        "has": {key: getattr(board.part, key) for key in used},
    }
