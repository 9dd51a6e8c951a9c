"""The parameters of vq_chain.h: for each elementwise op, the cheapest link that is exact."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import params
from vecq_hw.backends.c.host import direct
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
from vecq_hw.sim import plain

STRIP, WIDEST = defined("STRIP"), defined("WIDEST")
INT32 = (1 << 31) - 1
#: Beyond this many, a search beats comparing with all.
_FEW_THRESHOLDS = 48
_TREE_LEVELS = 8
#: Wider values are taken to be sums rather than codes.
_CODE_BITS = 10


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


def is_quick(node: ir.Node) -> bool:
    """Whether a pointwise node has a link that beats a large table."""
    if isinstance(node.op, ir.Threshold):
        return node.op.thresholds.shape[1] < WIDEST
    return _pointwise(node, node.output.channels)["kind"] != Symbol("link_plain")


def tabulated(node: ir.Node, codes: Array) -> Array | None:
    """A pointwise node's results for `codes`, if all its channels have the same."""
    arrays = {name: v for name, v in vars(node.op).items() if isinstance(v, np.ndarray)}
    if not all((v == v[:1]).all() for v in arrays.values()):
        return None
    op = copy.copy(node.op)
    vars(op).update({name: v[:1] for name, v in arrays.items()})
    x, y = (replace(t, shape=(1, codes.size, 1)) for t in (*node.inputs, node.output))
    results = plain.evaluate(ir.Node(node.name, op, (x,), y), codes.reshape(1, *x.shape))
    return results.astype(np.int64).ravel()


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
    constants = np.zeros((max(4, len(rows)), width + WIDEST), np.int32)
    for target, row in zip(constants, rows, strict=False):
        target[:width].reshape(-1, len(row))[...] = row.astype(np.int64).astype(np.int32)
    names = ("count", "shift", "lo", "hi", "input", "type")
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
    if isinstance(op, ir.Threshold) and op.thresholds.shape[1] < 1 << _TREE_LEVELS:
        return _link("search", width, table=_trees(op), count=len(op.sign), lo=op.base)
    if isinstance(op, ir.Table):
        starts = np.arange(len(op.values)) * op.values.shape[1] - x.lo
        base = node.output.lo
        if node.output.hi - base < 256:
            table = (op.values.astype(np.int64) - base).astype(np.uint8)
            return _link("table", width, [starts], table, lo=base, type=Symbol("u8"))
        return _link("table", width, [starts], op.values.astype(np.int32), type=Symbol("i32"))
    if isinstance(op, ir.Piecewise) and (link := _piecewise(op, x, width)):
        return link
    output = Pointer("vq_output", params.output(node.output, node))
    return _link("plain", width, table=output, count=x.channels)


def _rescale(op: ir.Rescale, x: ir.Tensor, width: int) -> Struct | None:
    """Where the sum needs 64 bits, the factors are scaled until the level is its high half."""
    largest_sum = max(map(abs, op.sum_range(x)))
    missing = max(0, 32 - op.shift)
    up = min(missing, 31 - int(np.abs(op.multiplier).max()).bit_length())
    lift, shift = missing - up, max(0, op.shift - 32)
    scales = up >= 0 and x.magnitude << lift <= INT32 and largest_sum << missing < 1 << 63
    # The sums of a layer take the wide form even if they need not: vq_direct.h has no other.
    if largest_sum <= INT32 and (x.bits <= _CODE_BITS or not scales):
        rows, numbers = _small(op)
        return _link("small_rescale", width, rows, None, **numbers)
    if not scales:
        return None
    rows = [op.multiplier.astype(np.int64) << up, *_halves(op.addend.astype(np.int64) << missing)]
    rows += direct.float_rows(op, x)
    kind = "lift" if lift else "shift" if shift else "high"
    return _link(f"{kind}_rescale", width, rows, shift=lift + shift, lo=op.lo, hi=op.hi)


def _trees(op: ir.Threshold) -> Array:
    """Each row's sign, and then its thresholds as a search tree, level by level."""
    (rows, count), size = op.thresholds.shape, 1 << _TREE_LEVELS
    ordered = np.full((rows, size), INT32, np.int32)
    ordered[:, 0], ordered[:, 1 : 1 + count] = op.sign, op.thresholds
    gaps = (size >> level for level in range(_TREE_LEVELS))
    return np.hstack([ordered[:, :1], *(ordered[:, gap // 2 :: gap] for gap in gaps)])


def _byte_table(node: ir.Node, width: int) -> Struct | None:
    (x,), y = node.inputs, node.output
    if x.hi - x.lo > 511 or y.hi - y.lo > 255:
        return None
    if (values := tabulated(node, np.arange(x.lo, x.hi + 1))) is None:
        return None
    size = 256 if len(values) <= 256 else 512
    table = np.resize(values - y.lo, size).astype(np.uint8)
    return _link("byte_table", width, table=table, count=size, lo=y.lo, hi=x.lo)


def _piecewise(op: ir.Piecewise, x: ir.Tensor, width: int) -> Struct | None:
    levels = op.totals(x) >> op.shift.astype(object)
    if op.is_wide(x) or max(abs(v).max() for v in (op.multiplier, op.tie, levels)) > INT32:
        return None
    starts = np.column_stack([op.lo, op.starts])  # the first piece's is not read
    columns = starts, op.multiplier, *_halves(op.addend), op.shift, op.tie
    pieces = op.shift.shape[1]
    rows = [values[:, piece] for piece in range(pieces) for values in columns]
    return _link("piecewise", width, [op.lo, op.hi, *rows], count=pieces)
