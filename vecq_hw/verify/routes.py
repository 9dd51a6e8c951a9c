"""Follows single codes of the integer graph back to the sum or the code that they are made from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.verify.made_up import ForcedRun


@dataclass(frozen=True)
class Route:
    """Elements that each follow from one element of `root`, through moves and pointwise ops."""

    #: Which of the elements that were asked for, and their flat positions in a batch of `root`.
    rows: Array
    root: ir.Tensor
    at: Array
    #: The pointwise nodes from the root on, each with the channel in which it meets every row.
    stages: tuple[tuple[ir.Node, Array], ...] = ()


def routes(run: ForcedRun, tensor: ir.Tensor, at: Array, through: bool = False) -> Iterator[Route]:
    """A route ends at a quantizer's codes, unless it starts there and is to go `through`.

    Padding is left out, and so is a maximum that has no single winner.
    """
    node = run.writers.get(tensor)
    if not len(at):
        return
    if node is None or (tensor in run.owners and not through) or ends_loop(run, node):
        yield Route(np.arange(len(at)), tensor, at)
    elif isinstance(node.op, ir.Pointwise):
        for route in routes(run, node.inputs[0], at):
            stage = node, at[route.rows] % tensor.channels
            yield replace(route, stages=(*route.stages, stage))
    elif (sources := _sources(run, node, at)) is not None:
        for rows, x, where in sources:
            yield from (replace(r, rows=rows[r.rows]) for r in routes(run, x, where))
    else:
        joins = isinstance(node.op, ir.Add | ir.Mul)
        rows = np.flatnonzero(_has_two_roots(run, node, at)) if joins else np.arange(len(at))
        yield Route(rows, tensor, at[rows])


def ends_loop(run: ForcedRun, node: ir.Node) -> bool:
    """Whether `node` gives a state its own range back, after a Scan gave several as one."""
    scans = (other for other in run.writers.values() if isinstance(other.op, ir.Scan))
    return isinstance(node.op, ir.Rescale) and any(scan.name == node.name for scan in scans)


def _has_two_roots(run: ForcedRun, node: ir.Node, at: Array) -> Array:
    """A function of one value, such as a leaky ReLU, may be built as a sum, and is no new one."""
    roots: dict[ir.Tensor, int] = {}
    a, b = np.full((2, len(at)), -1)
    for side, x in zip((a, b), node.inputs, strict=True):
        for route in routes(run, x, at):
            side[route.rows] = (roots.setdefault(route.root, len(roots)) << 40) + route.at
    return np.asarray((a >= 0) & (b >= 0) & (a != b))


def _sources(
    run: ForcedRun, node: ir.Node, at: Array
) -> list[tuple[Array, ir.Tensor, Array]] | None:
    """Which elements are copied from which input, and from where; None if the node computes."""
    x, everything = node.inputs[0], np.arange(len(at))
    sample, row, column, channel = np.unravel_index(at, (run.count, *node.output.shape))

    def place(rows: Array, columns: Array) -> Array:
        return np.asarray(
            ((sample * x.shape[0] + rows) * x.shape[1] + columns) * x.channels + channel
        )

    match op := node.op:
        case ir.Reshape():
            return [(everything, x, at)]
        case ir.Shuffle():
            block, within = np.divmod(at, len(op.index))
            return [(everything, x, block * op.block + op.index[within])]
        case ir.Concat():
            other, pixel = node.inputs[1], at // node.output.channels
            first, second = everything[channel < x.channels], everything[channel >= x.channels]
            return [
                (first, x, (pixel * x.channels + channel)[first]),
                (second, other, (pixel * other.channels + channel - x.channels)[second]),
            ]
        case ir.Resample() if all(_only_picks(taps) for taps in (op.rows, op.columns)):
            real = everything[~op.rows.filled[row] & ~op.columns.filled[column]]
            return [(real, x, place(op.rows.index[row, 0], op.columns.index[column, 0])[real])]
        case ir.Pool(kind="max"):
            w = op.window
            down, across = np.divmod(np.arange(w.taps)[:, None], w.kernel[1])
            rows = row * w.stride[0] + down * w.dilation[0] - w.padding[0]
            columns = column * w.stride[1] + across * w.dilation[1] - w.padding[1]
            inside = (rows >= 0) & (rows < x.shape[0]) & (columns >= 0) & (columns < x.shape[1])
            taps = place(rows, columns) * inside
            wins = inside & (run[x].ravel()[taps] == run.computed(node.output).ravel()[at])
            clear = everything[wins.sum(axis=0) == 1]
            return [(clear, x, (taps * wins).sum(axis=0)[clear])]
    return None


def _only_picks(taps: ir.Taps) -> bool:
    return taps.weight.shape[1] == 1 and taps.weight.max() == 1
