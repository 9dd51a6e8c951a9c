"""What a verification found."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from vecq_hw.data.scores import TargetFit
from vecq_hw.verify.spread import Spread

if TYPE_CHECKING:
    from vecq_hw.device import DeviceFigures


@dataclass(frozen=True)
class Difference:
    """The first value on which two runs disagree by more than the contract allows."""

    layer: str
    node: str
    #: None if no sample shows it; see `found_on`.
    sample: int | None
    position: tuple[int, ...]
    #: The run that was compared with the numpy simulator: "exact", "torch" or an engine.
    against: str
    simulated: float
    other: float
    #: "samples", "made-up inputs", "sums", "steps", "weights" or "shapes".
    found_on: str = "samples"
    #: At a staircase's step: the integer that goes in.
    at: int | None = None
    #: Never true, since float32 has no say in a verdict. Programs for version 0.1 may read it.
    beyond_float32: bool = False

    def __str__(self) -> str:
        where = f"{self.layer!r}" + (f" (at {self.node!r})" if self.node != self.layer else "")
        what = {
            "samples": f"sample {self.sample}",
            "made-up inputs": "on made-up inputs",
            "sums": "sums on made-up inputs",
            "steps": f"staircase at {self.at}",
            "weights": "weights",
            "shapes": "number of values",
        }[self.found_on]
        ours = "the file" if self.found_on == "weights" else "numpy"
        theirs = "the file in exact arithmetic" if self.against == "exact" else self.against
        return (
            f"Layer {where}, {what}, position {self.position}: "
            f"{ours} gives {self.simulated:.9g}, {theirs} gives {self.other:.9g}."
        )


@dataclass
class QuantizerCheck:
    """Counts of one activation quantizer's codes."""

    layer: str
    node: str
    bits: int
    values: int = 0
    #: Right in exact arithmetic, though a float32 run that is fed the same codes rounds otherwise.
    on_boundary: int = 0
    wrong: int = 0
    #: Clipped at the top of the range, or at a bottom that is below zero.
    saturated: int = 0
    #: The steps of its staircase, over all channels, that were checked on both sides.
    steps: int = 0
    #: Where its values lie in its range. None for one bit, and for a model input's own format.
    spread: Spread | None = None


@dataclass
class Verification:
    """Accuracies are fractions of 1, and None without labels."""

    samples: int
    engine: str
    quantizers: list[QuantizerCheck]
    inexact: tuple[str, ...]
    difference: Difference | None = None
    #: Output codes in which `engine` differs from numpy.
    engine_mismatches: int = 0
    #: Samples with the same prediction in float32 and in integers; None if not a classifier.
    agreeing: int | None = None
    #: Between the free-running float32 outputs and ours.
    largest_output_gap: float = 0.0
    #: By run: "float", "integer", the engine unless it is numpy, and "torch" if a model is given.
    accuracy: dict[str, float] = field(default_factory=dict)
    checked_torch: bool = False
    #: The file's weights that were compared with those of the torch model.
    weights_compared: int = 0
    #: For a regression model with targets: by run, as `accuracy` is, and then by target.
    errors: dict[str, tuple[TargetFit, ...]] = field(default_factory=dict)
    #: With a `port`: the device's digest, its cycles for each sample, and the retries.
    device: DeviceFigures | None = None

    @property
    def passed(self) -> bool:
        return self.difference is None

    @property
    def float_accuracy(self) -> float | None:
        return self.accuracy.get("float")

    @property
    def integer_accuracy(self) -> float | None:
        return self.accuracy.get("integer")

    def __bool__(self) -> bool:
        return self.passed

    def to_json(self) -> dict[str, Any]:
        """The fields and the verdict as plain data, as `vecq-hw verify --json` prints them."""
        accuracies = {
            "float_accuracy": self.float_accuracy,
            "integer_accuracy": self.integer_accuracy,
        }
        quantizers = [
            asdict(check) | {"spread": check.spread and check.spread.to_json()}
            for check in self.quantizers
        ]
        return {"passed": self.passed, **accuracies, **asdict(self), "quantizers": quantizers}
