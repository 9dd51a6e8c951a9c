"""The parameters of each kernel in kernels/, as structs."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import convolution
from vecq_hw.backends.c.schedule import Copy, Fill, Fused
from vecq_hw.backends.c.structs import (
    Long,
    Pointer,
    Struct,
    Symbol,
    storage,
    type_of,
    typed_array,
)
from vecq_hw.backends.c.tangents import Tangents
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array

_ABSENT: Struct = {"data": None, "type": 0}


def describe(work: Fused | Copy | Fill) -> tuple[str, Struct]:
    """The kernel's name without its prefix vq_, and its parameters."""
    if isinstance(work, Fill):
        return "fill", {"values": work.values, "bytes": work.values.nbytes}
    if isinstance(work, Copy):
        x, y = work.source, work.target
        whole = work.stage is None and x.channels == y.channels
        return "copy", {
            "output": output(y, work.stage),
            "pixels": 1 if whole else x.pixels,
            "channels": x.size if whole else x.channels,
            "x_type": type_of(x),
            "y_channels": y.channels,
        }
    return type(work.head.op).__name__.lower(), _layer(work)


def _layer(fused: Fused) -> Struct:
    node, y = fused.head, fused.result
    x = node.inputs[0]
    common = {"output": output(y, fused.stage), "pixels": y.pixels, "channels": y.channels}
    if len(node.inputs) == 2:
        common |= {"a_type": type_of(x), "b_type": type_of(node.inputs[1])}
    else:
        common |= {"x_type": type_of(x)}
    match op := node.op:
        case ir.Conv():
            shape = {"y_width": y.shape[1], "groups": op.groups, "window": window(op.window, x)}
            return common | shape  # convolution.describe has the rest
        case ir.Pool():
            kind = {"y_width": y.shape[1], "maximum": op.kind == "max"}
            return common | kind | {"window": window(op.window, x)}
        case ir.Resample():
            return common | {
                "x_width": x.shape[1],
                "y_width": y.shape[1],
                "rows": _taps(op.rows),
                "columns": _taps(op.columns),
                "fill": Long(op.fill),
            }
        case ir.Add():
            return common | {"left": typed_array(op.left), "right": typed_array(op.right)}
        case ir.Mul():
            return common
        case ir.MatMul():
            return common | matrices(node, op)
        case ir.Embedding():
            stream = convolution.bit_rows(op.weights.codes.reshape(1, -1), op.weights.grid.bits)
            packed = np.pad(stream[0], (0, 4))
            return common | {"weights": convolution.weights(node, op.weights, packed)}
        case ir.Shuffle():
            sizes = {"pixels": x.size // op.block, "channels": len(op.index)}
            types = {"x_type": type_of(x), "y_type": type_of(x)}
            return sizes | types | {"block": op.block, "index": typed_array(op.index)}
    raise UnsupportedError(node.name, f"C has no kernel for {type(op).__name__}", "use numpy")


def output(y: ir.Tensor, stage: ir.Node | None) -> Struct:
    """A vq_output."""
    struct: Struct = {
        "type": type_of(y),
        "stage": Symbol("KEEP"),
        "shift": 0,
        "count": 0,
        "stride": 0,
    }
    struct |= {"lo": Long(0), "hi": Long(0)}
    struct |= {"values": _ABSENT, "addend": None, "sign": None, "pieces": None, "tangents": None}
    struct |= {"shortcut": Symbol("NO_SHORTCUT"), "boost": 0, "then": None}
    if stage is None:
        return struct
    (x,) = stage.inputs
    match op := stage.op:
        case ir.Rescale():
            return struct | {
                "stage": Symbol("RESCALE"),
                "shift": op.shift,
                "stride": 1,
                "lo": Long(op.lo),
                "hi": Long(op.hi),
                "values": typed_array(op.multiplier.astype(np.int64), np.int32),
                "addend": op.addend.astype(np.int64),
            }
        case Tangents():
            return struct | {"stage": Symbol("TANGENTS"), "tangents": op.compact}
        case ir.Piecewise():
            return struct | {"stage": Symbol("PIECEWISE"), "pieces": _pieces(op, x)}
        case ir.Threshold():
            sign = np.broadcast_to(op.sign, x.channels).astype(np.int8)
            return struct | _rows(Symbol("THRESHOLD"), op.thresholds, op.base) | {"sign": sign}
    assert isinstance(op, ir.Table)
    return struct | _rows(Symbol("TABLE"), op.values, x.lo)


def _pieces(op: ir.Piecewise, x: ir.Tensor) -> Pointer:
    def optional(values: Array) -> Struct:
        return typed_array(values) if values.any() else _ABSENT

    (rows, pieces), (high, low) = op.multiplier.shape, op.addend_words
    limits = np.column_stack([op.lo, op.hi])
    own_limits = bool((limits != limits[0]).any())
    members = {
        "pieces": pieces,
        "per_channel": rows > 1,
        "own_limits": own_limits,
        "wide": op.is_wide(x),
        "starts": optional(op.starts),
        "multiplier": optional(op.multiplier),
        "high": optional(high),
        "low": optional(low),
        "tie": optional(op.tie),
        "shift": op.shift.astype(np.uint8),
        "limits": optional(limits if own_limits else limits[0]),
    }
    return Pointer("vq_pieces", members)


def _rows(stage: Symbol, values: Array, lo: int) -> Struct:
    rows, count = values.shape
    layout = {"count": count, "stride": count if rows > 1 else 0}
    return layout | {"stage": stage, "lo": Long(lo), "values": typed_array(values)}


def window(w: ir.Window, x: ir.Tensor) -> Struct:
    """A vq_window."""
    names = "height width channels kernel_h kernel_w stride_h stride_w dilation_h dilation_w"
    values = (*x.shape, *w.kernel, *w.stride, *w.dilation, *w.padding[:2])
    struct = dict(zip([*names.split(), "pad_top", "pad_left"], map(int, values), strict=True))
    return struct | {"pad_value": Long(w.pad_value if any(w.padding) else 0)}


def matrices(node: ir.Node, op: ir.MatMul) -> Struct:
    """The sizes and strides of a vq_matmul_params."""
    a, b = node.inputs
    terms, results = op.matrix_shape(b)
    in_bytes = storage(a).itemsize == storage(b).itemsize == 1
    return {
        "groups": op.groups,
        "terms": terms,
        "results": results,
        "group_stride": b.channels // op.groups,
        "term_stride": 1 if op.transposed else b.channels,
        "result_stride": b.channels if op.transposed else 1,
        "narrow": in_bytes and storage(node.output).itemsize <= 4,
    }


def _taps(taps: ir.Taps) -> Struct:
    index, weight = typed_array(taps.index), typed_array(taps.weight)
    return {"index": index, "weight": weight, "count": taps.index.shape[1]}
