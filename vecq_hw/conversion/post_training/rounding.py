"""Steers and drives a matrix in the metric of its inputs.

Steering rounds one column at a time, and lets the columns that are left make up for its error
(GPTQ; Frantar et al., 2022). It follows several roundings at once, as a beam search does, and
tries several steps. Then each weight in turn moves to its best level, and driving gives the scale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from vecq_hw.conversion.post_training.moments import Problem
from vecq_hw.quant.method import Levels

_TINY = 2.0**-40
_BLOCK = 32
_PASSES = 3
#: Steps and roundings are tried side by side, as many as fit into this many weights.
_TRIAL_WEIGHTS = 2**23
_MOST_STEPS = 24
_WIDEST_BEAM = 32
#: With this many bits, the first try is as good as any.
_AMPLE_BITS = 7
_MOST_PIVOTED = 1536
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
    order = _column_order(metric)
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
        errors = levels.nearest(steps).sub_(steps).square_().mul_(importance)
        loss = errors.sum(shared, keepdim=True) * share**2
        best, least = torch.where(loss < least, step, best), torch.minimum(loss, least)
    return best


def _column_order(metric: Tensor) -> Tensor:
    """The column to round last comes first.

    A column's error costs the part of its input that the columns before it cannot stand in for.
    Each place goes to the column for which that is least.
    """
    left = metric.diagonal(dim1=1, dim2=2).clone()
    groups, columns = left.shape
    if columns > _MOST_PIVOTED:
        return left.argsort(1)
    each, order = torch.arange(groups, device=metric.device), []
    factor = torch.zeros_like(metric)
    for place in range(columns):
        pivot, chosen = left.min(1)
        known = factor[each, :place, chosen][:, None] @ factor[:, :place]
        factor[:, place] = (metric[each, chosen] - known[:, 0]) / pivot[:, None].sqrt()
        left -= factor[:, place].square()
        left[each, chosen] = torch.inf
        order.append(chosen)
    return torch.stack(order, 1)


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
        factor = torch.linalg.cholesky(metric / self.unit)
        pivots = factor.diagonal(dim1=1, dim2=2)
        #: Row j holds how much of each later column's error column j should take up.
        self.feedback = (factor / pivots[:, None]).mT.to(target).contiguous()
        #: What the square of the error that is then left in each column costs.
        self.costs = pivots.square().to(target)
        self.metric = (metric / self.unit).to(target)
        self.diagonal = self.metric.diagonal(dim1=1, dim2=2)[..., None]

    def steer(self) -> tuple[Tensor, Tensor]:
        """The best direction that is found, and its scale."""
        target = self.target
        room = 1 if self.levels.bits >= _AMPLE_BITS else max(1, _TRIAL_WEIGHTS // target.numel())
        trials = min(_MOST_STEPS, room, math.ceil(math.sqrt(2 * room)))
        width = min(_WIDEST_BEAM, room // trials)
        # Errors that are handed on need room, so the best step is seldom much finer than this.
        middle = nearest_step(target, self.diagonal, self.levels, self.shared) * 2**0.1
        reach = 0.6 * (1 - 1 / trials)
        steps = middle[..., None] * torch.logspace(-reach, reach, trials, base=2).to(target)
        targets = target[..., None]
        kept = None if self.kept is None else self.kept.repeat_interleave(trials, 2)
        directions = self._round_in_turn((targets / steps).flatten(2), kept, width)
        directions = directions.unflatten(2, (-1, trials))
        scales, losses = self.drive(directions, steps, targets)
        best = losses.argmin(3, keepdim=True)
        return directions.take_along_dim(best, 3)[..., 0], scales.take_along_dim(best, 3)[..., 0]

    def _round_in_turn(self, steps: Tensor, kept: Tensor | None, width: int) -> Tensor:
        """From the last column to the first, keeping the `width` best roundings so far."""
        groups, columns, outputs = steps.shape
        errors = steps.new_zeros(groups, columns, outputs, width)
        losses = steps.new_full((groups, outputs, width), torch.inf)
        losses[..., 0] = 0
        for end in range(columns, 0, -_BLOCK):
            start = max(0, end - _BLOCK)
            handed_on = self.feedback[:, start:end, end:] @ errors[:, end:].flatten(2)
            # Columns to come hold the values that they should have, and rounded ones their errors.
            block = handed_on.unflatten(2, (outputs, width)).add_(steps[:, start:end, :, None])
            origins = torch.arange(width, device=steps.device).expand_as(losses)
            for j in reversed(range(start, end)):
                mask = None if kept is None else kept[:, j, :, None]
                if width == 1:
                    chosen = self._nearest(block[:, j - start], mask)
                else:
                    chosen, losses, parents = self._branch(block[:, j - start], losses, j, mask)
                    block = block.gather(3, parents[:, None].expand_as(block))
                    origins = origins.gather(2, parents)
                error = block[:, j - start] = steps[:, j, :, None] - chosen
                block[:, : j - start].addcmul_(
                    self.feedback[:, start:j, j, None, None], error[:, None]
                )
            if width > 1:
                errors[:, end:] = errors[:, end:].gather(
                    3, origins[:, None].expand_as(errors[:, end:])
                )
            errors[:, start:end] = block
        return self.levels.nearest_(steps - errors[..., 0])

    def _branch(
        self, wanted: Tensor, losses: Tensor, column: int, mask: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Try both levels beside each wanted value. Gives the best, their losses and parents."""
        width = wanted.shape[2]
        below = self._nearest(wanted - 0.5, mask)
        above = (below + (1 if mask is None else mask)).clamp_(max=self.levels.top)
        options = torch.stack([below, above], 2)
        totals = (
            (options - wanted[:, :, None]).square_().mul_(self.costs[:, column, None, None, None])
        )
        totals += losses[:, :, None]
        totals[:, :, 1].masked_fill_(above == below, torch.inf)
        losses, best = totals.flatten(2).topk(width, largest=False, sorted=not column)
        return options.flatten(2).gather(2, best), losses, best % width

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
                mask = None if self.kept is None else self.kept[:, column]
                change[:, here] = self._nearest(value, mask) - direction[:, column]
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

    def _nearest(self, steps: Tensor, mask: Tensor | None) -> Tensor:
        rounded = self.levels.nearest(steps)
        return rounded if mask is None else rounded.mul_(mask)
