"""Running measures of how far a tensor is from the original's, and when that is too far."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from vecq_hw.conversion.comparison.result import percent
from vecq_hw.errors import VecQError

#: Relative errors above which an output is ruined. Class scores bear more than estimates do.
_FAR_SCORES, _FAR_VALUES = 0.5, 0.3
_FAR_POINTS = 0.05
#: A smaller loss of accuracy counts too, if it doubles the mistakes.
_NOTABLE_POINTS = 0.02
_LEAST_FOR_VARIANCE = 8


class Gap:
    """Sums for each channel of one tensor."""

    def __init__(self, axis: int | None = None) -> None:
        """`axis` holds the channels. By default it is the one after the batch axis."""
        self._axis = axis
        self._sums: dict[int, Tensor] = {}
        self._origins: dict[int, Tensor] = {}

    def add(self, original: Tensor, quantized: Tensor) -> None:
        if not original.numel():
            return
        a, b = (self._by_channel(x) for x in (original, quantized))
        # Both models may mask a value with infinity.
        a, b = (x.where(a.isfinite() | (a != b) & ~a.isnan(), 0) for x in (a, b))
        moved = a - self._origins.setdefault(len(a), a.mean(1, keepdim=True))
        parts = [moved, moved.square(), a.square(), (a - b).square()]
        sums = [torch.full_like(a[:, 0], a.shape[1]), *(x.sum(1) for x in parts)]
        self._sums[len(a)] = self._sums.get(len(a), 0) + torch.stack(sums).cpu().double()

    def _by_channel(self, x: Tensor) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        if x.dim() < 2:
            return x.reshape(1, -1)
        return x.movedim(1 if self._axis is None else self._axis, 0).flatten(1)

    @property
    def error(self) -> float:
        variation, squares, errors = self._totals()
        return _root_of_ratio(errors.sum(), variation.sum(), squares.sum())

    @property
    def channel_error(self) -> tuple[float, int]:
        """The worst of the channels' errors, each against its own size, and that channel."""
        variation, squares, errors = self._totals()
        # A channel that all but never moves, such as a rare class's probability, says little.
        shares = (errors / squares).where(variation > 1e-3 * squares, 0).where(squares > 0, 0)
        return (shares.max().sqrt().item(), int(shares.argmax())) if len(shares) else (0.0, 0)

    def _totals(self) -> tuple[Tensor, Tensor, Tensor]:
        count, total, moved, squares, errors = torch.cat(
            [torch.zeros(5, 0), *self._sums.values()], 1
        )
        variation = (moved - total**2 / count).clamp_min(0)
        return variation.where(count >= _LEAST_FOR_VARIANCE, squares), squares, errors


def _root_of_ratio(error: Tensor, variation: Tensor, squares: Tensor) -> float:
    """A tensor that does not vary is measured against its size."""
    ratio = error / (variation if variation > 1e-10 * squares else squares)
    return 0.0 if error == 0 else math.inf if ratio.isnan() else ratio.sqrt().item()


