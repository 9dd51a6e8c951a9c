"""Rewrites the sum of two byte tensors so that it fits 32 bits, with the same results.

Unequal scales give an Add factors of 24 bits, as in other tools' int8 files. Two bytes have only
65,536 pairs of values, so smaller factors and a Rescale usually give the same code for each pair.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import storage
from vecq_hw.ir import Array

_FACTOR_BITS, _MULTIPLIER_BITS = 21, 29


def narrow_sums(graph: ir.Graph) -> ir.Graph:
    """The graph with each such Add and its stage replaced, where that is checked to be exact."""
    replaced: dict[ir.Node, ir.Node] = {}
    for node in graph.nodes:
        if not isinstance(node.op, ir.Add) or node.output in graph.outputs:
            continue
        readers = graph.readers(node.output)
        if len(readers) == 1 and (pair := _narrowed(node, node.op, readers[0])):
            replaced[node], replaced[readers[0]] = pair
    return replace(graph, nodes=tuple(replaced.get(node, node) for node in graph.nodes))


def _narrowed(node: ir.Node, op: ir.Add, stage: ir.Node) -> tuple[ir.Node, ir.Node] | None:
    a, b, y = *node.inputs, stage.output
    if max(storage(t).itemsize for t in (a, b, y)) > 1 or not _is_costly(node.output, stage.op):
        return None
    steps = _shared_steps(stage)
    if steps is None or np.ptp(op.left) or np.ptp(op.right) or not (op.left[0] and op.right[0]):
        return None
    left, right = int(op.left[0]), int(op.right[0])
    u, v = (grid.ravel() for grid in np.mgrid[a.lo : a.hi + 1, b.lo : b.hi + 1])
    sign = int(steps.sign[0])
    codes = steps.base + np.searchsorted(
        steps.thresholds[0], sign * (left * u + right * v), "right"
    )

    left, right = (sign * factor for factor in _smaller_factors(left, right))
    line = _line_through(left * u + right * v, codes)
    if line is None:
        return None
    each = np.ones(a.channels, np.int64)
    add = ir.Add(left * each, right * each)
    sums = ir.Tensor(node.output.name, *add.infer(a, b))
    rescale = ir.Rescale(
        line[0] * each, line[1] * each, line[2], int(codes.min()), int(codes.max())
    )
    return replace(node, op=add, output=sums), replace(stage, op=rescale, inputs=(sums,))


def _is_costly(sums: ir.Tensor, stage: ir.Op) -> bool:
    if isinstance(stage, ir.Rescale):
        return storage(sums).itemsize > 4 or int(np.abs(stage.multiplier).max()) >> 30 > 0
    return isinstance(stage, ir.Threshold | ir.Piecewise)


def _shared_steps(stage: ir.Node) -> ir.Threshold | None:
    """The stage as thresholds, if it is monotone and the same for all channels."""
    (x,), op = stage.inputs, stage.op
    if isinstance(op, ir.Rescale) or (isinstance(op, ir.Piecewise) and op.is_monotone(x)):
        op = op.as_threshold(x)
    if not isinstance(op, ir.Threshold) or np.ptp(op.sign) or np.ptp(op.thresholds, axis=0).any():
        return None
    return op


def _smaller_factors(left: int, right: int) -> tuple[int, int]:
    """With the same signs, and as nearly as possible the same ratio."""
    if abs(left) > abs(right):
        right, left = _smaller_factors(right, left)
        return left, right
    ratio = Fraction(left, abs(right)).limit_denominator(1 << _FACTOR_BITS)
    return ratio.numerator, ratio.denominator * (1 if right > 0 else -1)


def _line_through(sums: Array, codes: Array) -> tuple[int, int, int] | None:
    """A multiplier, an addend and a shift that take each sum to its code, after the clamp."""
    order = np.lexsort((codes, sums))
    sums, codes = sums[order].astype(object), codes[order].astype(object)
    (rises,) = np.nonzero(np.diff(codes) > 0)
    if len(rises) < 2 or (np.diff(codes) < 0).any():
        return None
    below, above = sums[rises], sums[rises + 1]
    slope = Fraction(codes[rises[-1] + 1] - codes[rises[0] + 1], max(above[-1] - above[0], 1))
    shift = _MULTIPLIER_BITS - slope.numerator.bit_length() + slope.denominator.bit_length() - 1

    def addends(multiplier: int) -> tuple[int, int]:
        """The least that lifts each sum above a step to its code, and the most for those below."""
        least = max((codes[rises + 1] << shift) - multiplier * above)
        return least, min(((codes[rises] + 1) << shift) - 1 - multiplier * below)

    def room(multiplier: int) -> int:
        least, most = addends(multiplier)
        return most - least

    low, high = 1, 1 << (_MULTIPLIER_BITS + 1)
    while low < high:  # the room is concave in the multiplier
        middle = (low + high) // 2
        low, high = (middle + 1, high) if room(middle + 1) > room(middle) else (low, middle)
    addend = addends(low)[0]
    exact = np.array_equal(np.clip((sums * low + addend) >> shift, codes[0], codes[-1]), codes)
    return (low, addend, shift) if exact and abs(addend) >> 61 == 0 else None
