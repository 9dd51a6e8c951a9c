"""Constants that vary from pixel to pixel, such as an attention mask, as integer tensors.

Folded into a Rescale, such a constant takes a multiplier and an addend for every value that it
meets. As a tensor it takes one narrow entry for each of its own, and serves all heads and layers.
"""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import channel_classes
from vecq_hw.compiler.tensors import layout
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Constant

#: Below this many values, the ops that make the tensor cost more than they save.
_LEAST_VALUES = 256
_MOST_BITS = 18


def as_tensor(cx: Context, constant: Constant, x: Activation, added: bool) -> Activation | None:
    """The constant that is `added` to `x` or multiplies it, if that needs only small integers."""
    shape, form = constant.shape, x.line
    if form is None or x.tensor.pixels == 1 or x.index.size < _LEAST_VALUES or cx.batch > 1:
        return None
    if sum(size > 1 for size in shape) < 2 or layout.is_per_channel(x, constant.value):
        return None
    if len(channel_classes(form)[0]) > 1 or not form.gain[0]:
        return None
    gain, offset = form.gain[0], form.offset[0]
    unit = abs(gain) if added else 1
    if offset % gain or (codes := _whole_multiples(constant, unit)) is None:
        return None
    tensor = _filled(cx, codes)
    units = exact.fractions(np.full(tensor.channels, unit, object))
    return Activation.of_codes(tensor, layout.positions(shape)).affine(units, 0 * units)


def _whole_multiples(constant: Constant, unit: object) -> ir.Array | None:
    if constant.computed is not None and (exact.floats(constant.exact) != constant.value).any():
        return None
    values, which = np.unique(constant.value, return_inverse=True)
    if len(values) >> _MOST_BITS or type(constant) is not Constant:
        return None
    codes = exact.fractions(values) / unit
    if not exact.is_integer(codes) or abs(codes).max() >= 1 << _MOST_BITS:
        return None
    return np.asarray(exact.integers(codes)[which].reshape(constant.shape))


def _filled(cx: Context, codes: ir.Array) -> ir.Tensor:
    """Every op needs an input. So one value of the model's input is made zero, and looked up."""
    x, zero, count = cx.builder.inputs[0], np.zeros(1, np.int64), codes.size
    x = cx.emit_once("corner", ir.Resample(ir.Taps.picking(zero), ir.Taps.picking(zero)), x)
    x = cx.emit_once("first", ir.Shuffle(x.size, zero, (1, 1, 1)), x)
    x = cx.emit_once("zero", ir.Rescale(zero, zero, 0, 0, 0), x)
    x = cx.emit_once(count, ir.Shuffle(1, zero.repeat(count), (1, 1, count)), x)
    x = cx.emit_once(codes.tobytes(), ir.Table(codes.reshape(-1, 1)), x)
    rows = 1, count // codes.shape[-1], codes.shape[-1]
    return cx.emit_once(rows, ir.Reshape(rows), x)
