"""What `compare` returns."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

_SHOWN = 5


@dataclasses.dataclass(frozen=True)
class QuantizerHarm:
    """What one quantizer does to the outputs while all others are switched off.

    Attributes:
        layer: The name by which an override finds it.
        kind: "weights", "activations" or an LSTM's "state".
        bits: Its width.
        harm: The outputs' relative error.
        override: An entry for `quantize(overrides=...)` that would help, or None if none would.
        harm_with_override: The harm with that entry. It is measured for the worst few only.
        advice: The fix, as words.
    """

    layer: str
    kind: str
    bits: int
    harm: float
    override: dict[str, dict[str, Any]] | None
    harm_with_override: float | None
    advice: str

    @property
    def description(self) -> str:
        place = {"weights": "weights of", "activations": "activations after", "state": "state of"}
        return f"the {self.bits}-bit {place[self.kind]} {self.layer!r}"


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A quantized model against its original. `str()` gives a summary.

    A relative error is the root mean square of the difference, over that of the original's
    variation around each channel's mean. A model that ignores its input has about 1.

    Attributes:
        samples: How many samples both models ran on.
        original_accuracy: A fraction of 1, if the labels were classes.
        quantized_accuracy: Likewise.
        agreement: The share of equal predictions, if the first output can be class scores.
        outputs: The relative error of each output.
        layers: The relative error of each weight layer's result, after its BatchNorm if it has one.
        quantizers: Every quantizer, the most harmful first.
        warning: Why the model counts as far from the original, or None if it does not.
    """

    samples: int
    original_accuracy: float | None
    quantized_accuracy: float | None
    agreement: float | None
    outputs: dict[str, float]
    layers: dict[str, float]
    quantizers: list[QuantizerHarm]
    warning: str | None

    def to_json(self) -> dict[str, Any]:
        """All fields as plain values. An error that is not finite becomes None."""
        return _finite(dataclasses.asdict(self))

    def __str__(self) -> str:
        shares = {
            "Accuracy, original": self.original_accuracy,
            "Accuracy, quantized": self.quantized_accuracy,
            "Same prediction": self.agreement,
            **{f"Error of {name}": error for name, error in self.outputs.items()},
        }
        rows = [("Samples", str(self.samples))]
        rows += [(label, percent(share)) for label, share in shares.items() if share is not None]
        width = max(len(label) for label, _ in rows)
        lines = [f"{label:{width}}  {value}" for label, value in rows]
        if self.quantizers:
            lines.append("Error of the outputs from each quantizer alone:")
        for quantizer in self.quantizers[:_SHOWN]:
            lines.append(
                f"  {percent(quantizer.harm):>8}  {quantizer.description}: {quantizer.advice}"
            )
        if self.warning:
            lines.append(f"The quantized model is far from the original: {self.warning}.")
        return "\n".join(lines)


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
