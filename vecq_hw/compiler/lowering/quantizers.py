"""Quant, BipolarQuant and Trunc, on weights, on model inputs and on activations."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.staircase import exact_codes, float_codes
from vecq_hw.compiler.lowering.arithmetic import Term, number
from vecq_hw.compiler.tensors import layout
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.requantize import requantize
from vecq_hw.compiler.tensors.values import (
    Activation,
    Constant,
    OffGridConstant,
    QuantizedConstant,
    Unquantized,
    Value,
)
from vecq_hw.ir import Array
from vecq_hw.ir.edges import ROUNDING_MODES, SIGN
from vecq_hw.ir.source import FIRST_ROUNDING, Probe, RoundingRule

_BIPOLAR = RoundingRule(SIGN, 0, 1)
_CHUNK = 1 << 16


def _mode(cx: Context, default: str) -> str:
    mode = str(cx.attribute("rounding_mode", default)).upper().replace("HALF_EVEN", "ROUND")
    if mode not in ROUNDING_MODES:
        raise cx.refusal(f"its rounding mode {mode!r} is unknown", f"use one of {ROUNDING_MODES}")
    return mode


def _bits(cx: Context, i: int) -> int:
    widths = cx.constant(i).value
    bits = widths.flat[0]
    if (widths != bits).any() or not 1 <= bits <= 48 or bits != int(bits):
        raise cx.refusal("its bit width is not one whole number from 1 to 48", "use such a width")
    return int(bits)


def _limits(cx: Context, bits: int, narrow_default: int) -> tuple[int, int]:
    narrow = bool(cx.attribute("narrow", narrow_default))
    if cx.attribute("signed", 1):
        return narrow - (1 << (bits - 1)), (1 << (bits - 1)) - 1
    return 0, (1 << bits) - 1 - narrow


def checked_scale(cx: Context, i: int = 1) -> Constant:
    scale = cx.constant(i)
    if not (np.isfinite(scale.value) & (scale.value != 0)).all():
        raise cx.refusal("its scale is zero, NaN or infinite", "train or calibrate the model again")
    return scale


def codes_of(x: Term, rounding: RoundingRule, output: str | None = None) -> Term:
    """Round `x`. The result's real value is the code itself."""
    cx = x.cx
    if isinstance(x.value, Unquantized):
        edge = x.value.finished_edge(rounding.mode)
        result, layer = cx.input(x.value, edge, rounding.lo, rounding.hi), None
    else:
        value = to_be_rounded(x)
        result = Activation.of_codes(requantize(cx, value, rounding), value.index)
        layer = value.layer
    return Term(cx, probed(cx, result, layer, output))


def is_whole(x: Activation) -> bool:
    """Whether `x` is a line that takes only whole values, and so leaves nothing to round."""
    return x.line is not None and exact.is_integer(x.line.gain) and exact.is_integer(x.line.offset)


def to_be_rounded(x: Term) -> Activation:
    """A slice is carried out first, so that no more is rounded than is read."""
    value = x.cx.integer(x.value)
    return layout.settle(x.cx, value) if value.index.size < value.tensor.size else value


def probed(
    cx: Context, codes: Activation, layer: str | None, output: str | None = None
) -> Activation:
    """Note for `verify` that these are the codes of the quantizer at hand."""
    output = output or cx.node.output[0]
    for early in cx.findings.early.pop(output, ()):
        layer = layer or early.layer
    cx.findings.probes.append(
        Probe(cx.node.name, layer, output, codes.tensor, codes.index, cx.batch_axis)
    )
    return codes


def weight_codes(cx: Context, scale: Constant, zero: Constant, rounding: RoundingRule) -> Array:
    """In float64, and exactly wherever that comes close to a boundary."""
    x = cx.constant(0)
    if not np.isfinite(x.value).all():
        raise cx.refusal("its weights hold NaN or infinity", "train the model again")
    shape = cx.check_size(np.broadcast_shapes(x.shape, scale.shape, zero.shape))
    operands = (x, scale, zero)
    precise = [
        c.exact if c.computed is not None or isinstance(c, QuantizedConstant) else c.value
        for c in operands
    ]
    # A quotient of float32 values is on a boundary, or further from it than float64 can blur.
    float64_decides = (
        all(a.dtype == np.float32 for a in precise)
        and rounding.hi - rounding.lo < 1 << 24
        and not zero.value.any()
    )
    codes = np.empty(shape, ir.dtype_for(rounding.lo, rounding.hi))
    arrays = [np.broadcast_to(a, shape).reshape(-1) for a in precise]
    rounded = [
        np.broadcast_to(a if a.dtype != object else exact.floats(a), shape).reshape(-1)
        for a in precise
    ]
    for start in range(0, codes.size, _CHUNK):
        w, s, z = (a[start : start + _CHUNK].astype(np.float64) for a in rounded)
        steps = w / s + z
        part = float_codes(steps, rounding)
        if not float64_decides:
            near = abs(2 * steps - np.rint(2 * steps)) <= (abs(steps) + abs(z)) * 2.0**-48
            w, s, z = (exact.fractions(a[start : start + _CHUNK][near]) for a in arrays)
            part[near] = exact_codes(w / s + z, rounding)
        codes.reshape(-1)[start : start + _CHUNK] = part
    return codes


