"""Gives each channel thresholds of its own again, where a line leads to thresholds that all share.

The compiler shares them to save memory. The line takes a wide multiplier in each lane, though, and
retraining changes it, while a design loads only thresholds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.ir.graph import live_nodes


def with_own_thresholds(graph: ir.Graph, most_bits: int) -> ir.Graph:
    """A graph that computes the same. Lines that give at most `most_bits` bits stay."""
    writers, nodes = {node.output: node for node in graph.nodes}, []
    for node in graph.nodes:
        before = writers.get(node.inputs[0])
        wanted = node.output.bits <= most_bits < node.inputs[0].bits
        if wanted and before and isinstance(node.op, ir.Threshold) and (line := _line(before.op)):
            op = _before_the_line(node.op, line, before.inputs[0])
            nodes.append(replace(node, op=op, inputs=before.inputs))
        else:
            nodes.append(node)
    return replace(graph, nodes=live_nodes(nodes, graph.outputs))


def _line(op: ir.Op) -> ir.Piecewise | None:
    if isinstance(op, ir.Rescale):
        return op.as_piecewise()
    return op if isinstance(op, ir.Piecewise) and not (op.starts.size or op.tie.any()) else None


def _before_the_line(op: ir.Threshold, line: ir.Piecewise, x: ir.Tensor) -> ir.Threshold:
    """The least `sign * x` at which the line reaches each threshold."""
    multiplier, shift, at = (v.astype(object) for v in (line.multiplier, line.shift, op.thresholds))
    rising, far = op.sign[:, None] > 0, x.magnitude + 1
    need = np.where(rising, (at << shift) - line.addend, line.addend + 1 - ((1 - at) << shift))
    # A flat line is taken as one so gentle that it meets no threshold within the range.
    need = np.where(multiplier == 0, np.where(need > 0, far, -far), need)
    steps = np.clip(-(-need // np.maximum(np.abs(multiplier), 1)), -far, far)
    least = np.where(rising, line.lo[:, None], -line.hi[:, None])
    most = np.where(rising, line.hi[:, None], -line.lo[:, None])
    steps = np.where(at <= least, -far, np.where(at > most, far, steps))
    sign = op.sign * np.where(line.multiplier[:, 0] < 0, -1, 1)
    return ir.Threshold(steps.astype(np.int64), sign, op.base)
