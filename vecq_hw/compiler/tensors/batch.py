"""Follows the batch axis through a model.

Lowering works on one sample, where that axis has size 1 like many another. Its place is needed
to read shapes that were written for a larger batch, and to refuse what would mix samples.
"""

from __future__ import annotations

import math

from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Constant


def track(cx: Context) -> None:
    """Note the batch axis of the results of the node at hand."""
    if not (tracked := [name for name in cx.node.input if name in cx.batch_axes]):
        return
    from_the_end = {cx.batch_axes[name] - len(cx.values[name].shape) for name in tracked}
    # The states of a Scan lack the axis of steps.
    if cx.batch > 1 and len(from_the_end) > 1 and cx.node.op_type != "Scan":
        raise cx.mixing()
    for position, name in enumerate(cx.node.output):
        result = cx.values.get(name)
        if result is not None and not isinstance(result, Constant):
            cx.batch_axes[name] = _axis_after(cx, position, len(result.shape))


def in_reshape(cx: Context, shape: tuple[int, ...], target: list[int]) -> tuple[int, list[int]]:
    """Where a Reshape puts the batch, and its target for one sample."""
    axis = cx.batch_axis
    full = [*shape[:axis], shape[axis] * cx.batch, *shape[axis + 1 :]]
    sizes = [full[i] if size == 0 else size for i, size in enumerate(target)]
    if -1 in sizes:
        sizes[sizes.index(-1)] = math.prod(full) // max(-math.prod(sizes), 1)
    for i, size in enumerate(sizes):
        if math.prod(sizes[:i]) == math.prod(shape[:axis]) and size % cx.batch == 0:
            return i, [*sizes[:i], size // cx.batch, *sizes[i + 1 :]]
    if cx.batch == 1:
        return 0, sizes
    raise cx.mixing()


def _axis_after(cx: Context, position: int, rank: int) -> int:
    name = next(name for name in cx.node.input if name in cx.batch_axes)
    operand, axis, kind = cx.values[name], cx.batch_axis, cx.node.op_type
    before = len(operand.shape)
    if kind == "Transpose":
        return list(cx.attribute("perm", range(before)[::-1])).index(axis)
    if kind == "Reshape":
        return in_reshape(cx, operand.shape, cx.numbers("shape", 1))[0]
    if kind == "Scan":
        sequence = position - (len(cx.node.input) - 1)
        axes = cx.attribute("scan_output_axes", [0] * len(cx.node.output))
        return int(sequence >= 0 and axes[sequence] % rank == 0)
    if kind == "Unsqueeze":
        added = {a % rank for a in cx.numbers("axes", 1)}
        return [a for a in range(rank) if a not in added][axis]
    if kind == "Gather" and name == cx.node.input[0]:
        return axis + (rank - before) * (cx.attribute("axis", 0) % before < axis)
    if kind == "Squeeze" or kind.startswith("Reduce"):
        return axis - sum(a % before < axis for a in cx.numbers("axes", 1) or ()) * (rank < before)
    return axis if kind in ("Flatten", "Gather") else max(axis + rank - before, 0)
