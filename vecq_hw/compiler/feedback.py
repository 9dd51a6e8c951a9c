"""Lays a state output out as the state input that it is fed back to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.tensors.layout import positions
from vecq_hw.ir import Array
from vecq_hw.ir.edges import Edge


def match_state_order(graph: ir.Graph) -> ir.Graph:
    """An output with the shape and the quantizer of an input gets that input's order of codes."""
    nodes, outputs, edges = list(graph.nodes), list(graph.outputs), list(graph.output_edges)
    for i, (y, end) in enumerate(zip(graph.outputs, graph.output_edges, strict=True)):
        starts = zip(graph.inputs, graph.input_edges, strict=True)
        x, start = next(((x, e) for x, e in starts if _is_fed_back(y, end, x, e)), (y, end))
        if not np.array_equal(_order(x, start), _order(y, end)):
            index = _order(y, end)[np.argsort(_order(x, start))].astype(np.int64)
            outputs[i] = ir.Tensor(f"{y.name}o{i}", x.shape, y.lo, y.hi)
            nodes.append(ir.Node(end.name, ir.Shuffle(y.size, index, x.shape), (y,), outputs[i]))
            scale = np.full(x.channels, np.ravel(end.scale)[0])
            edges[i] = replace(
                end, channels_first=start.channels_first, scale=scale, bias=0 * scale
            )
    return replace(graph, nodes=tuple(nodes), outputs=tuple(outputs), output_edges=tuple(edges))


def _is_fed_back(y: ir.Tensor, end: ir.OutputEdge, x: ir.Tensor, start: ir.InputEdge) -> bool:
    if (end.shape, y.lo, y.hi) != (start.shape, x.lo, x.hi) or end.steps or end.function:
        return False
    scales = [np.asarray(operand).ravel() for name, operand in start.steps if name == "div"]
    same = len(scales) == 1 and not np.ptp(np.concatenate([*scales, np.ravel(end.scale)]))
    return bool(same and not np.any(end.bias))


def _order(x: ir.Tensor, edge: Edge) -> Array:
    """For each value in the model's order, its place among the codes."""
    places = positions(x.shape)
    return (places.transpose(2, 0, 1) if edge.channels_first else places).ravel()
