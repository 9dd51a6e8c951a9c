"""One self-contained HTML page. It holds no script, and escapes all text."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

import vecq_hw
from vecq_hw import ir
from vecq_hw._files import StrPath, write_file
from vecq_hw.data import DataDescription
from vecq_hw.errors import VecQError
from vecq_hw.hardware import Plan, make_plan
from vecq_hw.report import scores, summary, terminal

if TYPE_CHECKING:
    from vecq_hw.verify import Verification

_MOST_BARS = 32


def write_report(
    path: StrPath,
    graph: ir.Graph,
    *,
    verification: Verification | None = None,
    plan: Plan | None = None,
) -> None:
    """Write the page for `graph`. Without a `plan`, it shows the default folding."""
    write_file(path, render(graph, verification, plan))


def render(graph: ir.Graph, verification: Verification | None, plan: Plan | None) -> str:
    model = summary.summarize(graph)
    checks = (
        {q.layer: q for q in reversed(verification.quantizers)} if verification is not None else {}
    )
    for row, (_, node) in zip(model["layers"], summary.weight_layers(graph), strict=True):
        assert isinstance(node.op, ir.Conv | ir.Embedding)
        check = checks.get(row["name"])
        losses = row["orientation_loss"], row["modulus_loss"]
        row["histogram"] = _histogram(node.op.weights)
        row["saturation"] = check.saturated / check.values if check and check.bits > 1 else None
        row["vector_loss"] = None if None in losses else sum(losses)
    try:
        hardware, no_hardware = (plan or make_plan(graph)).figures(), None
    except VecQError as error:
        hardware, no_hardware = None, str(error)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"size": summary.size_text, "shown": lambda v: terminal.text(v).plain}
    return environment.get_template("page.html").render(
        model=model,
        known={key for row in model["layers"] for key, value in row.items() if value is not None},
        result=verification,
        original=scores.original_facts(DataDescription.of(graph).original),
        scores=scores.verification_facts(verification) if verification is not None else [],
        data=summary.data_facts(model["data"]),
        hardware=hardware,
        hardware_rows=terminal.plan_rows(hardware) if hardware else [],
        no_hardware=no_hardware,
        plumbing=terminal.PLUMBING,
        version=vecq_hw.__version__,
    )


def _histogram(weights: ir.Weights) -> dict[str, Any]:
    """The share of weights on each level, or on each run of levels where there are many."""
    grid = weights.grid
    levels = 1 << grid.bits
    each = max(1, levels // _MOST_BARS)
    counts = np.bincount(weights.codes.ravel().astype(np.intp) // each, minlength=levels // each)
    lows = grid.offset + grid.step * each * np.arange(len(counts))
    bars = [
        {"low": low, "high": low + grid.step * (each - 1), "share": count / counts.sum()}
        for low, count in zip(lows.tolist(), counts, strict=True)
    ]
    return {"bars": bars, "tallest": counts.max() / counts.sum()}