class OutputGaps:
    """All outputs of the two models, and their predictions."""

    def __init__(self) -> None:
        self.samples = 0
        self.gaps: dict[str, Gap] = {}
        self._scores: set[str] = set()
        self._predictions: list[Tensor] = []
        self._losses: list[Tensor] = []
        self._classes = 0

    def add(
        self, original: Mapping[str, Tensor], quantized: Mapping[str, Tensor], samples: int
    ) -> None:
        shapes = [[tuple(y.shape) for y in outputs.values()] for outputs in (original, quantized)]
        if shapes[0] != shapes[1] or not original:
            raise VecQError(
                f"The original gives outputs of shape {shapes[0]}, and the quantized model "
                f"{shapes[1]}. Pass the float model that it was made from."
            )
        self.samples += samples
        pairs = list(zip(original.values(), quantized.values(), strict=True))
        for name, (a, b) in zip(original, pairs, strict=True):
            self.gaps.setdefault(name, Gap()).add(a, b)
            if a.dim() == 2 and a.shape[1] > 1:
                self._scores.add(name)
        self._predict(*(y.float().cpu() for y in pairs[0]))

    def _predict(self, a: Tensor, b: Tensor) -> None:
        a, b = (y.reshape(-1, 1) if y.dim() < 2 else y for y in (a, b))
        self._classes = max(2, a.shape[1])
        if a.shape[1] == 1:
            # A single output is the logit of class 1, or its probability.
            middle = 0.5 if 0 <= a.min() <= a.max() <= 1 else 0.0
            self._predictions.append(
                torch.stack([a[:, 0] > middle, b[:, 0] > middle]).long().flatten(1)
            )
            return
        chosen = torch.stack([a.argmax(1), b.argmax(1)])
        self._predictions.append(chosen.flatten(1))
        if a.dim() == 2:
            is_shares = a.min() >= 0 and torch.allclose(a.sum(1), a.new_ones(()), atol=1e-3)
            belief = (a if is_shares else a.softmax(1)).gather(1, chosen.T)
            self._losses.append(belief[:, 0] - belief[:, 1])

    @property
    def harm(self) -> float:
        """One figure for all outputs, in which a lost channel counts."""
        return max(
            max(gap.error, self._channel_error(name)[0] / 2) for name, gap in self.gaps.items()
        )

    @property
    def agreement(self) -> float:
        original, quantized = torch.cat(self._predictions, 1)
        return (original == quantized).double().mean().item()

    def accuracies(self, labels: Tensor | None) -> tuple[float, float] | None:
        """None without labels, and for regression targets."""
        if labels is None:
            return None
        predictions = torch.cat(self._predictions, 1)
        if len(labels) != self.samples:
            raise VecQError(
                f"There are {self.samples} samples and {len(labels)} labels. Give one for each."
            )
        if labels.dim() == 2 and labels.shape[1] == self._classes and _is_one_hot(labels):
            labels = labels.argmax(1)
        whole = labels.numel() == predictions.shape[1] and (labels == labels.long()).all()
        known = whole and 0 <= labels.min() <= labels.max() < self._classes
        if not known and not labels.is_floating_point() and self._losses:
            raise VecQError(
                f"Labels must be one class number from 0 to {self._classes - 1} for each sample."
            )
        if not known:
            return None
        original, quantized = (predictions == labels.flatten()).double().mean(1).tolist()
        return original, quantized

    def why_far(self, labels: Tensor | None = None) -> str | None:
        """What shows that the quantized model is ruined, or None."""
        judged = None
        if accuracies := self.accuracies(labels):
            before, after = accuracies
            # One mistake more among a few samples is chance.
            lost = before - after - 1 / self.samples
            if lost > _FAR_POINTS or (lost > _NOTABLE_POINTS and 1 - after > 2 * (1 - before)):
                return f"its accuracy is {percent(after)}, and the float model's {percent(before)}"
            judged = next(iter(self.gaps))
        elif self._expected_loss() > _FAR_POINTS:
            return f"only {percent(self.agreement)} of its predictions are the float model's"
        for name, gap in self.gaps.items():
            limit = _FAR_SCORES if name in self._scores else _FAR_VALUES
            if name != judged and not gap.error <= limit:
                return f"its {name} is off by {percent(gap.error)}"
            error, channel = self._channel_error(name)
            if name != judged and error > 0.9:
                return f"channel {channel} of its {name} is off by {percent(error)}"
        return None

    def _expected_loss(self) -> float:
        """Of accuracy, if the original's probabilities are true, less its standard error."""
        losses = torch.cat([torch.zeros(0), *self._losses])
        if len(losses) < 2:
            return 0.0
        return (losses.mean() - losses.std() / math.sqrt(len(losses))).item()

    def _channel_error(self, name: str) -> tuple[float, int]:
        """Among many class scores, one that is off says nothing."""
        many = name in self._scores and (self._classes > 16 or self.samples < 32)
        return (0.0, 0) if many else self.gaps[name].channel_error


def _is_one_hot(labels: Tensor) -> bool:
    return bool(((labels == 0) | (labels == 1)).all() and (labels.sum(1) == 1).all())
