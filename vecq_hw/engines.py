"""Runs an integer graph on an engine, and writes it out for a target."""

from __future__ import annotations

import contextlib
import importlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vecq_hw import ir
from vecq_hw._files import StrPath, write_project
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.sim import edges, fast
from vecq_hw.sim.inputs import ModelInputs

if TYPE_CHECKING:
    from vecq_hw.backends.boards import Board
    from vecq_hw.backends.common import Files
    from vecq_hw.device import Device
    from vecq_hw.hardware import Plan

Runner = Callable[[Sequence[Array]], list[Array]]
Progress = Callable[[int], None]

TARGETS = ("c", "hls", "verilog")
ENGINES = ("numpy", *TARGETS)
TUNED_C = "c with its other kernels"
#: What stands for the engine in results that came over a serial port.
DEVICE = "device"
_BENCH_SAMPLES = 16

_loaded: weakref.WeakKeyDictionary[ir.Graph, dict[str, Runner]] = weakref.WeakKeyDictionary()


def runner(graph: ir.Graph, engine: str, plan: Plan | None = None) -> Runner:
    """The function from input codes to output codes, built once for each graph."""
    if engine not in ENGINES:
        raise VecQError(f"There is no engine {engine!r}. Choose one of {', '.join(ENGINES)}.")
    _require_graph(graph)
    if plan is not None:
        return _backend(engine, plan).load(graph, plan=plan)
    built = _loaded.setdefault(graph, {})
    if engine not in built:
        # The engine gets a copy, as a reference to the key would keep it alive for ever.
        copy = ir.Graph(
            graph.inputs, graph.nodes, graph.outputs, graph.input_edges, graph.output_edges
        )
        built[engine] = (
            fast.FastSimulator(copy) if engine == "numpy" else _backend(engine).load(copy)
        )
    return built[engine]


def generated_runner(graph: ir.Graph, engine: str, plan: Plan | None = None) -> Runner:
    """As `runner`, but always on the code that `generate` writes: for C, not the host engine.

    TUNED_C stands for the C project with the kernels that it takes on other processors.
    """
    if engine not in ("c", TUNED_C) or plan is not None:
        return runner(graph, engine, plan)
    _require_graph(graph)
    from vecq_hw.backends.c.generated import GeneratedProject

    return GeneratedProject(graph, tuned=engine == TUNED_C)


@contextlib.contextmanager
def connected(
    graph: ir.Graph, port: Device | StrPath, engine: str, plan: Plan | None
) -> Iterator[Device]:
    """The device at `port`. One that is given by name is closed afterwards."""
    from vecq_hw.device import Device

    _require_graph(graph)
    if engine != "numpy" or plan is not None:
        raise VecQError("With a port, the device runs the model. Leave out the engine and plan.")
    with contextlib.nullcontext(port) if isinstance(port, Device) else Device(port) as device:
        yield device


def simulate(
    graph: ir.Graph,
    x: Any,
    engine: str = "numpy",
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
    port: Device | StrPath | None = None,
) -> Any:
    """Run `graph` on a batch of any size, with inputs and outputs as the ONNX model has them.

    Args:
        graph: What `compile_qonnx` gave.
        x: The samples. Several inputs are given as a mapping by name, or in order.
        engine: "numpy", "c", "hls" or "verilog".
        plan: The hardware plan for "hls" or "verilog", if not the default one.
        progress: Called with the number of samples just done.
        port: A serial port's name, or a `vecq_hw.device.Device`, to run on in place of an engine.

    Returns:
        The output, or a dictionary by name if there are several.

    Raises:
        VecQError: The samples do not fit the graph, the engine cannot be built, or the device
            does not answer or holds another model.

    Example:
        >>> simulate(vecq_hw.compile_qonnx("model.onnx"), np.load("inputs.npy")[:4]).shape
        (4, 10)
    """
    if port is None:
        return _simulate(graph, x, runner(graph, engine, plan), progress)
    with connected(graph, port, engine, plan) as device:
        return _simulate(graph, x, device.runner(graph, progress), None)


