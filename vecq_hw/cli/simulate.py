"""`vecq-hw simulate`."""

from __future__ import annotations

import io
import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer

from vecq_hw._files import check_writable, npy_bytes, write_file
from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag, out, print_json, progress
from vecq_hw.errors import VecQError


def simulate(
    model: options.Model,
    inputs: options.Inputs,
    output: Annotated[Path, typer.Option(help="An .npy file, or an .npz for several outputs.")],
    engine: options.EngineOption = options.EngineName.numpy,
    dump: Annotated[
        Path | None, typer.Option(help="An .npz file for the codes of every quantizer.")
    ] = None,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    limit: options.Limit = None,
    plan: options.PlanFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a model in integers, and save its outputs."""
    from vecq_hw import engines
    from vecq_hw.sim.trace import layer_codes

    if dump and dump.resolve() == output.resolve():
        raise VecQError("--dump and --output name the same file. Give each its own.")
    check_writable(*filter(None, (output, dump)))
    graph = options.load_graph(model, input_format)
    names = [edge.name for edge in graph.output_edges]
    if len(names) > 1 and output.suffix != ".npz":
        raise VecQError(f"The model has the outputs {names}. Give an --output that ends in .npz.")
    x = options.load_inputs(graph, inputs, raw_pixels, limit)
    count = len(next(iter(x.values())))
    with progress(f"Simulating ({engine})", count) as advance:
        chosen = options.load_plan(graph, plan)
        y = engines.simulate(graph, x, engine.value, plan=chosen, progress=advance)
    results = y if len(names) > 1 else {names[0]: y}
    write_file(output, _npz(results) if output.suffix == ".npz" else npy_bytes(y))
    if dump:
        write_file(dump, _npz(layer_codes(graph, x)))
    shapes = {name: array.shape for name, array in results.items()}
    if as_json:
        print_json({"engine": engine.value, "outputs": shapes, "file": str(output)})
    else:
        out.print(f"Wrote {output}: {', '.join(map(str, shapes.values()))}")


def _npz(arrays: dict[str, Any]) -> bytes:
    """Names are users' text, and must not act as paths when the archive is unpacked."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, array in arrays.items():
            safe = "".join(c if c.isprintable() and c not in "/\\" else "_" for c in name)
            while f"{safe}.npy" in archive.namelist():
                safe += "_"
            archive.writestr(zipfile.ZipInfo(f"{safe}.npy"), npy_bytes(array))
    return buffer.getvalue()
