"""`vecq-hw simulate`."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vecq_hw._files import check_writable, npy_bytes, write_file
from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag, out, print_json, progress, show
from vecq_hw.errors import VecQError

if TYPE_CHECKING:
    from vecq_hw.cli.samples import SampleFiles
    from vecq_hw.ir import Array


def simulate(
    model: options.Model,
    inputs: options.Inputs,
    output: Annotated[Path, typer.Option(help="An .npy, .npz or .csv file.")],
    engine: options.EngineOption = options.EngineName.numpy,
    dump: Annotated[
        Path | None, typer.Option(help="An .npz file for the codes of every quantizer.")
    ] = None,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    label_column: options.LabelColumns = None,
    ignore_column: options.IgnoreColumns = None,
    image_size: options.ImageSize = None,
    limit: options.Limit = None,
    plan: options.PlanFile = None,
    port: options.Port = None,
    baud: options.Baud = None,
    timeout: options.Timeout = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a model in integers, and save its outputs."""
    from vecq_hw import engines
    from vecq_hw.cli.samples import SampleFiles
    from vecq_hw.data.outputs import npz_bytes
    from vecq_hw.sim.trace import layer_codes

    suffix = output.suffix.lower() or ".npy"
    if suffix not in (".npy", ".npz", ".csv"):
        raise VecQError(f"Cannot write a {suffix} file. End --output in .npy, .npz or .csv.")
    if dump and dump.suffix.lower() not in (".npz", ""):
        raise VecQError("--dump writes an archive of arrays. End its name in .npz.")
    if dump and dump.resolve() == output.resolve():
        raise VecQError("--dump and --output name the same file. Give each its own.")
    check_writable(*filter(None, (output, dump)))
    graph = options.load_graph(model, input_format)
    names = [edge.name for edge in graph.output_edges]
    if len(names) > 1 and suffix == ".npy":
        raise VecQError(f"The model has the outputs {names}. End --output in .npz or .csv.")
    files = SampleFiles(graph, inputs, raw_pixels, limit, label_column, ignore_column, image_size)
    files.require_apart(*filter(None, (output, dump)))
    x = files.inputs()
    count = len(next(iter(x.values())))
    runs_on = engine.value if port is None else engines.DEVICE
    with (
        options.open_device(port, baud, timeout) as device,
        progress(f"Simulating ({runs_on})", count) as advance,
    ):
        chosen = options.load_plan(graph, plan)
        y = engines.simulate(graph, x, engine.value, plan=chosen, progress=advance, port=device)
    results = y if len(names) > 1 else {names[0]: y}
    if suffix == ".csv":
        write_file(output, _csv(files, results))
    else:
        write_file(output, npz_bytes(results) if suffix == ".npz" else npy_bytes(y))
    if dump:
        write_file(dump, npz_bytes(layer_codes(graph, x)))
    shapes = {name: array.shape for name, array in results.items()}
    if as_json:
        figures = {"engine": runs_on, "outputs": shapes, "file": str(output)}
        print_json(figures | ({"device": asdict(device.figures())} if device else {}))
    else:
        if device:
            from vecq_hw.report import terminal

            show(terminal.facts(device.figures().rows()))
        out.print(f"Wrote {output}: {', '.join(map(str, shapes.values()))}")


def _csv(files: SampleFiles, results: dict[str, Array]) -> bytes:
    from vecq_hw.data.outputs import csv_bytes
    from vecq_hw.verify.scores import predictions

    description, edge = files.description, files.graph.output_edges[0]
    named = len(description.classes) == max(2, math.prod(edge.shape))
    predicted = predictions(edge, results[edge.name]) if named else None
    return csv_bytes(results, description, predicted, files.file_names())
