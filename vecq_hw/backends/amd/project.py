"""A project's host.py, and its folder vivado/ with the block design that a PYNQ overlay needs."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from vecq_hw.backends import common
from vecq_hw.backends.amd import host
from vecq_hw.backends.meaning import Meaning
from vecq_hw.hardware import Plan
from vecq_hw.hardware.parts import PARTS

#: The names of the listed parts' boards among Vivado's board files.
_BOARD_FILES = {
    "PYNQ-Z2": "pynq-z2",
    "Ultra96-V2": "ultra96v2",
    "KV260": "kv260_som",
    "ZCU104": "zcu104",
}
_DMA_WIDTHS = (8, 16, 32, 64, 128, 256, 512, 1024)
#: Frames that may be under way beyond those that the plan's latency accounts for.
_SPARE_FRAMES = 16


def amd_files(plan: Plan, name: str, target: str, sources: Iterable[str] = ()) -> common.Files:
    """For the `target` "hls" or "verilog". `sources` are the latter's modules and memory files."""
    part = plan.part or PARTS[0]
    context = {
        "name": name,
        "target": target,
        "plan": plan,
        "part": part,
        "sent": [port for port in plan.ports if port not in plan.outputs],
        "board_files": _BOARD_FILES.get(part.board),
        "obstacle": _obstacle(plan, part.board),
        "sources": list(sources),
        "queue_bits": (plan.design.latency // plan.cycles + _SPARE_FRAMES).bit_length(),
        "meaning": Meaning.of(plan.graph, name),
        "float_math": host.float_math_source(),
        "host_inputs": host.host_inputs(plan),
        "host_outputs": host.host_outputs(plan),
    }
    paths = {
        "host.py": "host.py",
        "README.md": "vivado/README.md",
        "overlay.tcl": "vivado/overlay.tcl",
        "batch.v": f"vivado/{name}_batch.v",
    }
    if target == "verilog":
        paths["wrapper.v"] = f"vivado/{name}_wrapper.v"
    templates = common.templates(Path(__file__).parent / "templates")
    return {to: templates.get_template(f"{t}.j2").render(context) for t, to in paths.items()}


def _obstacle(plan: Plan, board: str) -> str | None:
    """Why there can be no overlay. The rest of the project is of use all the same."""
    if board not in _BOARD_FILES:
        return f"There is no block design for the {board}, only for {', '.join(_BOARD_FILES)}."
    for port in plan.ports:
        if port.width not in _DMA_WIDTHS:
            return (
                f"The port {port.name} has {port.width} bits, and a DMA takes a power of two up "
                f"to {_DMA_WIDTHS[-1]}. Change its lanes in plan.json, and generate again."
            )
    return None
