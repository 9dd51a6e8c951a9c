"""What the commands that make a model print."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import typer

from vecq_hw.cli import console
from vecq_hw.report.terminal import verification_table
from vecq_hw.training.monitor import Monitor
from vecq_hw.training.pipeline import Job, run_job


class TerminalMonitor(Monitor):
    stage = staticmethod(console.progress)

    def say(self, line: str) -> None:
        # On the bar's own console, which alone can keep a line clear of it.
        console.err.print(line)


def run_and_print(job: Job, as_json: bool) -> None:
    outcome = run_job(job, TerminalMonitor())
    if outcome is None:
        return
    result = outcome.verification
    if as_json:
        console.print_json(outcome.figures)
    else:
        if result is not None:
            console.show(verification_table(result))
        _print_summary(outcome.figures, job.out)
    if result is not None and not result.passed:
        raise typer.Exit(1)


def _print_summary(figures: dict[str, Any], out: Path) -> None:
    kind = "held-out" if figures["held_out"] else "test"
    line = f"Accuracy on all {figures['test_samples']:,} {kind} samples: "
    line += f"{100 * figures['torch_accuracy']:.2f} % in torch"
    if figures["integer_accuracy"] is None:
        line += ". Not verified, since a model with float activations has no integer form"
    else:
        line += f", {100 * figures['integer_accuracy']:.2f} % in integers"
    console.out.print(line)
    bits = figures["weight_bits"]
    if len(set(bits.values())) > 1:
        console.out.print("Weight bits: " + ", ".join(f"{name} {k}" for name, k in bits.items()))
    if bits:
        console.out.print(f"Weights: {figures['weight_bytes']:,} bytes")
    console.out.print(f"In {out}: {', '.join(sorted(figures['files']))}")
