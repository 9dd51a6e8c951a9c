"""How well a model's outputs fit the labels of its data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vecq_hw.errors import VecQError

_MOST_HARM = 1e3


@dataclass(frozen=True)
class TargetFit:
    """How far a regression model is from one target, in the target's own unit."""

    target: str
    #: The root of the mean squared error, and the mean absolute error.
    rmse: float
    mae: float
    #: The share of the target's variance that is explained; None if the target is constant.
    r2: float | None


@dataclass(frozen=True)
class Score:
    """A classifier's `accuracy` as a fraction of 1, or a regression model's `errors`.

    `data` says in a few words which samples were measured: "test samples of mnist".
    """

    samples: int
    data: str
    accuracy: float | None = None
    errors: tuple[TargetFit, ...] = ()


@dataclass(frozen=True)
class Harm:
    """The relative error that one quantizer causes. `kind` is what it rounds, such as "weights"."""

    layer: str
    kind: str
    bits: int
    harm: float
    advice: str

    @classmethod
    def of(cls, found: Any) -> Harm:
        """From anything with these attributes. An error that is not finite counts as very large."""
        harm = float(found.harm)
        harm = harm if 0 <= harm <= _MOST_HARM else _MOST_HARM
        return cls(str(found.layer), str(found.kind), int(found.bits), harm, str(found.advice))


def target_errors(
    outputs: np.ndarray, targets: np.ndarray, names: Sequence[str] = ()
) -> tuple[TargetFit, ...]:
    """One result for each value of a sample. Without a name for each, they are numbered."""
    y, wanted = (np.asarray(a, np.float64).reshape(len(a), -1) for a in (outputs, targets))
    if y.shape != wanted.shape:
        raise VecQError(
            f"The targets are {wanted.shape[0]} rows of {wanted.shape[1]}, and the model gives "
            f"{y.shape[0]} rows of {y.shape[1]}. Give one target for each output of each sample."
        )
    if len(names) != y.shape[1]:
        names = [f"target {i + 1}" for i in range(y.shape[1])]
    squared, absolute = np.square(y - wanted).mean(0), np.abs(y - wanted).mean(0)
    variances = np.where(np.ptp(wanted, axis=0) > 0, wanted.var(0), 0)
    return tuple(
        TargetFit(name, float(mse**0.5), float(mae), float(1 - mse / var) if var else None)
        for name, mse, mae, var in zip(names, squared, absolute, variances, strict=True)
    )
