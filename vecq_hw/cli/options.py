"""Options that several commands take, and what they load."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vecq_hw.cli.console import warn
from vecq_hw.errors import VecQError

if TYPE_CHECKING:
    from vecq_hw.hardware import Plan
    from vecq_hw.ir import Array, Graph


class EngineName(StrEnum):
    numpy = "numpy"
    c = "c"
    hls = "hls"
    verilog = "verilog"


_INPUT = typer.Option(
    "--input",
    metavar="PATH",
    help="Samples: .npy, .npz, IDX, CSV, or a folder of images. For several model inputs, "
    "give an .npz with their names, or repeat the option as NAME=PATH.",
)
_PLAN = "Hardware plan"

Model = Annotated[Path, typer.Argument(metavar="MODEL.onnx", help="A QONNX file.")]
Inputs = Annotated[list[str], _INPUT]
OptionalInputs = Annotated[list[str] | None, _INPUT]
Labels = Annotated[Path | None, typer.Option(help="Class numbers, or a folder of class folders.")]
EngineOption = Annotated[EngineName, typer.Option(help="What runs the integer graph.")]
InputFormat = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FORMAT",
        help="For an input with no quantizer: uint8, uint8/255, int6*0.25, fixed<16,6> and the "
        "like. Repeat it as NAME=FORMAT for inputs that differ.",
    ),
]
RawPixels = Annotated[
    bool, typer.Option("--raw-pixels", help="Keep IDX and image pixels at 0-255, not 0-1.")
]
Limit = Annotated[int | None, typer.Option(min=1, metavar="N", help="Use the first N samples.")]
PlanFile = Annotated[
    Path | None, typer.Option("--plan", help="A plan.json to follow.", rich_help_panel=_PLAN)
]
Fps = Annotated[float | None, typer.Option(help="Frames a second to reach.", rich_help_panel=_PLAN)]
ClockMhz = Annotated[float | None, typer.Option(help="The clock.", rich_help_panel=_PLAN)]
Part = Annotated[
    str | None, typer.Option(help="A board: PYNQ-Z2, KV260, ZCU104 ...", rich_help_panel=_PLAN)
]


def load_graph(model: Path, formats: list[str] | None) -> Graph:
    from vecq_hw.compiler import compile_qonnx

    named = {name: text for name, _, text in (f.rpartition("=") for f in formats or ())}
    if "" in named and len(formats or ()) > 1:
        raise VecQError("Give one --input-format for all inputs, or NAME=FORMAT for each.")
    graph = compile_qonnx(model, input_format=named.get("", named))
    for note in graph.inexact:
        warn(note)
    return graph


def load_inputs(
    graph: Graph, given: list[str], raw: bool, limit: int | None = None
) -> dict[str, Array]:
    from vecq_hw.data import read_inputs
    from vecq_hw.ir.edges import EXACT

    edges = {edge.name: edge for edge in graph.input_edges}
    paths = {n: g[len(n) + 1 :] for n in edges for g in given if g.startswith(f"{n}=")}
    if not paths and len(given) == 1 and (len(edges) == 1 or given[0].endswith(".npz")):
        paths = dict.fromkeys(edges, given[0])
    elif not len(paths) == len(given) == len(edges):
        raise VecQError(f"Give --input NAME=PATH once for each input of the model: {list(edges)}.")
    return {
        name: read_inputs(paths[name], edge.shape, name, raw=raw or edge.rounding == EXACT)[:limit]
        for name, edge in edges.items()
    }


def load_labels(path: Path | None, limit: int | None) -> Any:
    from vecq_hw.data import read_labels

    return None if path is None else read_labels(path)[:limit]


def load_plan(
    graph: Graph,
    file: Path | None,
    fps: float | None = None,
    clock_mhz: float | None = None,
    part: str | None = None,
) -> Plan | None:
    """The plan that the options ask for; None if they ask for none."""
    aimed = (fps, clock_mhz, part) != (None, None, None)
    if file is None and not aimed:
        return None
    from vecq_hw.hardware import make_plan, read_plan

    if file is None:
        return make_plan(graph, fps=fps, clock_mhz=clock_mhz, part=part)
    if aimed:
        raise VecQError("--plan fixes the folding, clock and part. Leave out the other options.")
    return read_plan(file, graph)
