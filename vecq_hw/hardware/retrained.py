"""Weights of a retrained model for a design that loads them, if nothing else has changed."""

from __future__ import annotations

import dataclasses
from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.errors import VecQError
from vecq_hw.hardware import packets
from vecq_hw.hardware.loadable import THRESHOLD_BITS, LoadedThreshold, LoadedWeights, as_loaded
from vecq_hw.hardware.own_thresholds import with_own_thresholds
from vecq_hw.hardware.plan import Plan
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.requantizers import Threshold


def pack_weights(plan: Plan, graph: ir.Graph | None = None) -> bytes:
    """What the `weights` port of a design takes after each reset.

    Args:
        plan: The plan that the design was built from, made with `load_weights=True`.
        graph: The retrained model, compiled. By default it is the plan's own.

    Returns:
        The bytes of one DMA transfer, the same for HLS and Verilog.

    Raises:
        VecQError: The plan loads no weights, or `graph` differs from the plan's model in something
            that the bitstream fixes. The message names the node and the difference.

    Example:
        >>> from vecq_hw.hardware import make_plan
        >>> plan = make_plan(graph, load_weights=True)
        >>> len(pack_weights(plan, graph)) == 16 * plan.weight_port.beats
        True
    """
    if not plan.load_weights:
        raise VecQError(
            "The plan has its weights in the bitstream. Make it with load_weights=True."
        )
    loading = plan.design.loading
    if graph is not None:
        ops = _matching_ops(plan.built_graph, with_own_thresholds(graph, THRESHOLD_BITS))
        loading = [_with_op(stage, ops[stage.name]) for stage in loading]
    return packets.packets(loading)


def _with_op(stage: Stage, op: ir.Op) -> Stage:
    if isinstance(stage, Mac) and isinstance(op, ir.Conv):
        return replace(stage, op=op)
    assert isinstance(stage, Threshold) and isinstance(op, ir.Threshold)
    return replace(stage, source=op)


def _matching_ops(built: ir.Graph, graph: ir.Graph) -> dict[str, ir.Op]:
    """By the name of each built node's output, the op of `graph` in the form of that node."""
    if _wiring(built) != _wiring(graph):
        raise _differs("The model", "has other layers, shapes or connections")
    for ours, theirs, edge in zip(built.inputs, graph.inputs, graph.input_edges, strict=True):
        if theirs.lo < ours.lo or theirs.hi > ours.hi:
            raise _differs(f"Input {edge.name!r}", f"has codes beyond {ours.lo} to {ours.hi}")
    pairs = zip(built.nodes, graph.nodes, strict=True)
    return {ours.output.name: _matching_op(ours, theirs) for ours, theirs in pairs}


def _wiring(graph: ir.Graph) -> list[object]:
    tensors = [*graph.inputs, *(node.output for node in graph.nodes)]
    number = {x: i for i, x in enumerate(tensors)}
    reads = [node.inputs for node in graph.nodes] + [graph.outputs]
    return [[x.shape for x in tensors], [[number[x] for x in inputs] for inputs in reads]]


def _matching_op(built: ir.Node, node: ir.Node) -> ir.Op:
    fixed, op, y, what = built.op, node.op, built.output, f"Node {node.name!r}"
    if isinstance(fixed, LoadedThreshold):
        if steps := as_loaded(node, built.inputs[0], y.lo, y.hi):
            return steps
        raise _differs(what, f"is no monotone requantizer to codes from {y.lo} to {y.hi}")
    if isinstance(fixed, ir.Conv) and isinstance(op, ir.Conv):
        if (op.window, op.groups) != (fixed.window, fixed.groups):
            raise _differs(what, "has another window, padding value or number of groups")
        grid = fixed.weights.grid
        codes, rest = np.divmod(op.weights.values.astype(np.int64) - grid.offset, grid.step)
        if rest.any() or (codes >> grid.bits).any():
            top = grid.offset + grid.step * ((1 << grid.bits) - 1)
            levels = f"{grid.offset} to {top} in steps of {grid.step}"
            raise _differs(what, f"has weights off the {grid.bits}-bit grid, {levels}")
        return replace(op, weights=LoadedWeights(op.weights.values, grid))
    if isinstance(fixed, ir.Table):  # it has been extended to the range of any loaded weights
        start, x = node.inputs[0].lo - built.inputs[0].lo, node.inputs[0]
        fixed = ir.Table(fixed.values[:, start : start + x.hi - x.lo + 1])
    if not _equal(fixed, op):
        raise _differs(
            what, f"has other constants, and those of its {type(fixed).__name__} are fixed"
        )
    return op


def _equal(a: object, b: object) -> bool:
    if dataclasses.is_dataclass(a):
        names = (field.name for field in dataclasses.fields(a))
        return type(a) is type(b) and all(_equal(getattr(a, n), getattr(b, n)) for n in names)
    return np.array_equal(np.asarray(a), np.asarray(b))


def _differs(what: str, how: str) -> VecQError:
    return VecQError(
        f"{what} {how}, so its weights cannot be loaded into this design. Retrain with that kept "
        "as it was, or generate a new project and bitstream."
    )
