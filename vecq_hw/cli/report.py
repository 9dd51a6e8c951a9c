"""`vecq-hw report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vecq_hw._files import check_writable
from vecq_hw.cli import console, options
from vecq_hw.cli.verify import verified
from vecq_hw.errors import VecQError


def report(
    model: options.Model,
    out: Annotated[Path, typer.Option(help="The HTML file.")],
    inputs: options.OptionalInputs = None,
    labels: options.Labels = None,
    engine: options.EngineOption = options.EngineName.numpy,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    limit: options.Limit = None,
    plan_file: options.PlanFile = None,
    fps: options.Fps = None,
    clock_mhz: options.ClockMhz = None,
    part: options.Part = None,
) -> None:
    """Write one HTML page: the verdict (with --input), the layers and the hardware plan."""
    from vecq_hw.report import write_report

    if not inputs and (labels or engine != options.EngineName.numpy):
        raise VecQError("--labels and --engine need samples. Give --input as well.")
    check_writable(out)
    graph = options.load_graph(model, input_format)
    plan = options.load_plan(graph, plan_file, fps, clock_mhz, part)
    result = None
    if inputs:
        x = options.load_inputs(graph, inputs, raw_pixels, limit)
        folded = plan if engine in (options.EngineName.hls, options.EngineName.verilog) else None
        result = verified(graph, x, options.load_labels(labels, limit), engine.value, folded)
    write_report(out, graph, verification=result, plan=plan)
    console.out.print(f"Wrote {out}")
    if result is not None and not result.passed:
        console.err.print(f"Verification failed. {result.difference}")
        raise typer.Exit(1)
