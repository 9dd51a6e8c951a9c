"""One self-contained HTML page. It holds no script, and escapes all text."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

import vecq_hw
from vecq_hw import ir
from vecq_hw._files import StrPath, write_file
from vecq_hw.data import DataDescription
from vecq_hw.data.scores import Harm, Score
from vecq_hw.errors import VecQError
from vecq_hw.hardware import Plan, make_plan
from vecq_hw.report import accuracy, blame, fit, network, scores, summary, terminal
from vecq_hw.verify import Verification, spread

if TYPE_CHECKING:
    from vecq_hw.conversion.comparison import Comparison

_MOST_BARS = 32
_BLAMED, _RANGES_SHOWN = 5, 8


def write_report(
    path: StrPath,
    graph: ir.Graph,
    *,
    verification: Verification | None = None,
    plan: Plan | None = None,
    comparison: Comparison | None = None,
    flash: int | None = None,
    ram: int | None = None,
) -> None:
    """Write an HTML page on what a model lost on its way to integers, and what it needs.

    Args:
        path: The file to write.
        graph: What `compile_qonnx` gave.
        verification: What `verify` gave. It adds the deployed accuracy and the activations' ranges.
        plan: The FPGA design to show, with its part. By default the one with the default folding.
        comparison: What `vecq_hw.compare` gave. It adds the original's accuracy and the quantizers
            to blame, which files from `vecq-hw quantize` and `vecq-hw train` hold already.
        flash: The bytes of flash that the model may take on a microcontroller.
        ram: Likewise for RAM.

    Raises:
        VecQError: If `path` cannot be written, or holds a file that vecq-hw did not write.

    Example:
        >>> graph = vecq_hw.compile_qonnx("model.onnx")
        >>> write_report("report.html", graph, verification=verify(graph, x, labels), ram=64_000)
    """
    for name, limit in (("flash", flash), ("ram", ram)):
        if limit is not None and not (isinstance(limit, int) and limit > 0):
            raise VecQError(f"{name} must be a positive number of bytes, not {limit!r}.")
    description = DataDescription.of(graph)
    if comparison is not None:
        description = _with_comparison(description, comparison)
    write_file(path, render(graph, description, verification, plan=plan, flash=flash, ram=ram))


def render(
    graph: ir.Graph,
    description: DataDescription,
    result: Verification | None,
    *,
    deployed: Score | None = None,
    plan: Plan | None = None,
    flash: int | None = None,
    ram: int | None = None,
) -> str:
    """`deployed` is the score in integers, if it is known for more samples than were verified."""
    model = summary.summarize(graph)
    for row, (_, node) in zip(model["layers"], summary.weight_layers(graph), strict=True):
        assert isinstance(node.op, ir.Conv | ir.Embedding)
        losses = row["orientation_loss"], row["modulus_loss"]
        row["histogram"] = _histogram(node.op.weights)
        row["vector_loss"] = None if None in losses else sum(losses)
    ranking = blame.rank(tuple(description.harms), model["layers"], result)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "size": summary.size_text,
        "short": summary.short_name,
        "shown": lambda value: terminal.text(value).plain,
    }
    return environment.get_template("page.html").render(
        model=model,
        known={key for row in model["layers"] for key, value in row.items() if value is not None},
        result=result,
        verdict=accuracy.judge(description, deployed or accuracy.deployed_score(result)),
        scores=scores.verification_facts(result) if result is not None else [],
        ranking=ranking,
        blamed=ranking.harms[:_BLAMED],
        drawing=network.draw(graph, ranking.harms[:_BLAMED]),
        data=summary.data_facts(model["data"]),
        version=vecq_hw.__version__,
        **_ranges(result),
        **_microcontroller(graph, flash, ram),
        **_fpga(graph, plan),
    )


def _with_comparison(description: DataDescription, comparison: Comparison) -> DataDescription:
    if not hasattr(comparison, "original_accuracy"):
        raise VecQError("comparison must be what vecq_hw.compare returns.")
    description = replace(description, harms=tuple(map(Harm.of, comparison.quantizers)))
    if comparison.original_accuracy is None:
        return description
    original = Score(comparison.samples, "compared samples", comparison.original_accuracy)
    quantized = replace(original, accuracy=comparison.quantized_accuracy)
    return replace(description, original=original, quantized=quantized)


def _ranges(result: Verification | None) -> dict[str, Any]:
    """All activation quantizers, and the few that deserve a look, both in the model's order."""
    checks = result.quantizers if result is not None else []
    rows = [(check, blame.range_problem(check)) for check in checks if check.spread]
    errors = [check.spread.error or 0 for check in checks if check.spread]
    worst = sorted(range(len(rows)), key=lambda i: (not rows[i][1], -errors[i]))[:_RANGES_SHOWN]
    return {
        "ranges": rows,
        "notable_ranges": [rows[i] for i in sorted(worst)],
        "bins": {"inside": spread.BINS_INSIDE, "outside": spread.BINS_OUTSIDE},
    }


def _microcontroller(graph: ir.Graph, flash: int | None, ram: int | None) -> dict[str, Any]:
    try:
        return {"c_meters": fit.microcontroller(graph, flash, ram), "no_c": None}
    except VecQError as error:
        return {"c_meters": [], "no_c": str(error)}


def _fpga(graph: ir.Graph, plan: Plan | None) -> dict[str, Any]:
    try:
        plan = plan or make_plan(graph)
        figures = plan.figures()
    except VecQError as error:
        return {"hardware": None, "no_hardware": str(error)}
    part, meters = fit.fpga(plan, figures)
    return {
        "hardware": figures,
        "part": part,
        "fpga_meters": meters,
        "stages": [row for row in figures["stages"] if row["kind"] not in terminal.PLUMBING],
    }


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
