"""`vecq-hw verify`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import typer

from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag, print_json, progress, show

if TYPE_CHECKING:
    from vecq_hw.hardware import Plan
    from vecq_hw.ir import Array, Graph
    from vecq_hw.verify import Verification


def verify(
    model: options.Model,
    inputs: options.Inputs,
    labels: options.Labels = None,
    engine: options.EngineOption = options.EngineName.numpy,
    input_format: options.InputFormat = None,
    raw_pixels: options.RawPixels = False,
    limit: options.Limit = None,
    plan: options.PlanFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare integers with float32 layer by layer, and an engine with numpy bit by bit."""
    from vecq_hw.report import terminal

    graph = options.load_graph(model, input_format)
    x = options.load_inputs(graph, inputs, raw_pixels, limit)
    truth = options.load_labels(labels, limit)
    result = verified(graph, x, truth, engine.value, options.load_plan(graph, plan))
    if as_json:
        print_json(result.to_json())
    else:
        show(terminal.verification_table(result))
    raise typer.Exit(0 if result.passed else 1)


def verified(
    graph: Graph, x: dict[str, Array], labels: Any, engine: str, plan: Plan | None = None
) -> Verification:
    from vecq_hw.verify import verify

    with progress(f"Verifying ({engine})", len(next(iter(x.values())))) as advance:
        return verify(graph, x, labels, engine, plan=plan, progress=advance)
