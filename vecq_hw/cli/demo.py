"""`vecq-hw demo`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vecq_hw.cli.console import JsonFlag, print_json, progress, show


def demo(
    out: Annotated[
        Path | None, typer.Option(help="Keep the model, its data, the HLS project and the report.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Train a 2-bit CNN on handwritten digits, and check it all the way to HLS."""
    with progress("Loading torch"):
        from vecq_hw.cli.training import TerminalMonitor
        from vecq_hw.data import DataDescription
        from vecq_hw.report import summary, terminal
        from vecq_hw.training.demo import FILES, run_demo

    graph, result = run_demo(out, TerminalMonitor())
    model = summary.summarize(graph)
    sizes = {"weight_bytes": model["weight_bytes"], "float_weight_bytes": 4 * model["weights"]}
    original = DataDescription.of(graph).original
    if as_json:
        print_json(result.to_json() | sizes | {"original_accuracy": original and original.accuracy})
    else:
        small, large = map(summary.size_text, sizes.values())
        weights = ("Weights", f"{small} ({large} in float32)")
        show(terminal.verification_table(result, weights, original=original))
        if out:
            show(terminal.text(f"Wrote {', '.join(FILES)} and hls/ to {out}"))
    raise typer.Exit(0 if result.passed else 1)
