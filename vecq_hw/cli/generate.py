"""`vecq-hw generate`."""

from __future__ import annotations

import dataclasses
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vecq_hw._files import write_project
from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag, print_json, progress, show, warn
from vecq_hw.errors import VecQError

if TYPE_CHECKING:
    from vecq_hw.hardware import Plan

_UNITS = {"luts": "LUTs", "dsps": "DSPs", "brams": "BRAMs"}


class Target(StrEnum):
    hls = "hls"
    c = "c"
    verilog = "verilog"


def generate(
    model: options.Model,
    target: Annotated[Target, typer.Option(help="The kind of project.")],
    out: Annotated[Path, typer.Option(help="The project's folder.")],
    name: Annotated[str, typer.Option(help="The prefix of its identifiers.")] = "model",
    inputs: options.OptionalInputs = None,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    label_column: options.LabelColumns = None,
    ignore_column: options.IgnoreColumns = None,
    image_size: options.ImageSize = None,
    synth: Annotated[
        bool, typer.Option("--synth", help="Count the Verilog's resources with Yosys.")
    ] = False,
    plan_file: options.PlanFile = None,
    fps: options.Fps = None,
    clock_mhz: options.ClockMhz = None,
    part: options.Part = None,
    board: options.Board = None,
    baud: options.Baud = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a self-contained project. Its test bench uses --input, or else seeded codes."""
    from vecq_hw import engines, hardware
    from vecq_hw.backends import boards
    from vecq_hw.cli.samples import SampleFiles

    if synth and target != Target.verilog:
        raise VecQError("--synth runs Yosys on Verilog. Use it with --target verilog.")
    chosen = engines.load_board(target.value, board, baud)
    if chosen and (clock_mhz, part) != (None, None):
        raise VecQError("--board fixes the clock and the part. Leave out --clock-mhz and --part.")
    graph = options.load_graph(model, input_format)
    reading = raw_pixels, None, label_column, ignore_column, image_size
    x = SampleFiles(graph, inputs, *reading).inputs() if inputs else None
    figures: dict[str, Any] = {"target": target.value}
    with progress("Generating"):
        if chosen:
            saved = options.load_plan(graph, plan_file, fps) if plan_file else None
            plan: Plan | None = boards.plan_for_board(graph, chosen, fps=fps, plan=saved)
        else:
            plan = options.load_plan(graph, plan_file, fps, clock_mhz, part)
        if plan is None and target != Target.c:
            plan = hardware.make_plan(graph)
        files = engines.render(graph, target.value, name, plan, x, board=chosen)
        makefile = write_project(out, name, files)
    figures |= {"folder": str(makefile.parent), "makefile": makefile.name}
    if plan:
        figures["plan"] = plan.figures()
        for warning in plan.warnings:
            warn(warning)
    else:
        from vecq_hw.backends.c import footprint

        figures["footprint"] = dataclasses.asdict(footprint(graph))
    if chosen and plan:
        figures["board"] = boards.board_figures(plan, chosen)
    if synth:
        from vecq_hw.backends.verilog import synthesize

        with progress("Synthesizing with Yosys"):
            figures["synthesized"] = synthesize(files, name=name)
    if as_json:
        print_json(figures)
    else:
        _show(figures)


def _show(figures: dict[str, Any]) -> None:
    from vecq_hw.report import summary, terminal

    if "plan" in figures:
        show(terminal.plan_table(figures["plan"]))
    if sizes := figures.get("footprint"):
        labels = {
            "weight_bytes": "Flash, weights",
            "constant_bytes": "Flash, other constants",
            "arena_bytes": "RAM, arena",
            "io_bytes": "RAM, inputs and outputs",
        }
        show(
            terminal.facts((label, summary.size_text(sizes[key])) for key, label in labels.items())
        )
    if families := figures.get("synthesized"):
        headers = ("Synthesized", *next(iter(families.values())))
        show("", terminal.table(headers, [(f, *counts.values()) for f, counts in families.items()]))
    make = "make" if figures["makefile"] == "Makefile" else f"make -f {figures['makefile']}"
    steps = f"`{make}` there for the self-checking bench"
    if board := figures.get("board"):
        shares = (f"{board['needs'][k]:,} of {board['has'][k]:,} {u}" for k, u in _UNITS.items())
        rows = [
            ("With the serial bridge", ", ".join(shares)),
            ("Board", f"{board['name']} at {board['baud']} baud, digest {board['digest']}"),
        ]
        show(terminal.facts(rows))
        steps = f"`{make} bitstream` and `{make} flash` there, and then `vecq-hw verify --port`"
    show(terminal.text(f"Wrote {figures['folder']}. Run {steps}."))
