"""QuantizeLinear and DequantizeLinear. The integer graph holds the very codes of the file."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from onnx import TensorProto, helper

from vecq_hw import ir
from vecq_hw.compiler.lowering import quantizers
from vecq_hw.compiler.lowering.arithmetic import Term, number
from vecq_hw.compiler.reading.integers import NARROW_TYPES, limits
from vecq_hw.compiler.tensors import layout
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.formula import ARGUMENT, Formula
from vecq_hw.compiler.tensors.requantize import requantize
from vecq_hw.compiler.tensors.values import (
    Activation,
    Constant,
    Normalized,
    QuantizedConstant,
    Unquantized,
    Value,
)
from vecq_hw.ir import Array
from vecq_hw.ir.source import RoundingRule

#: Adding this and taking it away again drops the last bits of a float64 Softmax. So equal logits
#: give a tie wherever exact arithmetic does, whichever math library computes them.
_GUARD = 2.0**12


@dataclass(frozen=True, eq=False)
class QuantizedSoftmax(Normalized):
    """A final Softmax, with the quantizers after it as float arithmetic of the output edge."""

    after: Formula = ARGUMENT


@dataclass(frozen=True)
class _Parameter:
    """A scale or a zero point, and for each element of the operand which entry applies."""

    entries: Constant
    place: Array

    @property
    def spread(self) -> Constant:
        """Shaped to broadcast against the operand."""
        value, computed = self.entries.value.ravel(), self.entries.computed
        return Constant(
            value[self.place], None if computed is None else computed.ravel()[self.place]
        )


def _parameter(cx: Context, entries: Constant) -> _Parameter:
    shape, count = cx.operand(0).shape, entries.value.size
    if count == 1:
        return _Parameter(entries, np.zeros((), np.intp))
    axis, block = range(len(shape))[cx.attribute("axis", 1)], cx.attribute("block_size", 0)
    if not isinstance(cx.operand(0), Constant):
        cx.across(shape, [axis])
    place = layout.positions(entries.shape)
    if block:
        place = place.take(np.arange(shape[axis]) // block, axis)
    elif entries.shape == (shape[axis],):
        place = place.reshape(-1, *[1] * (len(shape) - axis - 1))
    else:
        raise ValueError(f"{count} scales or zero points meet {shape[axis]} channels")
    return _Parameter(entries, place)


def _scale(cx: Context) -> _Parameter:
    scale = quantizers.checked_scale(cx)
    wanted = cx.attribute("precision" if cx.node.op_type == "QuantizeLinear" else "output_dtype")
    if scale.value.dtype != np.float32 or wanted not in (None, 0, TensorProto.FLOAT):
        raise cx.refusal("it computes in another type than float32", "quantize the float32 model")
    return _parameter(cx, scale)


def _whole(cx: Context, constant: Constant) -> Constant:
    if "int" not in constant.value.dtype.name:
        raise _minifloats(cx)
    return Constant(constant.value.astype(np.int64))


def _minifloats(cx: Context) -> Exception:
    return cx.refusal("its codes are no integers of up to 16 bits", "quantize to int8 or int16")


def _zero_point(cx: Context) -> Array:
    return _parameter(cx, _whole(cx, cx.constant(2))).spread.value if cx.has(2) else np.array(0)


def _code_type(cx: Context) -> int:
    if cx.has(2):
        found = helper.np_dtype_to_tensor_dtype(cx.constant(2).value.dtype)
    else:
        found = cx.attribute("output_dtype") or TensorProto.UINT8
    if found not in NARROW_TYPES:
        raise _minifloats(cx)
    return int(found)


def _quantize(cx: Context) -> Value:
    """`clip(round(x / scale) + zero)`. Unlike Quant, it adds the zero point after rounding."""
    x, scale, code_type, zero = cx.operand(0), _scale(cx).spread, _code_type(cx), _zero_point(cx)
    ends = limits(NARROW_TYPES[code_type])
    lo, hi = (int(cx.constant(i).value.item()) if cx.has(i) else ends[i - 3] for i in (3, 4))
    rounding = RoundingRule("ROUND", min(lo, hi), hi)
    if isinstance(x, Constant):
        wide = RoundingRule("ROUND", lo - int(zero.max()), hi - int(zero.min()))
        codes = quantizers.weight_codes(cx, scale, Constant(np.zeros((), np.float32)), wide)
        codes = np.clip(codes.astype(np.int32) + zero, lo, hi)
        return Constant(codes.astype(helper.tensor_dtype_to_np_dtype(code_type)))
    if isinstance(x, Normalized):
        rounded = ("div", scale.value), ("add", _GUARD), ("add", -_GUARD), ("Round", None)
        return _after_softmax(cx, x, *rounded, ("add", zero), ("max", lo), ("min", hi))
    steps = Term(cx, x) / scale
    if isinstance(steps.value, Unquantized):
        steps = Term(cx, steps.value.then("Round")) if zero.any() else steps
    elif (zero & 1).any() and not quantizers.is_whole(cx.integer(steps.value)):
        return _with_odd_zero_point(steps, zero, rounding)
    return quantizers.codes_of(steps + number(zero), rounding).value


def _with_odd_zero_point(steps: Term, zero: Array, rounding: RoundingRule) -> Activation:
    """Ties go to even before the zero point is added, so only its even part can go in earlier."""
    cx, odd = steps.cx, zero & 1
    x = quantizers.to_be_rounded(steps + number(zero - odd))
    x, (ones,) = layout.per_channel(cx, x, odd)
    count = len(cx.builder.nodes)
    lower = replace(rounding, lo=rounding.lo - 1, hi=rounding.hi - int(ones.min()))
    tensor = requantize(cx, x, lower)
    last = cx.builder.nodes[-1] if len(cx.builder.nodes) > count else None
    if last and ones.all() and (op := _plus_one(last.op)):
        tensor = cx.emit(op, *cx.builder.nodes.pop().inputs)
    else:
        tensor = cx.emit(ir.Rescale(0 * ones + 1, ones, 0, rounding.lo, rounding.hi), tensor)
    return quantizers.probed(cx, Activation.of_codes(tensor, x.index), x.layer)


def _plus_one(op: ir.Op) -> ir.Pointwise | None:
    """The op whose results are one more. A Piecewise can break ties only towards even."""
    match op:
        case ir.Rescale():
            return replace(op, addend=op.addend + (1 << op.shift), lo=op.lo + 1, hi=op.hi + 1)
        case ir.Threshold():
            return replace(op, base=op.base + 1)
        case ir.Table():
            return ir.Table(op.values.astype(np.int64) + 1)
        case ir.Piecewise() if not op.tie.any():
            addend = op.addend + (1 << op.shift.astype(object))
            return replace(op, addend=addend, lo=op.lo + 1, hi=op.hi + 1)
    return None


def _dequantize(cx: Context) -> Value:
    return dequantized(cx, cx.operand(0))


def dequantized(cx: Context, x: Value) -> Value:
    """`(x - zero) * scale`, with the scale and zero point of the node at hand."""
    scale, zero = _scale(cx), _zero_point(cx)
    if isinstance(x, Constant):
        codes = np.asarray(_whole(cx, x).value - zero)
        codes = codes.astype(ir.dtype_for(int(codes.min(initial=0)), int(codes.max(initial=0))))
        grid = QuantizedConstant.on_grid(
            scale.entries.value.ravel(), scale.entries.exact.ravel(), cx.node.output[0]
        )
        return QuantizedConstant(codes, grid.scales, grid.which[scale.place], grid.origin)
    if isinstance(x, Normalized):
        return _after_softmax(cx, x, ("add", -zero), ("mul", scale.spread.value))
    return quantizers.real_value(Term(cx, cx.integer(x)) - number(zero), scale.spread)


def _after_softmax(
    cx: Context, x: Normalized, *steps: tuple[str, Array | float | None]
) -> QuantizedSoftmax:
    after = x.after if isinstance(x, QuantizedSoftmax) else ARGUMENT
    for operation, operand in steps:
        if operand is not None and np.size(operand) > 1:
            raise cx.refusal(f"it has several scales for a {x.function}", "give it one scale")
        after = after.then(
            operation, None if operand is None else np.array(operand, float).reshape(())
        )
    return QuantizedSoftmax(x.node, x.function, x.logits, x.group, after=after)


HANDLERS: dict[str, Handler] = {"QuantizeLinear": _quantize, "DequantizeLinear": _dequantize}
