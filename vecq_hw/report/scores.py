"""Accuracies and regression errors in words, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vecq_hw.data.scores import Score, TargetFit
    from vecq_hw.verify import Verification

RUN_NAMES = {
    "device": "device",
    "original": "original float model",
    "float": "quantized model in float32",
    "torch": "quantized model in torch",
    "integer": "integers (numpy)",
    "c": "C",
    "hls": "HLS (C simulation)",
    "verilog": "Verilog (simulated)",
}

Fact = tuple[str, str]


def percent(share: float) -> str:
    return f"{100 * share:.2f} %"


def fit_text(fit: TargetFit) -> str:
    explained = "" if fit.r2 is None else f", R2 {fit.r2:.4f}"
    return f"RMSE {fit.rmse:.5g}, MAE {fit.mae:.5g}{explained}"


def original_facts(score: Score | None) -> list[Fact]:
    """It was measured when the model was made, so it names its own samples."""
    if score is None:
        return []
    facts = _facts("original", score.accuracy, score.errors)
    return [(name, f"{value} on {score.samples:,} {score.data}") for name, value in facts]


def verification_facts(result: Verification) -> list[Fact]:
    facts = [
        fact
        for run in result.accuracy | result.errors
        for fact in _facts(run, result.accuracy.get(run), result.errors.get(run, ()))
    ]
    if result.agreeing is not None:
        same = f"{result.agreeing:,} of {result.samples:,}"
        facts.append(("Same prediction in float32 and integers", same))
    return facts


def _facts(run: str, accuracy: float | None, errors: Iterable[TargetFit]) -> list[Fact]:
    name = RUN_NAMES[run]
    facts = [] if accuracy is None else [(f"Accuracy, {name}", percent(accuracy))]
    return facts + [(f"Error in {fit.target}, {name}", fit_text(fit)) for fit in errors]
