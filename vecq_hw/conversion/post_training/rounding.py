"""Steers and drives a matrix in the metric of its inputs.

Steering rounds one column at a time, the most important first, and lets the columns that are left
make up for its error (GPTQ; Frantar et al., 2022). It is tried with several steps. Then each weight
in turn moves to its best level, and driving gives the scale, until little changes.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from vecq_hw.conversion.post_training.moments import Problem
from vecq_hw.quant.method import Levels

_TINY = 2.0**-40
_BLOCK = 64
_PASSES = 3
#: Steps are tried side by side, as many as fit into this many weights.
_TRIAL_WEIGHTS = 2**23
_MOST_TRIALS = 48
#: How far from its level a float weight may lie, in steps, so that it is sure to round to it.
LEEWAY = 0.45


class Rounded(NamedTuple):
    """A matrix [groups, outputs, columns] as `direction * scale`."""

    levels: Levels
    direction: Tensor
    scale: Tensor
    #: How far each weight would move from its level if it alone were free, in steps.
    remainder: Tensor
    loss: float

    @property
    def value(self) -> Tensor:
        return self.direction * self.scale


def round_matrix(
    problem: Problem, levels: Levels, scale_axes: tuple[int, ...], kept: Tensor | None = None
) -> Rounded:
    """One scale covers `scale_axes` of the matrix. Weights outside the mask `kept` become zero."""
    metric, target = problem
    importance = metric.diagonal(dim1=1, dim2=2)
    order = importance.argsort(1)
    metric = metric.take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None], 2)
    # From here on a matrix is [groups, columns, outputs], with the columns in that order.
    target = target.take_along_dim(order[:, None], 2).mT.contiguous()
    kept = None if kept is None else kept.take_along_dim(order[:, None], 2).mT.to(target)
    shared = tuple({1: 2, 2: 1}.get(axis, axis) for axis in scale_axes)
    search = _Search(metric, target, levels, shared, kept)
    direction, scale = search.steer()
    for _ in range(_PASSES):
        moved = search.descend(direction, scale)
        scale, loss = search.drive(direction, scale, target)
        if not moved:
            break
    pull = search.metric @ (target / scale - direction) / search.diagonal
    remainder = pull.clamp_(-LEEWAY, LEEWAY) * (1 if kept is None else kept)
    back = order.argsort(1)[:, None]
    direction, remainder = (x.mT.take_along_dim(back, 2) for x in (direction, remainder))
    return Rounded(levels, direction, scale.mT, remainder, loss.sum().item() * search.unit)


def nearest_step(
    weights: Tensor, importance: Tensor | float, levels: Levels, shared: tuple[int, ...]
) -> Tensor:
    """The step with the least weighted squared error, if each weight takes its nearest level."""
    peak = weights.abs().amax(shared, keepdim=True).clamp_min(_TINY)
    best, least = peak / levels.top, torch.full_like(peak, torch.inf)
    for share in torch.logspace(0, -4.5 if levels.bits < 6 else -1, 19, base=2).tolist():
        step = peak * (share / levels.top)
        steps = weights / step
        loss = (levels.nearest(steps).sub_(steps).square_().mul_(importance)).sum(
            shared, keepdim=True
        )
        loss *= share**2
        best, least = torch.where(loss < least, step, best), torch.minimum(loss, least)
    return best


class _Search:
    def __init__(
        self,
        metric: Tensor,
        target: Tensor,
        levels: Levels,
        shared: tuple[int, ...],
        kept: Tensor | None,
    ) -> None:
        self.target, self.levels, self.shared, self.kept = target, levels, shared, kept
        self.unit = metric.diagonal(dim1=1, dim2=2).mean().item()
        factor = torch.linalg.cholesky(metric)
        #: Row j holds how much of each later column's error column j should take up.
        self.feedback = (
            (factor / factor.diagonal(dim1=1, dim2=2)[:, None]).mT.to(target).contiguous()
        )
        self.metric = (metric / self.unit).to(target)
        self.diagonal = self.metric.diagonal(dim1=1, dim2=2)[..., None]

    def steer(self) -> tuple[Tensor, Tensor]:
        """The best direction over the steps tried, and its scale."""
        target = self.target
        trials = max(1, min(_MOST_TRIALS, _TRIAL_WEIGHTS // target.numel()))
        middle = nearest_step(target, self.diagonal, self.levels, self.shared)
        # Errors that are handed on need room, so the best step is seldom much finer than this.
        reach = 0.6 * (1 - 1 / trials)
        factors = torch.logspace(0.1 - reach, 0.1 + reach, trials, base=2).to(target)
        steps = middle[..., None] * factors
        targets = target[..., None]
        kept = None if self.kept is None else self.kept.repeat_interleave(trials, 2)
        directions = self._round_in_turn((targets / steps).flatten(2), kept).unflatten(
            2, (-1, trials)
        )
        scales, losses = self.drive(directions, steps, targets)
        best = losses.argmin(3, keepdim=True)
        return directions.take_along_dim(best, 3)[..., 0], scales.take_along_dim(best, 3)[..., 0]

    def _round_in_turn(self, steps: Tensor, kept: Tensor | None) -> Tensor:
        """From the last column to the first. Overwrites `steps` with the errors."""
        direction = torch.empty_like(steps)
        for end in range(steps.shape[1], 0, -_BLOCK):
            start = max(0, end - _BLOCK)
            wanted = torch.baddbmm(
                steps[:, start:end], self.feedback[:, start:end, end:], steps[:, end:]
            )
            for j in reversed(range(start, end)):
                here, later = slice(j, j + 1), slice(j + 1, end)
                value = torch.baddbmm(
                    wanted[:, j - start, None], self.feedback[:, here, later], steps[:, later]
                )
                direction[:, here] = self._nearest(value, kept, here)
                steps[:, here] -= direction[:, here]
        return direction

    def descend(self, direction: Tensor, scale: Tensor) -> bool:
        """Move each weight to its best level, in place. Returns whether any moved."""
        error, moved = self.target / scale - direction, False
        for end in range(direction.shape[1], 0, -_BLOCK):
            block = slice(max(0, end - _BLOCK), end)
            pulls = self.metric[:, block] / self.diagonal[:, block]
            wanted = torch.baddbmm(direction[:, block], pulls, error)
            change = torch.zeros_like(wanted)
            for j in reversed(range(wanted.shape[1])):
                here, column = slice(j, j + 1), slice(block.start + j, block.start + j + 1)
                value = torch.baddbmm(wanted[:, here], pulls[:, here, block], change, alpha=-1)
                change[:, here] = self._nearest(value, self.kept, column) - direction[:, column]
            direction[:, block] += change
            error[:, block] -= change
            moved = moved or bool(change.any())
        return moved

    def drive(self, direction: Tensor, step: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The best scale for `direction`, and the loss that remains."""
        error = target / step - direction

        def weighted(x: Tensor) -> Tensor:
            return (self.metric @ x.flatten(2)).view_as(x)

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum(self.shared, keepdim=True)

        along = weighted(direction)
        length, lean = dot(along, direction).clamp_min(_TINY), dot(along, error)
        change = (lean / length).clamp(-0.9, 9)
        loss = dot(weighted(error), error) - 2 * change * lean + change**2 * length
        return (step * (1 + change)).clamp_min(_TINY), loss * step**2

    def _nearest(self, steps: Tensor, kept: Tensor | None, columns: slice) -> Tensor:
        rounded = self.levels.nearest_(steps)
        return rounded if kept is None else rounded.mul_(kept[:, columns])
