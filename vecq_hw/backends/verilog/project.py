"""A self-contained project: the modules, a top that wires them, memory files and a bench."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from vecq_hw import ir
from vecq_hw.backends import boards, common
from vecq_hw.backends.amd import amd_files
from vecq_hw.backends.meaning import Meaning
from vecq_hw.backends.verilog import tools
from vecq_hw.backends.verilog.instances import check_supported, instance_of
from vecq_hw.backends.weight_files import weight_files
from vecq_hw.hardware import Plan, make_plan
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.ir import Array

_HERE = Path(__file__).parent


def render(
    graph: ir.Graph,
    *,
    name: str = "model",
    vectors: Sequence[Array] | None = None,
    plan: Plan | None = None,
    board: boards.Board | None = None,
) -> common.Files:
    """The project's files by relative name. `vectors` are the input codes of the bench."""
    common.check_name(name)
    if board is not None:
        check_supported(graph)
        plan = boards.plan_for_board(graph, board, plan=plan)
    plan = plan_for(graph, plan)
    codes, expected = common.bench_codes(graph, vectors)
    files = design_files(plan, name, len(codes[0]), board)
    if board is not None:
        files |= boards.board_files(plan, name, board)
    else:
        memories = (file for file in files if file.startswith("mem/"))
        files |= amd_files(plan, name, "verilog", [*tools.sources(files), *memories])
    files |= weight_files(plan)
    ports = zip([*plan.inputs, *plan.outputs], [*codes, *expected], strict=True)
    files |= {f"vectors/{port.name}.hex": port.hex_lines(values) for port, values in ports}
    return files | Meaning.of(graph, name).files | {"plan.json": plan.to_json()}


def plan_for(graph: ir.Graph, plan: Plan | None) -> Plan:
    check_supported(graph)
    return (plan or make_plan(graph)).check_graph(graph)


def design_files(
    plan: Plan, name: str, frames: int, board: boards.Board | None = None
) -> common.Files:
    """All but the vectors and the plan. Unless told otherwise, the bench runs `frames` frames."""
    instances = [instance_of(stage) for stage in plan.design.stages]
    arrays = [stage for stage in plan.design.stages if isinstance(stage, Mac)]
    context = {
        "name": name,
        "plan": plan,
        "meaning": Meaning.of(plan.graph, name),
        "frames": frames,
        "board": board,
        "instances": instances,
        "array": max(arrays, key=lambda stage: stage.cycles, default=None),
        "scripts": tools.SYNTHESIS_SCRIPTS,
        "verilator_flags": tools.VERILATOR_FLAGS,
        "compiler_flags": tools.COMPILER_FLAGS,
    }
    templates = common.templates(_HERE / "templates")
    targets = {"top.sv": f"{name}_top.sv", "bench.sv": f"bench/{name}_tb.sv"}
    files: common.Files = {
        targets.get(source, source): templates.get_template(f"{source}.j2").render(context)
        for source in (*targets, "Makefile", "README.md")
    }
    for pattern in ("rtl/*.sv", "bench/*.sv", "bench/*.cpp"):
        for path in sorted(_HERE.glob(pattern)):
            files[path.relative_to(_HERE).as_posix()] = path.read_text(encoding="utf-8")
    return files | {f"mem/{file}": text for it in instances for file, text in it.files.items()}
