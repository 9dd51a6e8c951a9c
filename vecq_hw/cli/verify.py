"""`vecq-hw verify`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag, print_json, progress, show

if TYPE_CHECKING:
    from vecq_hw.cli.samples import SampleFiles
    from vecq_hw.device import Device
    from vecq_hw.hardware import Plan
    from vecq_hw.verify import Verification


def verify(
    model: options.Model,
    inputs: options.Inputs,
    labels: options.Labels = None,
    engine: options.EngineOption = options.EngineName.numpy,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    label_column: options.LabelColumns = None,
    ignore_column: options.IgnoreColumns = None,
    image_size: options.ImageSize = None,
    regression: options.Regression = None,
    limit: options.Limit = None,
    plan: options.PlanFile = None,
    port: options.Port = None,
    baud: options.Baud = None,
    timeout: options.Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare integers with the file in exact arithmetic, and an engine or a device with numpy."""
    from vecq_hw.cli.samples import SampleFiles
    from vecq_hw.report import terminal

    graph = options.load_graph(model, input_format)
    reading = raw_pixels, limit, label_column, ignore_column, image_size, regression
    files = SampleFiles(graph, inputs, *reading)
    with options.open_device(port, baud, timeout) as device:
        result = verified(files, labels, engine.value, options.load_plan(graph, plan), device)
    original = files.description.original
    if as_json:
        print_json(result.to_json() | {"original": original and asdict(original)})
    else:
        more = result.device.rows() if result.device else ()
        show(terminal.verification_table(result, *more, original=original))
    raise typer.Exit(0 if result.passed else 1)


def verified(
    files: SampleFiles,
    labels: Path | None,
    engine: str,
    plan: Plan | None = None,
    device: Device | None = None,
) -> Verification:
    from vecq_hw.verify import verify

    x, truth = files.labelled_inputs(labels)
    with progress(
        f"Verifying ({device.port if device else engine})", len(next(iter(x.values())))
    ) as advance:
        return verify(
            files.graph,
            x,
            truth,
            engine,
            plan=plan,
            progress=advance,
            regression=files.regression,
            port=device,
        )
