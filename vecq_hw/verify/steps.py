"""Finds where the integer graph's own staircases step, whatever ops they are made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.sim import plain

#: A staircase with more steps than this, over all channels, is checked on a sample of them.
#: Thresholds and tables are always checked whole: each entry can be wrong by itself.
MOST_LISTED = 1 << 21
#: The size of that sample, and the most steps that are looked for by bisection.
MOST_SEARCHED = 1 << 16
#: Points from end to end that are checked too, for a step that should be there and is not.
_SPREAD = 65


class Staircases:
    """Functions of the tensor `x`, side by side. Points have the shape (points, functions)."""

    def __init__(self, x: ir.Tensor, stages: Sequence[tuple[ir.Node, Array]], count: int) -> None:
        """Each stage is a pointwise node, and its channel for each of the `count` functions."""
        self.x, self.count = x, count
        self.nodes = [_on_channels(node, channels) for node, channels in stages]

    def __call__(self, points: Array) -> Array:
        values = points[:, None, None]
        for node in self.nodes:
            values = plain.evaluate(node, values)
        return np.asarray(values[:, 0, 0], np.int64)

    def around_steps(self, share: float) -> tuple[Array, Array]:
        """Ascending points that include both sides of the steps, and the codes there.

        These functions are that `share` of a quantizer's, and get as much of the limits above.
        """
        lo, hi = self.x.lo, self.x.hi
        first = self.nodes[0].op if self.nodes else None
        if hi - lo < 1024 or isinstance(first, ir.Table):
            points = np.arange(lo, hi + 1)[:, None].repeat(self.count, axis=1)
            return points, self(points)
        spread = np.array([lo + (hi - lo) * i // (_SPREAD - 1) for i in range(_SPREAD)])
        listed = [np.broadcast_to(x, (len(x), self.count)) for x in self._listed(share)]
        points = np.concatenate([spread[:, None].repeat(self.count, axis=1), *listed])
        points = np.sort(points.clip(lo, hi), axis=0)
        random, left = np.random.default_rng(0), max(int(MOST_SEARCHED * share) // self.count, 32)
        while True:
            codes = self(points)
            hidden = (np.diff(codes, axis=0) != 0) & (np.diff(points, axis=0) > 1)
            wanted = min(int(hidden.sum(axis=0).max()), left)
            if not wanted:
                return points, codes
            gaps = np.argsort(random.random(hidden.shape) - hidden, axis=0)[:wanted]
            a, b = (np.take_along_axis(points, gaps + i, axis=0) for i in (0, 1))
            points = np.sort(np.concatenate([points, *self._bisected(a, b, random)]), axis=0)
            left -= wanted

    def _listed(self, share: float) -> list[Array]:
        """Points that the first op's constants suggest. Nothing rests on their being right."""
        if not self.nodes:
            return []
        op, x = self.nodes[0].op, self.nodes[0].inputs[0]
        found = [op.starts.T - i for i in (0, 1)] if isinstance(op, ir.Piecewise) else []
        if _shares_thresholds(self.nodes):
            return self._before_shared_thresholds()
        if isinstance(op, ir.Rescale | ir.Piecewise):
            if not _is_listed(self.nodes[0], self.count / share) or op.direction(x) is None:
                return found
            op = op.as_threshold(x)
        assert isinstance(op, ir.Threshold)
        return [*found, *((op.thresholds.T - i) * op.sign for i in (0, 1))]

    def _before_shared_thresholds(self) -> list[Array]:
        """Where the first op's line reaches each threshold of the second."""
        line: Any = self.nodes[0].op
        op: Any = self.nodes[1].op
        gain, offset = (
            np.ldexp(c.astype(np.float64), -np.asarray(line.shift)).ravel()
            for c in (line.multiplier, line.addend)
        )
        crossing = (op.thresholds.T * op.sign + (op.sign < 0) - offset) / np.where(gain, gain, 1)
        after = np.ceil(crossing.clip(self.x.lo, self.x.hi)).astype(np.int64)
        return [after - 1, after]

    def _bisected(self, a: Array, b: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Neighbours with different codes, between points that have different codes."""
        at_a, at_b = self(a), self(b)
        while (b - a > 1).any():
            middle = a + (b - a) // 2
            code = self(middle)
            lower = (code != at_a) & ((code == at_b) | (random.random(a.shape) < 0.5))
            a, at_a = np.where(lower, a, middle), np.where(lower, at_a, code)
            b, at_b = np.where(lower, middle, b), np.where(lower, code, at_b)
        return a, b


def points_each(stages: Sequence[tuple[ir.Node, Array]], count: int) -> int:
    """About how many points `around_steps` gives for each of `count` functions."""
    if not stages:
        return 1024
    first = stages[0][0]
    if isinstance(first.op, ir.Table):
        return int(first.op.values.shape[1])
    if _shares_thresholds([node for node, _ in stages]):
        return max(2 * (stages[1][0].output.hi - stages[1][0].output.lo) + _SPREAD, 1024)
    steps = (
        first.output.hi - first.output.lo if _is_listed(first, count) else MOST_SEARCHED // count
    )
    return max(2 * steps + _SPREAD, 1024)


def _shares_thresholds(nodes: Sequence[ir.Node]) -> bool:
    """Whether they begin with one line for each channel, and thresholds after it."""
    if len(nodes) < 2 or not isinstance(nodes[1].op, ir.Threshold):
        return False
    op = nodes[0].op
    return isinstance(op, ir.Rescale) or (isinstance(op, ir.Piecewise) and not op.starts.size)


def _is_listed(node: ir.Node, count: float) -> bool:
    levels = node.output.hi - node.output.lo
    return isinstance(node.op, ir.Threshold) or levels * count <= MOST_LISTED


def _on_channels(node: ir.Node, channels: Array) -> ir.Node:
    """The node for a tensor that has just these channels."""
    op: Any = node.op
    constants = {field.name: getattr(op, field.name) for field in fields(op)}
    chosen = {
        name: x[channels % len(x)]
        for name, x in constants.items()
        if isinstance(x, np.ndarray) and x.ndim
    }
    x, y = (replace(t, shape=(1, 1, len(channels))) for t in (node.inputs[0], node.output))
    return ir.Node(node.name, replace(op, **chosen), (x,), y)
