"""The parameters of each kernel in kernels/, as structs."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import matmul
from vecq_hw.backends.c.schedule import Copy, Fill, Fused, is_depthwise
from vecq_hw.backends.c.structs import (
    Long,
    Pointer,
    Struct,
    Symbol,
    defined,
    storage,
    type_of,
    typed_array,
)
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array
from vecq_hw.ir.types import LIMIT

_SUMS = defined("VQ_SUMS")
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
            return common | _conv(fused, op)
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
            return common | matmul.describe(node, op)
        case ir.Embedding():
            return common | {"weights": _weights(node, op.weights)}
        case ir.Shuffle():
            sizes = {"pixels": x.size // op.block, "channels": len(op.index)}
            return sizes | {"type": type_of(x), "block": op.block, "index": typed_array(op.index)}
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
    struct |= {"values": _ABSENT, "addend": None, "sign": None, "pieces": None}
    if stage is None:
        return struct
    (x,) = stage.inputs
    match op := stage.op:
        case ir.Rescale():
            lift = _lift(op, x)
            return struct | {
                "stage": Symbol("RESCALE"),
                "shift": op.shift + lift,
                "lo": Long(op.lo),
                "hi": Long(op.hi),
                "values": typed_array(op.multiplier.astype(np.int64) << lift, np.int32),
                "addend": op.addend.astype(np.int64) << lift,
            }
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


def _lift(op: ir.Rescale, x: ir.Tensor) -> int:
    """The power of two that brings the shift to 32, so that only a product's high word counts."""
    lift = max(0, 32 - op.shift)
    worst = int(np.abs(op.multiplier).max()) * max(x.magnitude, 1) + int(np.abs(op.addend).max())
    return lift if worst << lift < LIMIT and op.hi - op.lo < 256 else 0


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


def _taps(taps: ir.Taps) -> Struct:
    index, weight = typed_array(taps.index), typed_array(taps.weight)
    return {"index": index, "weight": weight, "count": taps.index.shape[1]}


def _weights(node: ir.Node, weights: ir.Weights) -> Struct:
    grid = weights.grid
    if grid.bits > 32:
        cause = f"its weights have {grid.bits} bits, and the C kernels read at most 32"
        raise UnsupportedError(node.name, cause, "quantize them to fewer bits")
    codes = weights.codes.ravel()
    bits = np.empty((len(codes), grid.bits), np.uint8)
    for bit in range(grid.bits):
        bits[:, bit] = codes >> bit & 1
    stream = np.packbits(bits, bitorder="little")
    spare = 4 if grid.bits <= 4 else 8
    words = np.pad(stream, (0, -len(stream) % 4 + spare)).view("<u4").astype(np.uint32)
    return {"words": words, "bits": grid.bits, "step": grid.step, "offset": Long(grid.offset)}


def _conv(fused: Fused, op: ir.Conv) -> Struct:
    pool = fused.pool or ir.Window()
    falling = np.broadcast_to(fused.falling, op.out_channels).astype(np.int8)
    names = ("kernel_h", "kernel_w", "stride_h", "stride_w")
    sides = dict(zip(names, (*pool.kernel, *pool.stride), strict=True))
    return {
        "y_width": fused.result.shape[1],
        "groups": op.groups,
        "form": _form(fused, op),
        "window": window(op.window, fused.head.inputs[0]),
        "pool": sides | {"falling": -falling if fused.pool else None},
        "weights": _weights(fused.head, op.weights),
    }


def _form(fused: Fused, op: ir.Conv) -> Symbol:
    x, sums, grid = fused.head.inputs[0], fused.head.output, op.weights.grid
    if storage(x).itemsize > 1 or storage(sums).itemsize > 4 or grid.bits > 8:
        return Symbol("WIDE")
    if is_depthwise(op) and abs(grid.offset) + (grid.step << grid.bits) < 1 << 15:
        return Symbol("DEPTHWISE")
    return Symbol("ONE_PIXEL") if sums.pixels == 1 else Symbol("FOUR_PIXELS")


def scratch_bytes(conv: Struct) -> int:
    """What the tuned kernels ask for, given the parameters of a convolution."""
    w = conv["window"]
    taps = w["kernel_h"] * w["kernel_w"]
    if conv["form"] == Symbol("WIDE"):
        return 0
    if conv["form"] == Symbol("DEPTHWISE"):
        return int(taps * (8 + 2 * _SUMS))
    block = 16 if conv["weights"]["bits"] <= 2 else 8
    inputs = -(-taps * w["channels"] // conv["groups"] // block) * block
    return int(inputs * (3 if conv["form"] == Symbol("ONE_PIXEL") else 9))
