"""The parameters of vq_chain.h: for each elementwise op, the cheapest link that is exact."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import params
from vecq_hw.backends.c.structs import (
    Long,
    Pointer,
    Struct,
    StructMemory,
    Symbol,
    defined,
    storage,
    type_of,
)
from vecq_hw.ir import Array

STRIP, WIDEST = defined("STRIP"), defined("WIDEST")
INT32 = (1 << 31) - 1
#: Beyond this many, a search beats comparing with all.
_FEW_THRESHOLDS = 128


@dataclass(frozen=True)
class Link:
    """A pointwise node, or an Add or Mul with the tensor `other`, after `scale` of that."""

    node: ir.Node
    other: ir.Tensor | None = None
    scale: ir.Node | None = None
    #: Whether the chain's own values are the node's second operand.
    swapped: bool = False


def fits(*tensors: ir.Tensor) -> bool:
    """Whether 32 bits hold their values, with either sign and one to spare."""
    return all(x.magnitude < INT32 for x in tensors)


def padded(channels: int) -> int:
    return -(-channels // WIDEST) * WIDEST


def is_small(op: ir.Rescale, x: ir.Tensor) -> bool:
    return max(map(abs, op.sum_range(x))) <= INT32


def describe(
    links: Sequence[Link],
    width: int,
    y: ir.Tensor,
    y_stride: int,
    inputs: int,
    memory: StructMemory,
) -> Struct:
    """A chain on rows of `width` values. Its other operands are the last of the step's `inputs`."""
    number = inputs - sum(link.other is not None for link in links)
    structs = []
    for link in links:
        if link.other:
            operand = {"input": number, "type": type_of(link.other)}
            structs.append(_with_other(link, width) | operand)
            number += 1
        else:
            structs.append(_pointwise(link.node, width))
    structs = structs or [_link("keep", width)]
    return {
        "links": memory.pointer(*structs),
        "length": len(structs),
        "width": width,
        "y_type": type_of(y),
        "y_stride": Long(y_stride * storage(y).itemsize),
    }


def _link(
    kind: str, width: int, rows: Sequence[Array] = (), table: object = None, **numbers: int
) -> Struct:
    """Each of `rows` repeats along the width, and wraps to 32 bits."""
    constants = np.zeros((len(rows), width + WIDEST), np.int32)
    for target, row in zip(constants, rows, strict=True):
        target[:width].reshape(-1, len(row))[...] = row.astype(np.int64).astype(np.int32)
    names = ("count", "lift", "shift", "lo", "hi", "input", "type")
    members = {name: numbers.get(name, 0) for name in names}
    return {"kind": Symbol(f"link_{kind}"), **members, "constants": constants, "table": table}


def _halves(values: Array) -> list[Array]:
    values = values.astype(np.int64)
    return [values, values >> 32]


def _small(op: ir.Rescale) -> tuple[list[Array], dict[str, int]]:
    return [op.multiplier, op.addend], {"shift": min(op.shift, 31), "lo": op.lo, "hi": op.hi}


def _with_other(link: Link, width: int) -> Struct:
    rows: list[Array] = [np.zeros(1)] * 2
    numbers: dict[str, int] = {}
    if link.scale and isinstance(link.scale.op, ir.Rescale):
        rows, numbers = _small(link.scale.op)
    op = link.node.op
    if isinstance(op, ir.Add):
        rows += [op.right, op.left] if link.swapped else [op.left, op.right]
    kind = type(op).__name__
    return _link(kind, width, rows, None, count=link.scale is not None, **numbers)


def _pointwise(node: ir.Node, width: int) -> Struct:
    op, (x,) = node.op, node.inputs
    link = _rescale(op, x, width) if isinstance(op, ir.Rescale) else _byte_table(node, width)
    if link:
        return link
    if isinstance(op, ir.Threshold) and op.thresholds.shape[1] <= _FEW_THRESHOLDS:
        rows = [op.sign, *op.thresholds.T]
        return _link("threshold", width, rows, count=len(rows) - 1, lo=op.base)
    if isinstance(op, ir.Table):
        starts = np.arange(len(op.values)) * op.values.shape[1] - x.lo
        return _link("table", width, [starts], op.values.astype(np.int32))
    if isinstance(op, ir.Piecewise) and (link := _piecewise(op, x, width)):
        return link
    output = Pointer("vq_output", params.output(node.output, node))
    return _link("plain", width, table=output, count=x.channels)


def _rescale(op: ir.Rescale, x: ir.Tensor, width: int) -> Struct | None:
    """Where the sum needs 64 bits, the factors are scaled until the level is its high half."""
    largest_sum = max(map(abs, op.sum_range(x)))
    if largest_sum <= INT32:
        rows, numbers = _small(op)
        return _link("small_rescale", width, rows, None, **numbers)
    missing = max(0, 32 - op.shift)
    up = min(missing, 31 - int(np.abs(op.multiplier).max()).bit_length())
    lift, shift = missing - up, max(0, op.shift - 32)
    if up < 0 or x.magnitude << lift > INT32 or largest_sum << missing >= 1 << 63:
        return None
    rows = [op.multiplier.astype(np.int64) << up, *_halves(op.addend.astype(np.int64) << missing)]
    kind = "rescale" if lift or shift else "high_rescale"
    return _link(kind, width, rows, lift=lift, shift=shift, lo=op.lo, hi=op.hi)


def _byte_table(node: ir.Node, width: int) -> Struct | None:
    op, (x,), y = node.op, node.inputs, node.output
    if max(x.hi - x.lo, y.hi - y.lo) > 255:
        return None
    if isinstance(op, ir.Threshold) and len(op.sign) == 1:
        op = op.as_table(x)
    if isinstance(op, ir.Piecewise) and len(op.lo) == 1:
        op = ir.Table(op.apply(np.arange(x.lo, x.hi + 1)[None]))
    if not isinstance(op, ir.Table) or len(op.values) > 1:
        return None
    table = np.resize(op.values.astype(np.int64) - y.lo, 256).astype(np.uint8)
    return _link("byte_table", width, table=table, lo=y.lo, hi=x.lo)


def _piecewise(op: ir.Piecewise, x: ir.Tensor, width: int) -> Struct | None:
    levels = op.totals(x) >> op.shift.astype(object)
    if op.is_wide(x) or max(abs(v).max() for v in (op.multiplier, op.tie, levels)) > INT32:
        return None
    starts = np.column_stack([op.lo, op.starts])  # the first piece's is not read
    columns = starts, op.multiplier, *_halves(op.addend), op.shift, op.tie
    pieces = op.shift.shape[1]
    rows = [values[:, piece] for piece in range(pieces) for values in columns]
    return _link("piecewise", width, [op.lo, op.hi, *rows], count=pieces)