def _weights(cx: Context, codes: Array, scale: Constant, zero: Constant, bipolar: bool) -> Value:
    """`(codes - zero) * scale`, on a grid fine enough for a zero point such as one half."""
    divisor = math.lcm(*(z.denominator for z in zero.exact.flat))
    if divisor > 256:
        exactly = ((2 * codes.astype(object) - 1 if bipolar else codes) - zero.exact) * scale.exact
        return OffGridConstant(number(exactly).value, exactly)
    if bipolar or zero.value.any():
        codes = (2 * codes.astype(np.int64) - 1 if bipolar else codes.astype(np.int64)) * divisor
        codes = np.asarray(codes - exact.integers(np.asarray(zero.exact * divisor)))
        codes = codes.astype(ir.dtype_for(int(codes.min()), int(codes.max())))
    return QuantizedConstant.on_grid(codes, np.asarray(scale.exact / divisor), cx.node.output[0])


def _quant(cx: Context) -> Value:
    scale, zero, bits = checked_scale(cx), cx.constant(2), _bits(cx, 3)
    bipolar = bits == 1 and bool(cx.attribute("signed", 1))
    rounding = _BIPOLAR if bipolar else RoundingRule(_mode(cx, "ROUND"), *_limits(cx, bits, 1))
    if isinstance(cx.operand(0), Constant):
        return _weights(cx, weight_codes(cx, scale, zero, rounding), scale, zero, bipolar)
    codes = codes_of(Term(cx, cx.operand(0)) / scale + zero, rounding)
    return real_value((codes * 2 - 1 if bipolar else codes) - zero, scale)


def real_value(steps: Term, scale: Constant) -> Value:
    """The real value of a quantizer's codes. Errors from before the quantizer end here."""
    x = steps.cx.integer((steps * scale).value)
    return x.derive(x.expr, x.errors.reset(), float_roundings=2)


def _bipolar(cx: Context) -> Value:
    if isinstance(cx.operand(0), Constant):
        one, zero = map(Constant, np.array([1, 0], np.float32))
        codes = weight_codes(cx, one, zero, _BIPOLAR)
        scale = cx.constant(1)
        shape = np.broadcast_shapes(codes.shape, scale.shape)
        return _weights(cx, np.broadcast_to(codes, shape), scale, zero, bipolar=True)
    return real_value(codes_of(Term(cx, cx.operand(0)), _BIPOLAR) * 2 - 1, cx.constant(1))


def _trunc(cx: Context) -> Value:
    scale, zero, mode = checked_scale(cx), cx.constant(2), _mode(cx, "FLOOR")
    unlimited = (-(1 << 48), 1 << 48)
    x = Term(cx, cx.activation()) / scale + zero
    whole = codes_of(x, RoundingRule("ROUND", *unlimited), cx.node.output[0] + FIRST_ROUNDING)
    if len(cx.node.input) == 5:
        divisor = Fraction(2) ** (_bits(cx, 3) - _bits(cx, 4))
        return real_value(codes_of(whole / divisor, RoundingRule(mode, *unlimited)) - zero, scale)
    after = checked_scale(cx, 4)
    divisors = number(2 ** np.rint(np.log2(exact.floats(after.value) / scale.value)))
    codes = codes_of(whole / divisors, RoundingRule(mode, *_limits(cx, _bits(cx, 5), 0)))
    return real_value(codes - Term(cx, zero) / divisors, after)


def _round_clip(cx: Context) -> Value:
    lo, hi = (cx.constant(i).exact.item() for i in (1, 2))
    if lo.denominator != 1 or hi.denominator != 1:
        raise cx.refusal("it clips rounded values at a fraction", "clip at whole numbers")
    return codes_of(Term(cx, cx.activation()), RoundingRule("ROUND", int(lo), int(hi))).value


HANDLERS: dict[str, Handler] = {
    "Quant": _quant,
    "BipolarQuant": _bipolar,
    "Trunc": _trunc,
    "RoundClip": _round_clip,
}
