"""Tables for the terminal."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from vecq_hw.report.scores import RUN_NAMES, original_facts, verification_facts
from vecq_hw.report.summary import cut_name, data_facts, size_text

if TYPE_CHECKING:
    from vecq_hw.data.scores import Score
    from vecq_hw.verify import Verification

#: Stages of a hardware plan that only carry values from one place to another.
PLUMBING = ("fork", "convert", "input", "output", "drain")


def text(value: object, style: str = "") -> Text:
    """Users' text, with no markup or control character left to act."""
    shown = "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in shown), style)


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], words: int = 1) -> Table:
    """The first `words` columns are set to the left, and the figures to the right."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for i, header in enumerate(headers):
        result.add_column(header, justify="left" if i < words else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(text, row))
    return result


def facts(rows: Iterable[tuple[str, object]]) -> Table:
    result = Table.grid(padding=(0, 2))
    result.add_column()
    result.add_column(overflow="fold")
    for name, value in rows:
        result.add_row(text(name, "bold"), text(value))
    return result


def model_table(summary: dict[str, Any]) -> RenderableType:
    rows = [
        (
            cut_name(layer["name"]),
            *(layer[key] for key in ("kind", "weights", "weight_bits", "input_bits")),
            *(layer[key] for key in ("accumulator_bits", "output_bits", "macs")),
        )
        for layer in summary["layers"]
    ]
    headers = ("Layer", "Kind", "Weights", "W bits", "In", "Sum", "Out", "MACs")
    totals = [
        *(("Input", f"{x['name']} {x['shape']}, {x['bits']} bits") for x in summary["inputs"]),
        *(
            ("Output", f"{y['name']} {y['shape']} {y['function'] or ''}")
            for y in summary["outputs"]
        ),
        *data_facts(summary["data"]),
        ("Weights", f"{summary['weights']:,} in {size_text(summary['weight_bytes'])}"),
        ("MACs per sample", summary["macs"]),
        ("Integer ops", ", ".join(f"{count} {name}" for name, count in summary["ops"].items())),
        ("Exact", "yes, every quantizer" if summary["exact"] else "no"),
    ]
    return Group(table(headers, rows, words=2), "", facts(totals))


def verification_rows(result: Verification, original: Score | None) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = [("Samples", result.samples)]
    rows += original_facts(original) + verification_facts(result)
    wrong, near, total = (
        sum(getattr(q, count) for q in result.quantizers)
        for count in ("wrong", "on_boundary", "values")
    )
    rows.append(("Wrong codes", f"{wrong:,} of {total:,} ({near:,} more on a rounding boundary)"))
    if result.engine != "numpy":
        rows.append((f"Mismatches, {RUN_NAMES[result.engine]}", result.engine_mismatches))
    return rows


def verification_table(
    result: Verification, *more: tuple[str, object], original: Score | None = None
) -> RenderableType:
    verdict = text("PASS", "bold green") if result.passed else text("FAIL  ", "bold red")
    verdict += text(result.difference or "")
    return Group(facts([*verification_rows(result, original), *more]), verdict)


def plan_table(figures: dict[str, Any]) -> RenderableType:
    keys = (
        "kind",
        "folding",
        "cycles",
        "estimated_luts",
        "estimated_dsps",
        "estimated_brams",
    )
    stages = (s for s in figures["stages"] if s["kind"] not in PLUMBING)
    rows = [[cut_name(s["node"]), *(s[key] for key in keys)] for s in stages]
    headers = ("Node", "Kind", "Folding", "Cycles", "~LUT", "~DSP", "~BRAM")
    return Group(table(headers, rows, words=3), "", facts(plan_rows(figures)))


def plan_rows(figures: dict[str, Any]) -> list[tuple[str, object]]:
    luts, dsps, brams = (figures[f"estimated_{name}"] for name in ("luts", "dsps", "brams"))
    ultra = f", {count:,} UltraRAMs" if (count := figures["estimated_urams"]) else ""
    return [
        ("Rate, planned", f"{figures['fps']:,.0f} frames/s at {figures['clock_mhz']:g} MHz"),
        ("Cycles per frame", figures["cycles"]),
        ("Latency in cycles", figures["latency_cycles"]),
        ("Bottleneck", cut_name(figures["bottleneck"]["node"])),
        ("Memory", size_text(figures["memory_bits"] / 8)),
        ("Resources, estimated", f"{luts:,} LUTs, {dsps:,} DSPs, {brams:,} BRAMs{ultra}"),
    ]
