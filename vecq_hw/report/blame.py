"""Ranks the quantizers by the error that they cause."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from vecq_hw.data.scores import Harm
from vecq_hw.report.summary import short_name

if TYPE_CHECKING:
    from vecq_hw.verify import QuantizerCheck, Verification

_MUCH_CLIPPED = 0.01
_LITTLE_USED = 1 / 8


@dataclass(frozen=True)
class Ranking:
    """The worst first. If not `at_outputs`, each harm is the error in the rounded tensor itself."""

    harms: list[Harm]
    at_outputs: bool


def rank(
    harms: tuple[Harm, ...], layers: list[dict[str, Any]], result: Verification | None
) -> Ranking:
    """`harms` were measured against the float model. Without them, the file has to do."""
    found = list(harms)
    if not found:
        found += [_of_weights(row) for row in layers if row["orientation_loss"] is not None]
        checks = result.quantizers if result is not None else []
        found += [_of_activations(check) for check in checks if check.spread and check.spread.error]
    return Ranking(sorted(found, key=lambda x: -x.harm), bool(harms))


def range_problem(check: QuantizerCheck) -> str | None:
    """What is wrong with how the samples fill the quantizer's range, if anything."""
    if check.spread is None:
        return None
    if (clipped := check.saturated / check.values) > _MUCH_CLIPPED:
        return f"{100 * clipped:.1f} % of the values are clipped"
    if check.spread.error is None:
        return "the values never change"
    if (used := check.spread.most - check.spread.least) < _LITTLE_USED and check.bits <= 8:
        return f"the values use {100 * used:.1f} % of the range"
    return None


def _of_weights(row: dict[str, Any]) -> Harm:
    cosine = min(1, max(0, 1 - row["orientation_loss"]))
    return Harm(row["name"], "weights", row["weight_bits"], math.sqrt(1 - cosine**2), "more bits")


def _of_activations(check: QuantizerCheck) -> Harm:
    assert check.spread and check.spread.error
    problem = range_problem(check)
    advice = f"calibrate on data like this: {problem}" if problem else "more bits"
    return Harm(short_name(check.layer), "activations", check.bits, check.spread.error, advice)