def _simulate(graph: ir.Graph, x: Any, run: Runner, progress: Progress | None) -> Any:
    # The commonest call needs none of the work below. The engine gives None for any other.
    if progress is None and hasattr(run, "at_once") and (y := run.at_once(x)) is not None:
        return y
    samples = ModelInputs(graph, x)
    # An engine may do the float edges itself. It gives None for input that needs our checks.
    shortcut = getattr(run, "from_floats", lambda _: None)
    results: list[Array] = []
    for chunk in samples.chunks():
        outputs = shortcut(samples.floats(chunk))
        if outputs is None:
            outputs = list(map(edges.decode, graph.output_edges, run(samples.codes(chunk))))
        if len(outputs[0]) == samples.count:
            results = outputs
        else:
            results = results or _empty_outputs(graph, samples.count)
            for result, output in zip(results, outputs, strict=True):
                result[chunk] = output
        if progress:
            progress(chunk.stop - chunk.start)
    samples.warn_of_saturation()
    results = results or _empty_outputs(graph, 0)
    if len(results) == 1:
        return results[0]
    return {edge.name: y for edge, y in zip(graph.output_edges, results, strict=True)}


def generate(
    graph: ir.Graph,
    target: str,
    out: StrPath,
    *,
    name: str = "model",
    plan: Plan | None = None,
    x: Any = None,
    board: StrPath | None = None,
    baud: int | None = None,
) -> None:
    """Write a self-contained "c", "hls" or "verilog" project into the folder `out`.

    Args:
        graph: What `compile_qonnx` gave.
        target: "c", "hls" or "verilog".
        out: The project's folder.
        name: The prefix of its identifiers.
        plan: The hardware plan for "hls" or "verilog", if not the default one.
        x: Samples, of which the first become the test bench's vectors.
        board: For "verilog": "ulx3s", "tang-nano-20k", "icebreaker" or the path of a board's
            .toml file. The project then has a serial bridge, pins and `make bitstream`.
        baud: The rate of the board's serial line, if not 115,200.

    Raises:
        VecQError: The target cannot build the graph, it does not fit the board, or a file in
            `out` is not ours to replace.

    Example:
        >>> generate(vecq_hw.compile_qonnx("model.onnx"), "verilog", "project", board="ulx3s")
    """
    files = render(graph, target, name, plan, x, board=load_board(target, board, baud))
    write_project(out, name, files)


def load_board(target: str, board: StrPath | None, baud: int | None) -> Board | None:
    if board is None:
        if baud is not None:
            raise VecQError("A baud rate is for a board's serial line. Name the board too.")
        return None
    if target != "verilog":
        raise VecQError(
            f"A board takes the target verilog, not {target}. An AMD board is named as a part."
        )
    from vecq_hw.backends.boards import read_board

    return read_board(board, baud)


def render(
    graph: ir.Graph, target: str, name: str, plan: Plan | None, x: Any, **options: Any
) -> Files:
    """`options` go to the target's own `render`, unless they are None."""
    if target not in TARGETS:
        raise VecQError(f"There is no target {target!r}. Choose one of {', '.join(TARGETS)}.")
    _require_graph(graph)
    options = {key: value for key, value in (options | {"plan": plan}).items() if value is not None}
    if x is not None:
        samples = ModelInputs(graph, x)
        if not samples.count:
            raise VecQError("The input has no samples, so the test bench would check nothing.")
        options["vectors"] = samples.codes(slice(0, _BENCH_SAMPLES))
        samples.warn_of_saturation()
    return _backend(target, plan).render(graph, name=name, **options)


def _empty_outputs(graph: ir.Graph, count: int) -> list[Array]:
    return [np.empty((count, *edge.shape), edge.dtype) for edge in graph.output_edges]


def _require_graph(graph: object) -> None:
    if not isinstance(graph, ir.Graph):
        raise VecQError("This takes an integer graph. Make one with vecq_hw.compile_qonnx(path).")


def _backend(name: str, plan: Plan | None = None) -> Any:
    if plan is not None and name not in ("hls", "verilog"):
        raise VecQError(f"A hardware plan applies to hls and verilog, not to {name}.")
    return importlib.import_module(f"vecq_hw.backends.{name}")
