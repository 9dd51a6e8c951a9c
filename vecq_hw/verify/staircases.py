"""Checks a layer's sums one by one, and its staircases at their own steps.

In each channel, the integer that a staircase reads stands for `gain * integer + offset` in the
file. Nobody is asked for these two numbers: two made-up inputs give them, exactly. All other
inputs must then lie on that line, which a single wrong weight prevents. And the file says what
code belongs to any integer at all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.ir.source import Probe
from vecq_hw.reference import FLOAT64, Rounding
from vecq_hw.reference.curves import Curves, curves
from vecq_hw.reference.moves import Picked
from vecq_hw.reference.rationals import each
from vecq_hw.reference.values import QuantizerOutput, Real, Single, Stored, sampled
from vecq_hw.verify.comparison import Pairing, as_indexed, names
from vecq_hw.verify.made_up import ForcedRun
from vecq_hw.verify.result import Difference
from vecq_hw.verify.routes import Route, ends_loop, routes
from vecq_hw.verify.steps import Staircases, points_each

#: The codes of a quantizer that are followed back. After an embedding or a table, whose entries
#: each reach but a few sums, all are.
_WITNESSES = 1 << 15
#: About how many points are evaluated at a time.
_BLOCK = 1 << 17


@dataclass
class StaircaseCheck:
    """One quantizer, in a run on made-up codes."""

    pairing: Pairing
    run: ForcedRun
    probe: Probe
    rounding: Rounding
    #: How many steps have been checked.
    steps: int = 0

    def differences(self) -> Iterator[Difference]:
        probe, rounding, tensor = self.probe, self.rounding, self.probe.tensor
        if isinstance(rounding.steps, Single):
            return
        sample, element = self._witnesses()
        in_file = self.pairing.position_in_runs(probe, sample, element)
        in_graph = sample * tensor.size + probe.index.ravel()[element]
        own = self.run.owners[tensor] is probe
        for curve in curves(rounding.steps, in_file):
            for route in routes(self.run, tensor, in_graph[curve.rows], through=own):
                if len(route.rows) and self._same_root(curve.root, route):
                    elements = element[curve.rows[route.rows]]
                    yield from self._compare(curve, route, elements)

    def _witnesses(self) -> tuple[Array, Array]:
        """Some pixels of every sample, with all their channels."""
        tensor, count = self.probe.tensor, self.run.count
        pixel = self.probe.index.ravel() // tensor.channels
        wanted = max(_WITNESSES // (count * tensor.channels), 4)
        if self.run.indices:
            wanted = tensor.pixels
        random, chosen = np.random.default_rng(0), np.zeros((count, tensor.pixels), bool)
        for row in chosen:
            row[random.choice(tensor.pixels, min(wanted, tensor.pixels), replace=False)] = True
        sample, element = np.divmod(np.flatnonzero(chosen.take(pixel, axis=1)), len(pixel))
        return sample, element

    def _same_root(self, root: Real, route: Route) -> bool:
        """Whether both went back equally far. The compiler may have simplified the way."""
        node = self.run.writers.get(route.root)
        if isinstance(root, QuantizerOutput) and root.origin:
            before = self.pairing.probe(root.origin)
            is_state = node is None and self.probe.looped and bool(before and before.looped)
            return is_state or bool(before and before.tensor == route.root)
        looked_up = node is None or isinstance(node.op, ir.Scan | ir.Embedding)
        looked_up |= node is not None and ends_loop(self.run, node)
        if isinstance(root, QuantizerOutput | Picked | Stored):
            return looked_up
        ends_here = route.root == self.probe.tensor and self.run.owners[route.root] is self.probe
        return not looked_up and (ends_here or route.root not in self.run.owners)

    def _compare(self, curve: Curves, route: Route, elements: Array) -> Iterator[Difference]:
        x, at = self.run[route.root].ravel()[route.at].astype(np.int64), curve.at[route.rows]
        # A lane is a channel, with the channels that it runs through on its way.
        lane = self.probe.index.ravel()[elements] % self.probe.tensor.channels
        for channels in (route.at % route.root.channels, *(c for _, c in route.stages)):
            lane = np.unique(lane * (channels.max() + 1) + channels, return_inverse=True)[1]
        order = np.lexsort((x, lane))
        ends = np.cumsum(np.bincount(lane))
        low, high = order[ends - np.bincount(lane)], order[ends - 1]

        slack = self.pairing.slack(self.probe)
        gain, offset = _line(curve.root, at[low], at[high], x[low], x[high], exactly=not slack)
        real, error = sampled(curve.root, at, curve.root.shape)
        a, b = gain.astype(np.float64)[lane], offset.astype(np.float64)[lane]
        margin = error + 4 * FLOAT64.unit * (np.abs(a * x) + np.abs(b))
        astray = np.flatnonzero((np.abs(a * x + b - real) > margin) & (not slack))

        for start in range(0, len(low), width := _BLOCK // points_each(route.stages, len(low)) + 1):
            lanes = np.arange(start, min(start + width, len(low)))
            rows = low[lanes]
            stages = [(node, channels[rows]) for node, channels in route.stages]
            staircases = Staircases(route.root, stages, len(lanes))
            points, ours = staircases.around_steps(len(lanes) / len(low))
            # Where the code is the same for all sums, the compiler owes no exact ones.
            for i in astray[np.isin(lane[astray], lanes[np.ptp(ours, axis=0) > 0])][:1]:
                right = (real[i] - b[i]) / a[i] if a[i] else np.nan
                yield self._difference(elements[i], x[i], right, "sums")

            # With one value of the integer, as under weights that are all zero, there is no line.
            span = x[high[lanes]] - x[rows]
            points, ours = np.where(span > 0, points, x[rows]), np.where(span > 0, ours, 0)
            ours[:, span == 0] = staircases(points[:1])[:, span == 0]
            root = Stored(points[None], True) * Stored(gain[None, lanes]) + Stored(
                offset[None, lanes]
            )
            rounding = self.rounding.of(curve.function(route.rows[rows], root))
            # A line through two inexact points is further off the further it is drawn.
            reach = 2 + 4 * np.abs(points - x[rows]) / np.maximum(span, 1) if slack else 0
            least, most = (codes[0] for codes in rounding.allowed(slack * reach))
            self.steps += int(((np.diff(ours, axis=0) != 0) & (np.diff(points, axis=0) == 1)).sum())
            for i, j in np.argwhere((ours < least) | (ours > most))[:1]:
                right = min(max(ours[i, j], least[i, j]), most[i, j])
                yield self._difference(elements[rows[j]], ours[i, j], right, "steps", points[i, j])

    def _difference(
        self, element: int, ours: float, right: float, found_on: str, at: int | None = None
    ) -> Difference:
        marked = np.arange(self.probe.index.size).reshape(1, *self.probe.index.shape) == element
        position = tuple(
            np.argwhere(as_indexed(self.probe, marked, self.rounding.turn))[0, 1:].tolist()
        )
        at = None if at is None else int(at)
        return Difference(
            *names(self.probe), None, position, "exact", float(ours), float(right), found_on, at
        )


def _line(
    root: Real, first: Array, second: Array, x0: Array, x1: Array, exactly: bool
) -> tuple[Array, Array]:
    """The gains and offsets that take the integers `x0` and `x1` to those elements of `root`."""
    both = np.concatenate([first, second])
    if exactly:
        values = root.exact(both).values
    else:
        values = each(Fraction, sampled(root, both, root.shape)[0].astype(object))
    y0, y1 = np.split(values, 2)
    gain = (y1 - y0) * (x1 != x0).astype(object) / np.maximum(x1 - x0, 1).astype(object)
    return gain, y0 - gain * x0.astype(object)
