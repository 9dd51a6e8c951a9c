"""The page's first answer: how the deployed model does against its original."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from vecq_hw.data.description import DataDescription
from vecq_hw.data.scores import Score
from vecq_hw.report.scores import fit_text, percent

if TYPE_CHECKING:
    from vecq_hw.verify import Verification

#: Losses of accuracy, or of a target's explained variance, that are notable and that are grave.
_NOTABLE, _GRAVE = 0.01, 0.05


@dataclass(frozen=True)
class Figure:
    title: str
    values: list[str]
    samples: str


@dataclass(frozen=True)
class Verdict:
    """`mood` is "good", "fair", "bad" or "unknown"."""

    mood: str
    headline: str
    note: str
    figures: list[Figure]


def deployed_score(result: Verification | None) -> Score | None:
    if result is None or "integer" not in result.accuracy | result.errors:
        return None
    errors = result.errors.get("integer", ())
    return Score(result.samples, "verified samples", result.integer_accuracy, errors)


def judge(description: DataDescription, deployed: Score | None) -> Verdict:
    original, quantized = description.original, description.quantized
    # Only scores of the same samples can be subtracted.
    alike = [s for s in (deployed, quantized) if original and s and s.samples == original.samples]
    after = alike[0] if alike else deployed
    scores = {
        "Original, in float": original,
        "Quantized, in torch": quantized if after is quantized else None,
        "Deployed, in integers": deployed,
    }
    figures = [_figure(title, score) for title, score in scores.items() if score]
    loss = _loss(original, after) if original and after else None
    if original is None:
        note = (
            "The file does not say how its float model did. `vecq-hw quantize` and `vecq-hw train` "
            "record that. In Python, call vecq_hw.compare with labels, and pass the result on."
        )
        return Verdict("unknown", "The original's accuracy is not known", note, figures)
    if after is None or loss is None:
        note = "Give --input and --labels to measure it."
        return Verdict("unknown", "The deployed accuracy is not known", note, figures)
    note, doubt = "", 0.0
    if not alike:
        doubt = 2 * math.hypot(_standard_error(original), _standard_error(after))
        note = "The two were measured on different samples, so part of the gap may be chance."
    mood = "bad" if loss - doubt > _GRAVE else "fair" if loss > _NOTABLE else "good"
    return Verdict(mood, _headline(loss, original), note, figures)


def _figure(title: str, score: Score) -> Figure:
    values = [] if score.accuracy is None else [percent(score.accuracy)]
    values += [f"{fit.target}: {fit_text(fit)}" for fit in score.errors]
    return Figure(title, values, f"{score.samples:,} {score.data}")


def _loss(before: Score, after: Score) -> float | None:
    if before.accuracy is not None and after.accuracy is not None:
        return before.accuracy - after.accuracy
    pairs = zip(before.errors, after.errors, strict=False)
    return max(
        (a.r2 - b.r2 for a, b in pairs if a.r2 is not None and b.r2 is not None), default=None
    )


def _standard_error(score: Score) -> float:
    share = min(max(score.accuracy or 0, 0), 1)
    return math.sqrt(share * (1 - share) / max(1, score.samples))


def _headline(loss: float, original: Score) -> str:
    if original.accuracy is None:
        amount, what = f"{abs(loss):.4f}", "in R2"
        what += ", for the worst target" if len(original.errors) > 1 else ""
    else:
        amount, what = f"{100 * abs(loss):.2f}", "points of accuracy"
    if not float(amount):
        return "The quantized model does as well as its original"
    return f"The quantized model {'loses' if loss > 0 else 'gains'} {amount} {what}"
