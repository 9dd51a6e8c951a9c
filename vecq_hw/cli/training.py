"""What the commands that make a model share once torch is loaded, and what they print."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import typer

from vecq_hw.cli import console
from vecq_hw.errors import VecQError
from vecq_hw.report import scores, terminal
from vecq_hw.training.job import Job
from vecq_hw.training.monitor import Monitor
from vecq_hw.training.pipeline import Outcome, run_job
from vecq_hw.training.settings import FLOAT, TEXT_ARCHITECTURES, RunSettings


class TerminalMonitor(Monitor):
    stage = staticmethod(console.progress)

    def say(self, line: str) -> None:
        # On the bar's own console, which alone can keep a line clear of it.
        console.err.print(line)


def takes_text(architecture: str, flag: bool) -> bool:
    if flag and ":" not in architecture and architecture not in TEXT_ARCHITECTURES:
        raise VecQError(f"{architecture} takes no text. Choose conv-lstm, plain-lstm or your own.")
    return flag or architecture in TEXT_ARCHITECTURES


def run_settings(
    architecture: str,
    weight_bits: float,
    act_bits: int | None,
    per_channel: bool | None,
    lambda_: str,
    mixed: bool,
    **more: Any,
) -> RunSettings:
    if act_bits is None:
        act_bits = FLOAT if weight_bits == FLOAT else 8
    step: str | float = lambda_
    with contextlib.suppress(ValueError):
        step = float(lambda_)
    return RunSettings(architecture, weight_bits, act_bits, per_channel, step, mixed, **more)


def run_and_print(job: Job, as_json: bool) -> None:
    outcome = run_job(job, TerminalMonitor())
    if outcome is None:
        return
    result = outcome.verification
    if as_json:
        console.print_json(outcome.figures)
    else:
        if result is not None:
            console.show(terminal.verification_table(result))
        _print_summary(outcome, job.out)
    if result is not None and not result.passed:
        raise typer.Exit(1)


def _print_summary(outcome: Outcome, out: Path) -> None:
    figures, bits = outcome.figures, outcome.figures["weight_bits"]
    samples = f"all {figures['test_samples']:,} {'held-out' if figures['held_out'] else 'test'}"
    places = {
        "original": "in the original float model",
        "torch": "quantized in torch" if bits else "in torch",
        "integer": "in integers",
    }
    found = {places[run]: score for run, score in outcome.scores.items()}
    if parts := [
        f"{scores.percent(s.accuracy)} {p}" for p, s in found.items() if s.accuracy is not None
    ]:
        console.out.print(f"Accuracy on {samples} samples: {', '.join(parts)}")
    elif found:
        console.out.print(f"Errors on {samples} samples:")
        fits = [(place, fit) for place, score in found.items() for fit in score.errors]
        console.show(terminal.facts((f"  {f.target}, {p}", scores.fit_text(f)) for p, f in fits))
    if (same := figures["original_agreement"]) is not None:
        share = f"{scores.percent(same)} of {samples} samples"
        console.out.print(f"Same prediction as the original float model: {share}")
    if outcome.verification is None:
        console.out.print("Not verified, since a model with float activations has no integer form")
    if len(set(bits.values())) > 1:
        console.out.print("Weight bits: " + ", ".join(f"{name} {k}" for name, k in bits.items()))
    if bits:
        console.out.print(f"Weights: {figures['weight_bytes']:,} bytes")
    console.out.print(f"In {out}: {', '.join(sorted(figures['files']))}")
