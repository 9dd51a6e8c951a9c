"""The settings that, with the model and the data, decide a training run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vecq_hw.errors import VecQError
from vecq_hw.training.augment import AUGMENTATIONS

_WARM_UP = 0.15


@dataclass(frozen=True)
class Recipe:
    """AdamW under a one-cycle schedule.

    Args:
        epochs: How often every sample is seen.
        batch_size: The samples in one step, of all processes together.
        learning_rate: The peak of the schedule.
        weight_decay: AdamW's.
        label_smoothing: The share of each label that is spread over all classes.
        augment: How images are varied: "none", or one of the choices of `--augment`.
        bfloat16: Whether to train under bfloat16 autocast.
        seed: Decides the order of the samples and their augmentation.

    Raises:
        VecQError: If a value is out of its range.

    Example:
        >>> Recipe(epochs=3, batch_size=100).steps(samples=1000)
        30
    """

    epochs: int = 10
    batch_size: int = 128
    learning_rate: float = 3e-3
    weight_decay: float = 0.05
    label_smoothing: float = 0.1
    augment: str = "none"
    bfloat16: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        rules = {
            "epochs": (self.epochs >= 1, "at least 1"),
            "batch_size": (self.batch_size >= 2, "at least 2"),
            "learning_rate": (0 < self.learning_rate < math.inf, "above 0"),
            "weight_decay": (0 <= self.weight_decay < math.inf, "at least 0"),
            "label_smoothing": (0 <= self.label_smoothing < 1, "from 0 to below 1"),
            "augment": (self.augment in AUGMENTATIONS, f"one of {', '.join(AUGMENTATIONS)}"),
            "seed": (0 <= self.seed < 2**63, "from 0 to 2^63 - 1"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise VecQError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")

    def batches(self, samples: int) -> int:
        """Steps in an epoch. An incomplete last batch waits for the next shuffle."""
        return max(1, samples // self.batch_size)

    def steps(self, samples: int) -> int:
        return self.epochs * self.batches(samples)

    def rate(self, step: int, steps: int) -> float:
        """A linear rise to `learning_rate`, then half a cosine down to zero."""
        done = (step + 0.5) / steps
        if done < _WARM_UP:
            return self.learning_rate * done / _WARM_UP
        return self.learning_rate * math.cos((done - _WARM_UP) / (1 - _WARM_UP) * math.pi / 2) ** 2
