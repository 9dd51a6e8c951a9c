"""Graphs whose weights and thresholds are loaded at run time.

A design must then hold any values that retraining may give. So its accumulators are as wide as the
worst weights on their grid need, and each monotone requantizer is a full set of thresholds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from vecq_hw import ir
from vecq_hw.errors import UnsupportedError
from vecq_hw.hardware.own_thresholds import with_own_thresholds
from vecq_hw.ir.types import LIMIT, Grid, InvalidGraphError

#: A requantizer to more bits than this keeps its constants in the bitstream.
THRESHOLD_BITS = 8
_WEIGHT_BITS = 24
#: Of a loaded memory: the address in a packet has 24 bits.
MOST_WORDS = 1 << 24
_FIX = "plan it without load_weights"


@dataclass(frozen=True, eq=False)
class LoadedWeights(ir.Weights):
    """Weights on a grid that is given, and need not be their narrowest."""

    given: Grid

    @cached_property
    def grid(self) -> Grid:
        return self.given


class LoadedThreshold(ir.Threshold):
    """It has a row for every channel, and a threshold for every code of its result's type."""


def is_loaded(op: ir.Op) -> bool:
    return isinstance(
        op.weights if isinstance(op, ir.Conv) else op, LoadedWeights | LoadedThreshold
    )


@lru_cache(maxsize=2)
def loadable(graph: ir.Graph) -> ir.Graph:
    """A graph that computes the same, in loaded ops and with the ranges that those need."""
    graph = with_own_thresholds(graph, THRESHOLD_BITS)
    wider, nodes = {x: x for x in graph.inputs}, []
    for node in graph.nodes:
        inputs = tuple(wider[x] for x in node.inputs)
        try:
            op = _loaded_op(node, inputs[0])
            _, lo, hi = op.infer(*inputs)
        except InvalidGraphError as error:
            raise UnsupportedError(node.name, f"with any loaded weights, {error}", _FIX) from None
        if isinstance(op, ir.Conv):
            grid, x = op.weights.grid, inputs[0]
            weights = grid.offset, grid.offset + grid.step * ((1 << grid.bits) - 1)
            ends = [op.fan_in * weight * value for weight in weights for value in (x.lo, x.hi)]
            lo, hi = min(ends), max(ends)
        if max(-lo, hi) >= LIMIT:
            raise UnsupportedError(node.name, "loaded weights could give sums over 62 bits", _FIX)
        wider[node.output] = replace(node.output, lo=int(lo), hi=int(hi))
        nodes.append(ir.Node(node.name, op, inputs, wider[node.output]))
    if not any(is_loaded(node.op) for node in nodes):
        raise UnsupportedError(graph.output_edges[0].name, "the model has nothing to load", _FIX)
    return replace(graph, nodes=tuple(nodes), outputs=tuple(wider[y] for y in graph.outputs))


def _loaded_op(node: ir.Node, x: ir.Tensor) -> ir.Op:
    op, y, before = node.op, node.output, node.inputs[0]
    if isinstance(op, ir.Scan):
        raise UnsupportedError(node.name, "a recurrent layer cannot load its weights", _FIX)
    if isinstance(op, ir.Conv):
        if op.weights.grid.bits > _WEIGHT_BITS:
            raise UnsupportedError(node.name, f"its weights have over {_WEIGHT_BITS} bits", _FIX)
        return replace(op, weights=LoadedWeights(op.weights.values, op.weights.grid))
    if isinstance(op, ir.Table):
        return ir.Table(np.pad(op.values, ((0, 0), (before.lo - x.lo, x.hi - before.hi)), "edge"))
    lo = -y.signed << y.bits - 1
    steps = as_loaded(node, x, lo, lo + (1 << y.bits) - 1) if y.bits <= THRESHOLD_BITS else None
    return steps or op


def as_loaded(node: ir.Node, x: ir.Tensor, lo: int, hi: int) -> LoadedThreshold | None:
    """The node as thresholds on `x` for each level from `lo` to `hi`, if it can be that."""
    op, y = node.op, node.output
    if not isinstance(op, ir.Threshold | ir.Rescale | ir.Piecewise) or y.lo < lo or y.hi > hi:
        return None
    if op.direction(node.inputs[0]) is None:
        return None
    steps = op if isinstance(op, ir.Threshold) else op.as_threshold(node.inputs[0])
    far, row = x.magnitude + 1, np.arange(x.channels) % len(steps.sign)
    thresholds = np.full((x.channels, hi - lo), far, np.int64)
    thresholds[:, : y.lo - lo] = -far
    thresholds[:, y.lo - lo : y.hi - lo] = steps.thresholds[row, : y.hi - y.lo]
    return LoadedThreshold(thresholds, steps.sign[row], lo)
