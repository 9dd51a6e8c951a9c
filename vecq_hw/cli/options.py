"""Options that several commands take, and what they load."""

from __future__ import annotations

import contextlib
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vecq_hw.cli.console import warn
from vecq_hw.errors import VecQError

if TYPE_CHECKING:
    from vecq_hw.device import Device
    from vecq_hw.hardware import Plan
    from vecq_hw.ir import Graph


class EngineName(StrEnum):
    numpy = "numpy"
    c = "c"
    hls = "hls"
    verilog = "verilog"


_INPUT = typer.Option(
    "--input",
    metavar="PATH",
    help="Samples: .npy, .npz, IDX, CSV, .xlsx, or a folder of images. For several model inputs, "
    "give an .npz with their names, or repeat the option as NAME=PATH.",
)
_DATA, _PLAN, _DEVICE = "Data", "Hardware plan", "Device"

Model = Annotated[Path, typer.Argument(metavar="MODEL.onnx", help="A QONNX file.")]
Inputs = Annotated[list[str], _INPUT]
OptionalInputs = Annotated[list[str] | None, _INPUT]
Labels = Annotated[
    Path | None,
    typer.Option(help="Classes, targets or a folder of class folders, if not those in --input."),
]
LabelColumns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="The column of labels, by name or by number from 1. Repeat it for several targets.",
        rich_help_panel=_DATA,
    ),
]
IgnoreColumns = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A column to leave out. Repeatable.", rich_help_panel=_DATA),
]
Regression = Annotated[
    bool | None,
    typer.Option(
        "--regression/--classification",
        help="Whether the labels are quantities or classes.",
        show_default=False,
        rich_help_panel=_DATA,
    ),
]
ImageSize = Annotated[
    int | None,
    typer.Option(min=1, max=4096, help="Scale and crop image files.", rich_help_panel=_DATA),
]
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
Fps = Annotated[
    float | None, typer.Option(help="Frames per second to reach.", rich_help_panel=_PLAN)
]
ClockMhz = Annotated[float | None, typer.Option(help="The clock.", rich_help_panel=_PLAN)]
Part = Annotated[
    str | None,
    typer.Option(
        help="PYNQ-Z2, Ultra96-V2, KV260, ZCU104, or a .json file that describes an FPGA.",
        rich_help_panel=_PLAN,
    ),
]
LoadWeights = Annotated[
    bool,
    typer.Option(
        "--load-weights",
        help="Send the weights over a port after each reset, so that they can lie in UltraRAM.",
        rich_help_panel=_PLAN,
    ),
]
Ram = Annotated[
    str | None,
    typer.Option(
        metavar="BYTES",
        help="The microcontroller's RAM, such as 64K: check that the C model fits.",
        rich_help_panel=_DEVICE,
    ),
]
Flash = Annotated[
    str | None,
    typer.Option(
        metavar="BYTES",
        help="The microcontroller's flash, such as 1M: check that the C model fits.",
        rich_help_panel=_DEVICE,
    ),
]
Board = Annotated[
    str | None,
    typer.Option(
        help="Add a serial bridge and `make bitstream` for ulx3s, tang-nano-20k, icebreaker, or "
        "the board in a .toml file.",
        rich_help_panel=_DEVICE,
    ),
]
Port = Annotated[
    str | None,
    typer.Option(
        metavar="DEVICE",
        help="Run on the board at this serial port, such as /dev/ttyUSB0 or COM3.",
        rich_help_panel=_DEVICE,
    ),
]
Baud = Annotated[
    int | None,
    typer.Option(help="The serial line's rate, if not 115200.", rich_help_panel=_DEVICE),
]
Timeout = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        help="How long the device may take for a sample, if not 2.",
        rich_help_panel=_DEVICE,
    ),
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


def open_device(
    port: str | None, baud: int | None, timeout: float | None
) -> contextlib.AbstractContextManager[Device | None]:
    given = {"baud": baud, "timeout": timeout}
    settings: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if port is None:
        if settings:
            raise VecQError("--baud and --timeout are for a serial port. Name it with --port.")
        return contextlib.nullcontext()
    from vecq_hw.device import Device

    return Device(port, **settings)


def load_plan(
    graph: Graph,
    file: Path | None,
    fps: float | None = None,
    clock_mhz: float | None = None,
    part: str | None = None,
    target: str = "hls",
    load_weights: bool = False,
) -> Plan | None:
    """The plan that the options ask for; None if they ask for none."""
    aimed = load_weights or (fps, clock_mhz, part) != (None, None, None)
    if file is None and not aimed:
        return None
    from vecq_hw.hardware import make_plan, read_plan

    if file is None:
        return make_plan(
            graph, fps=fps, clock_mhz=clock_mhz, part=part, target=target, load_weights=load_weights
        )
    if aimed:
        raise VecQError("--plan fixes the folding, clock and part. Leave out the other options.")
    return read_plan(file, graph)
