"""The parameters of the kernel in vq_maps.h, which pools, resamples and repeats."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.host.chain import INT32, STRIP, padded
from vecq_hw.backends.c.structs import Long, Struct, Symbol, storage, type_of
from vecq_hw.ir import Array

_NO_TAPS: Struct = {"index": None, "weight": None, "count": 0}


def row_width(node: ir.Node) -> int:
    """The values in each row that the node's kernel gives."""
    x, y = node.inputs[0], node.output
    return y.size // x.size if isinstance(node.op, ir.Shuffle) else y.channels


def joined_rows(rows: int, width: int) -> int:
    """How many adjacent rows to take as one, so that they fill their vectors best."""
    counts = [n for n in range(1, min(rows, STRIP) + 1) if rows % n == 0]
    return min(counts, key=lambda n: padded(n * width) / (n * width))


def each(x: ir.Tensor, rows: int, x_stride: int) -> Struct:
    """All but the chain, for `rows` rows of `x` that lie `x_stride` values apart."""
    return _map("each", x, rows, x_stride)


def describe(node: ir.Node, op: ir.Pool | ir.Resample | ir.Shuffle, *, alone: bool) -> Struct:
    """All but the chain, which is empty if the node is `alone`."""
    x, y = node.inputs[0], node.output
    if isinstance(op, ir.Shuffle):
        return _map("repeat", x, x.size, 1)
    if isinstance(op, ir.Resample):
        filled = np.logical_or.outer(op.rows.filled, op.columns.filled)
        return _with_taps(node, op.rows, op.columns, filled * op.fill)
    window = op.window
    maximum: Struct = {"maximum": op.kind == "max"}
    if x.channels == 1 and window == ir.Window((1, x.shape[1]), (1, window.stride[1])):
        return _map("rows", x, y.size, x.shape[1]) | maximum
    lines, columns = (_window_taps(window, x, y, axis) for axis in (0, 1))
    outside = window.taps - np.outer(lines.weight.sum(axis=1), columns.weight.sum(axis=1))
    start = outside * window.pad_value
    if op.kind == "max":
        start = np.where(outside, window.pad_value, -INT32)
        if alone and storage(x).itemsize == 1 and x.channels >= STRIP:
            maximum |= {"form": Symbol("map_bytes")}
    return _with_taps(node, lines, columns, start) | maximum


def repeats(op: ir.Shuffle) -> bool:
    """Whether it only repeats each value, as the broadcasts of a norm or a softmax do."""
    count = len(op.index) // op.block
    return count >= 4 and np.array_equal(op.index, np.arange(op.block).repeat(count))


def _map(form: str, x: ir.Tensor, rows: int, x_stride: int) -> Struct:
    return {
        "form": Symbol(f"map_{form}"),
        "maximum": 0,
        "rows": rows,
        "x_type": type_of(x),
        "x_width": x.shape[1],
        "y_width": 0,
        "x_stride": Long(x_stride * storage(x).itemsize),
        "lines": _NO_TAPS,
        "columns": _NO_TAPS,
        "start": None,
    }


def _with_taps(node: ir.Node, lines: ir.Taps, columns: ir.Taps, start: Array) -> Struct:
    def tap_list(taps: ir.Taps) -> Struct:
        arrays = {"index": taps.index.astype(np.int32), "weight": taps.weight.astype(np.int32)}
        return arrays | {"count": taps.index.shape[1]}

    x, y = node.inputs[0], node.output
    return _map("taps", x, y.pixels, x.size) | {
        "y_width": y.shape[1],
        "lines": tap_list(lines),
        "columns": tap_list(columns),
        "start": start.astype(np.int32),
    }


def _window_taps(window: ir.Window, x: ir.Tensor, y: ir.Tensor, axis: int) -> ir.Taps:
    starts = np.arange(y.shape[axis]) * window.stride[axis] - window.padding[axis]
    index = np.add.outer(starts, np.arange(window.kernel[axis]) * window.dilation[axis])
    inside = (index >= 0) & (index < x.shape[axis])
    return ir.Taps(index * inside, inside.astype(np.int64))
