"""`vecq-hw report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vecq_hw._files import check_writable
from vecq_hw.cli import console, options
from vecq_hw.cli.verify import verified
from vecq_hw.errors import VecQError

_SLOWEST_FPS = 1e-6


def report(
    model: options.Model,
    out: Annotated[Path, typer.Option(help="The HTML file.")],
    inputs: options.OptionalInputs = None,
    labels: options.Labels = None,
    engine: options.EngineOption = options.EngineName.numpy,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    label_column: options.LabelColumns = None,
    ignore_column: options.IgnoreColumns = None,
    image_size: options.ImageSize = None,
    regression: options.Regression = None,
    limit: options.Limit = None,
    plan_file: options.PlanFile = None,
    fps: options.Fps = None,
    clock_mhz: options.ClockMhz = None,
    part: options.Part = None,
    ram: options.Ram = None,
    flash: options.Flash = None,
) -> None:
    """Write one HTML page: the accuracy lost, the layers to blame, and whether the model fits."""
    from vecq_hw.backends.c.budget import parse_bytes
    from vecq_hw.cli.samples import SampleFiles
    from vecq_hw.report import write_report

    if not inputs and (labels or engine != options.EngineName.numpy):
        raise VecQError("--labels and --engine need samples. Give --input as well.")
    if out.suffix.lower() not in (".html", ".htm", ""):
        raise VecQError(f"The report is an HTML page. Give --out a name such as {out.stem}.html.")
    check_writable(out)
    sizes = {"ram": ram, "flash": flash}
    limits = {key: parse_bytes(size, f"--{key}") for key, size in sizes.items() if size is not None}
    graph = options.load_graph(model, input_format)
    try:
        plan = options.load_plan(graph, plan_file, fps, clock_mhz, part)
    except VecQError as error:
        if part is None or fps or plan_file:
            raise
        # The page is most wanted where nothing fits. It then shows the smallest design.
        plan = options.load_plan(graph, None, _SLOWEST_FPS, clock_mhz, part)
        console.warn(str(error))
    result = None
    if inputs:
        reading = raw_pixels, limit, label_column, ignore_column, image_size, regression
        folded = plan if engine in (options.EngineName.hls, options.EngineName.verilog) else None
        result = verified(SampleFiles(graph, inputs, *reading), labels, engine.value, folded)
    write_report(
        out, graph, verification=result, plan=plan, ram=limits.get("ram"), flash=limits.get("flash")
    )
    console.out.print(f"Wrote {out}")
    if result is not None and not result.passed:
        console.err.print(f"Verification failed. {result.difference}")
        raise typer.Exit(1)
