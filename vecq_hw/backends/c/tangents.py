"""Joins the six ops of an interpolated curve into one output stage, with the same results."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import Pointer, storage
from vecq_hw.ir import Array
from vecq_hw.ir.graph import live_nodes
from vecq_hw.sim import plain

#: What each tensor holds for every value of the curve's input.
_Values = dict[ir.Tensor, Array]


@dataclass(frozen=True, eq=False)
class Tangents(ir.Piecewise):
    """One line around each of evenly spaced knots. `compact` is the same as a vq_tangents."""

    compact: Pointer


def join_tangents(graph: ir.Graph) -> ir.Graph:
    """The graph with each such curve as one node, where that is checked to be exact."""
    replaced: dict[ir.Node, ir.Node] = {}
    for at, node in enumerate(graph.nodes):
        x, op = node.inputs[0], node.op
        picks_knot = isinstance(op, ir.Rescale) and (op.multiplier == 1).all() and op.shift > 0
        if picks_knot and storage(x).itemsize == 2 and (curve := _curve(x, graph.nodes[at:])):
            last, values = curve
            if joined := _as_tangents(x, node, values):
                replaced[last] = replace(last, op=joined, inputs=(x,))
    if not replaced:
        return graph
    nodes = [replaced.get(node, node) for node in graph.nodes]
    return replace(graph, nodes=live_nodes(nodes, graph.outputs))


def _curve(x: ir.Tensor, nodes: tuple[ir.Node, ...]) -> tuple[ir.Node, _Values] | None:
    """The first sum after a product among the functions of `x` alone, and their values."""
    values = {x: np.arange(x.lo, x.hi + 1)}
    products = set()
    for node in nodes:
        if all(tensor in values for tensor in node.inputs) and (one := _for_one_channel(node)):
            operands = (values[tensor].reshape(-1, 1, 1, 1) for tensor in node.inputs)
            values[node.output] = plain.evaluate(one, *operands).ravel()
            if isinstance(node.op, ir.Mul):
                products.add(node.output)
            elif isinstance(node.op, ir.Add) and products.intersection(node.inputs):
                return node, values
    return None


def _for_one_channel(node: ir.Node) -> ir.Node | None:
    """None unless the node treats each value by itself, and all channels alike."""
    if not isinstance(node.op, ir.Pointwise | ir.Add | ir.Mul):
        return None
    rows = {name: v for name, v in vars(node.op).items() if isinstance(v, np.ndarray)}
    if any((v != v[:1]).any() for v in rows.values()):
        return None
    op = replace(node.op, **{name: v[:1] for name, v in rows.items()})  # type: ignore[arg-type]
    return replace(node, op=op, output=replace(node.output, shape=(1, 1, 1)))


def _as_tangents(x: ir.Tensor, pick: ir.Node, values: _Values) -> Tangents | None:
    """`values` ends with the curve's."""
    op = pick.op
    assert isinstance(op, ir.Rescale)
    if pick.output not in values:
        return None
    codes, y = values[x], list(values.values())[-1]
    knots, first, piece = np.unique(values[pick.output], return_index=True, return_inverse=True)
    slope = y[np.minimum(first + 1, np.append(first[1:], len(y)) - 1)] - y[first]
    addend = y[first] - slope * codes[first]
    value = addend + slope * (knots << op.shift)
    if not np.array_equal(addend[piece] + slope[piece] * codes, y):
        return None
    value_unit, slope_unit = (max(int(np.gcd.reduce(v)), 1) for v in (value, slope))
    short_value = (value // value_unit).astype(np.int16)
    short_slope = (slope // slope_unit).astype(np.int8)
    if (short_value != value // value_unit).any() or (short_slope != slope // slope_unit).any():
        return None
    if max(np.abs(v).max() for v in (y, value, y - value[piece], op.addend)) >> 30:
        return None
    compact = {
        "rounding": int(op.addend[0]),
        "shift": op.shift,
        "first": int(knots[0]),
        "last": int(knots[-1]),
        "value_unit": value_unit,
        "slope_unit": slope_unit,
        "value": short_value,
        "slope": short_slope,
    }
    zeros = np.zeros((1, len(knots)), np.int64)
    lines = codes[None, first[1:]], slope[None], addend[None].astype(object), zeros, zeros
    return Tangents(
        *lines, y.min(keepdims=True), y.max(keepdims=True), Pointer("vq_tangents", compact)
    )
