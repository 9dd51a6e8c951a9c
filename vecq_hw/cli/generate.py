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
    from vecq_hw.ir import Graph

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
    load_weights: options.LoadWeights = False,
    board: options.Board = None,
    baud: options.Baud = None,
    ram: options.Ram = None,
    flash: options.Flash = None,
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
    if chosen and load_weights:
        raise VecQError("A board's bitstream holds its weights. Leave out --load-weights.")
    budgets = _budgets(target, ram=ram, flash=flash)
    graph = options.load_graph(model, input_format)
    reading = raw_pixels, None, label_column, ignore_column, image_size
    x = SampleFiles(graph, inputs, *reading).inputs() if inputs else None
    figures: dict[str, Any] = {"target": target.value}
    if budgets:
        figures["fit"] = _fits(graph, budgets)
    with progress("Generating"):
        if chosen:
            saved = options.load_plan(graph, plan_file, fps) if plan_file else None
            plan: Plan | None = boards.plan_for_board(graph, chosen, fps=fps, plan=saved)
        else:
            planned_for = "verilog" if target == Target.verilog else "hls"
            plan = options.load_plan(
                graph, plan_file, fps, clock_mhz, part, planned_for, load_weights
            )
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


def _budgets(target: Target, **sizes: str | None) -> dict[str, int]:
    given = {memory: text for memory, text in sizes.items() if text is not None}
    if not given:
        return {}
    if target != Target.c:
        raise VecQError("--ram and --flash describe a microcontroller. Use them with --target c.")
    from vecq_hw.backends.c.budget import parse_bytes

    return {memory: parse_bytes(text, f"--{memory}") for memory, text in given.items()}


def _fits(graph: Graph, budgets: dict[str, int]) -> dict[str, dict[str, Any]]:
    from vecq_hw.backends.c.budget import check_fit

    fits = check_fit(graph, **budgets)
    for fit in fits.values():
        if fit.warning:
            warn(fit.warning)
    return {memory: dataclasses.asdict(fit) for memory, fit in fits.items()}


def _fit_row(memory: str, fit: dict[str, Any]) -> tuple[str, str]:
    label, rest = {"ram": ("Fits RAM", "stack"), "flash": ("Fits flash", "code")}[memory]
    text = (
        f"{fit['needed']:,} of {fit['budget']:,} bytes, plus about {fit['allowance']:,} of {rest}"
    )
    layer = fit["largest_layer"]
    return label, text if layer is None else f"{text}; most in layer {layer!r}"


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
        rows = [(label, summary.size_text(sizes[key])) for key, label in labels.items()]
        show(terminal.facts(rows + [_fit_row(*fit) for fit in figures.get("fit", {}).items()]))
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
