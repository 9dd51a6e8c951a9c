"""Weight layers: convolutions, transposed ones, matrix products and embeddings."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.algebra.expr import line
from vecq_hw.compiler.lowering import products
from vecq_hw.compiler.lowering.arithmetic import Term
from vecq_hw.compiler.lowering.windows import read_window
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import (
    Activation,
    Constant,
    OffGridConstant,
    QuantizedConstant,
    Unquantized,
    Value,
)
from vecq_hw.ir import Array
from vecq_hw.ir.source import WeightLayer

_MAX_WEIGHT_BITS = 24
#: Fractions with no quantizer count as floats if they need more bits than this.
_MAX_PLAIN_BITS = 16
_LEAST_BLOCK = 4


def _weights(cx: Context, i: int) -> QuantizedConstant:
    value = cx.operand(i)
    if isinstance(value, QuantizedConstant):
        return value
    if isinstance(value, OffGridConstant):
        cause = "the zero point of its weights is no simple fraction, so they are no integers"
        raise cx.refusal(cause, "use a weight quantizer with a whole zero point, or none")
    if isinstance(value, Constant):
        if fixed := _fixed_point(value, cx.node.input[i]):
            return fixed
        raise cx.refusal(
            "its weights are float",
            (
                "quantize the weights of every layer; in ONNX Runtime's quantizer, with "
                "QuantFormat.QDQ and no node excluded"
            ),
        )
    raise cx.refusal("its weights are computed from the data", "use constant, quantized weights")


def _fixed_point(weights: Constant, origin: str) -> QuantizedConstant | None:
    """Weights that need no quantizer, as in FINN: whole numbers, or those over a power of two."""
    values = weights.value.astype(np.float64)
    if weights.computed is not None and (weights.computed != values).any():
        return None
    for shift in range(_MAX_PLAIN_BITS):
        codes = values * 2**shift
        if not np.abs(codes).max() < 1 << (_MAX_PLAIN_BITS if shift else _MAX_WEIGHT_BITS):
            return None
        if (codes == np.rint(codes)).all():
            unit = exact.fractions(2.0**-shift)
            return QuantizedConstant.on_grid(codes.astype(np.int32), unit, origin)
    return None


def _rows_on_grid(
    cx: Context, weights: QuantizedConstant, codes: Array, which: Array
) -> tuple[Array, Array]:
    """Integer weights with the output channel first, and the one scale of each such row."""
    which = (
        which.reshape(len(which), -1) if len(weights.scales) > 1 else np.zeros((len(codes), 1), int)
    )
    scale = weights.scales[which[:, 0]]
    if (which != which[:, :1]).any():
        codes = codes.astype(np.int64)
        for row, kinds in enumerate(which):
            used, inverse = np.unique(kinds, return_inverse=True)
            scales = weights.scales[used]
            scale[row], multiples = exact.common_unit(scales, [1] * len(used), _MAX_WEIGHT_BITS)
            if (scale[row] * np.array(multiples, object) != scales).any():
                raise cx.refusal(
                    "its weight scale varies within an output channel",
                    "use one scale for the tensor, or one for each output channel",
                )
            codes[row] *= np.array(multiples)[inverse].reshape(codes.shape[1:])
    lo, hi = int(codes.min()), int(codes.max())
    if ir.bits_for(lo, hi) > _MAX_WEIGHT_BITS:
        raise cx.refusal(f"its weights need over {_MAX_WEIGHT_BITS} bits", "use narrower weights")
    return codes.astype(ir.dtype_for(min(lo, -1), hi), order="C"), scale


def _record(cx: Context, weights: QuantizedConstant, output: ir.Tensor, scale: Array) -> None:
    training = cx.metadata.get(weights.origin)
    known = training if isinstance(training, dict) else {}
    cx.findings.layers.append(WeightLayer(cx.node.name, output, exact.floats(scale), known))


def _mac(
    cx: Context,
    x: Activation,
    weights: QuantizedConstant,
    arranged: tuple[Array, Array],
    window: ir.Window,
    groups: int = 1,
    spread: ir.Resample | None = None,
) -> Activation:
    """A Conv on `x`, after the zeros of `spread`. The caller sets the result's index."""
    codes, which = arranged
    if codes.shape[3] * groups != x.tensor.channels or len(codes) % groups:
        raise ValueError("the weights do not match the input's channels")
    by_input = which[0, 0, 0]
    if groups == 1 and np.ptp(by_input) and (which == by_input).all():
        gains = weights.scales[by_input]  # such scales belong to the input as well
        x, weights = (
            x.affine(gains, 0 * gains),
            QuantizedConstant.on_grid(codes, exact.fractions(1), weights.origin),
        )
    codes, scale = _rows_on_grid(cx, weights, codes, which)
    by_channel = codes.reshape(groups, len(codes) // groups, window.taps, -1)
    weight_sums = np.abs(by_channel, dtype=np.int32).sum(axis=2, dtype=np.int64)
    bits = 61 - int(weight_sums.sum(axis=2).max()).bit_length()
    if any(window.padding) or spread:
        x, zero = linear.with_code_for(cx, x, Fraction(0), groups, bits)
        window = replace(window, pad_value=zero)
    else:
        x, form = linear.linearize(cx, x, bits)
        x = linear.integer_multiples(cx, x, groups, bits, keep=form.offset)
    form = linear.linearize(cx, x)[1]
    source = cx.emit(replace(spread, fill=window.pad_value), x.tensor) if spread else x.tensor
    tensor = cx.emit(ir.Conv(ir.Weights(codes), window, groups), source)
    _record(cx, weights, tensor, scale)

    gain = scale * np.repeat(form.gain[:: codes.shape[3]], len(codes) // groups)
    offset = 0 * gain
    if form.offset.any():
        unit = math.lcm(*(value.denominator for value in form.offset))
        offsets = exact.each(int, form.offset * unit).reshape(groups, -1, 1)
        sums = by_channel.sum(axis=2, dtype=np.int64).astype(object)
        offset = scale * (sums @ offsets).ravel() / unit
    # Rounding errors of a long float32 sum grow like its square root.
    errors = x.errors.plus_float_roundings(4 + math.sqrt(codes[0].size) / 4)
    errors = errors.through_weights(weight_sums).scaled(exact.floats(scale))
    return Activation(tensor, x.index, line(gain, offset), errors, cx.node.name)


def _convolution(cx: Context) -> Value:
    weights, groups = _weights(cx, 1), cx.attribute("group", 1)
    x = cx.activation()
    if len(x.shape) != len(weights.shape):
        raise ValueError("the input does not have the rank of the weights")
    frames, transposed = x.shape[0], cx.node.op_type == "ConvTranspose"
    spatial = list(range(2, 4 if frames > 1 else len(x.shape)))
    sizes = frames, *weights.shape[2:], *cx.attribute("strides", ())
    if max(sizes) == 1 and not transposed and not any(cx.attribute("pads", ())):
        spatial = layout.in_stored_order(x, spatial)
    x, seen = layout.view(cx, _frames_as_rows(x), spatial)
    frame = replace(x.tensor, shape=(x.tensor.shape[0] // frames, *x.tensor.shape[1:]))

    def arrange(array: Array) -> Array:
        array = array if array.ndim == 4 else array[:, :, None]
        if transposed:
            grouped = array.reshape(groups, -1, *array.shape[1:]).swapaxes(1, 2)
            array = grouped.reshape(-1, *grouped.shape[2:])[:, :, ::-1, ::-1]
        return array.transpose(0, 2, 3, 1)

    arranged = arrange(weights.codes), arrange(weights.which)
    if cx.attribute("depthwise") and (diagonal := _without_other_channels(*arranged)):
        arranged, groups = diagonal, len(diagonal[0])
    if transposed:
        window, spread = _transposed_window(cx, frame, weights.shape[2:])
    else:
        window, spread = read_window(cx, frame, weights.shape[2:]), None
    if frames == 1:
        y = _mac(cx, x, weights, arranged, window, groups, spread)
        y = replace(y, index=seen.resized(y.tensor, channel_axis=1).index)
    else:
        window, spread, kept = _with_frames_apart(frame, frames, window, spread)
        y = _mac(cx, x, weights, arranged, window, groups, spread)
        y = layout.arrange(cx, y, layout.positions(y.tensor.shape)[kept])
        index = layout.positions((frames, len(kept) // frames, *y.tensor.shape[1:]))
        index = np.moveaxis(index, 3, 1)
        y = replace(y, index=index if len(weights.shape) == 4 else index[:, :, 0])
    if not cx.has(2):
        return y
    bias = cx.constant(2)
    shape = (-1, *[1] * (len(y.shape) - 2))
    return (Term(cx, y) + Constant(bias.value.reshape(shape), bias.exact.reshape(shape))).value


def _without_other_channels(codes: Array, which: Array) -> tuple[Array, Array] | None:
    """Depthwise weights, if each output reads only its own input. FINN stores all the zeros."""
    own = np.arange(len(codes))
    if len(codes) != codes.shape[3] or np.count_nonzero(codes) > np.count_nonzero(
        codes[own, ..., own]
    ):
        return None
    return codes[own, ..., own, None], which[own, ..., own, None]


def _frames_as_rows(x: Activation) -> Activation:
    """Several frames of one sample, which the model has folded into the batch, as one image."""
    if x.shape[0] == 1 or len(x.shape) > 4:
        return x
    return replace(x, index=x.index.swapaxes(0, 1).reshape(1, x.shape[1], -1, x.shape[-1]))


def _with_frames_apart(
    frame: ir.Tensor, count: int, window: ir.Window, spread: ir.Resample | None
) -> tuple[ir.Window, ir.Resample | None, Array]:
    """For frames below one another, each with its own padding: also the rows of the result that
    belong to one frame alone.
    """
    height, width, _ = frame.shape
    top, left, bottom, right = window.padding
    places = np.where(spread.rows.filled, -1, spread.rows.index[:, 0]) if spread else range(height)
    stride, padded = window.stride[0], top + len(places) + bottom
    if padded < window.span[0]:
        raise ValueError("the window is larger than its input")
    places = np.pad(places, (top, bottom + -padded % stride), constant_values=-1)
    starts = np.arange(count)[:, None]
    kept = starts * (len(places) // stride) + np.arange((padded - window.span[0]) // stride + 1)
    if spread or len(places) > height:
        rows = ir.Taps.picking(np.where(places < 0, -1, places + starts * height).ravel())
        spread = ir.Resample(rows, spread.columns if spread else ir.Taps.picking(np.arange(width)))
    return replace(window, padding=(0, left, 0, right)), spread, kept.ravel()


def _transposed_window(
    cx: Context, x: ir.Tensor, kernel: tuple[int, ...]
) -> tuple[ir.Window, ir.Resample]:
    """A transposed convolution is an ordinary one on the input with zeros between its pixels."""
    rank = len(kernel)
    given = read_window(cx, x, kernel, automatic=False)
    extra = [0, *cx.attribute("output_padding", [0] * rank)][-2:]
    auto = cx.attribute("auto_pad", "NOTSET")
    wanted = cx.attribute("output_shape")
    taps = []
    for axis in (0, 1):
        stride, span = given.stride[axis], given.span[axis]
        full = stride * (x.shape[axis] - 1) + extra[axis] + span
        before, size = given.padding[axis], full - sum(given.padding[axis::2])
        if (wanted or auto.startswith("SAME")) and axis >= 2 - rank:
            size = wanted[axis - 2] if wanted else x.shape[axis] * stride
            total = max(full - size, 0)
            before = total // 2 if auto == "SAME_UPPER" else total - total // 2
        place = np.arange(cx.check_size([size + span - 1])[0]) + before - (span - 1)
        real = (place >= 0) & (place % stride == 0) & (place // stride < x.shape[axis])
        taps.append(ir.Taps.picking(np.where(real, place // stride, -1)))
    return ir.Window(given.kernel, dilation=given.dilation), ir.Resample(taps[0], taps[1])


def _matrix_product(
    cx: Context, x: Activation, weights: QuantizedConstant, rows_first: bool
) -> Activation:
    """`x @ weights`, or `x @ weights.T` if the weights have their output `rows_first`."""
    if math.prod(weights.shape[:-2]) != 1 or len(weights.shape) < 2:
        raise cx.refusal("its weights are not one matrix", "use one layer for each matrix")
    arrays = (a.reshape(a.shape[-2:]) for a in (weights.codes, weights.which))
    codes, which = (a if rows_first else a.T for a in arrays)
    if len(codes.T) != x.shape[-1]:
        raise ValueError(f"{x.shape[-1]} inputs meet weights for {len(codes.T)}")
    if len(weights.scales) > 1 and len(blocks := _blocks(which)) > 1:
        parts = (
            _matrix_product(
                cx,
                replace(x, index=x.index[..., block]),
                QuantizedConstant(codes[:, block], weights.scales, which[:, block], weights.origin),
                rows_first=True,
            )
            for block in blocks
        )
        return cx.integer(functools.reduce(operator.add, (Term(cx, y) for y in parts)).value)
    if x.index.size == x.shape[-1]:  # the weights take on the order that the values come in
        x, seen = layout.flatten(cx, x), layout.View(x.shape, ())
        order = np.argsort(x.index.ravel())
        codes, which = codes[:, order], which[:, order] if len(weights.scales) > 1 else which
    else:
        x, seen = layout.view(cx, x, layout.other_axes(x, -1))
    y = _mac(cx, x, weights, (codes[:, None, None], which[:, None, None]), ir.Window())
    return replace(y, index=seen.resized(y.tensor, channel_axis=-1).index)


def _blocks(which: Array) -> list[slice]:
    """Runs of inputs within which each output has one scale, if they are long enough to pay."""
    cuts = [0, *(np.flatnonzero(np.diff(which).any(axis=0)) + 1), which.shape[1]]
    if (which == which[0]).all() or (len(cuts) - 1) * _LEAST_BLOCK >= cuts[-1] + _LEAST_BLOCK:
        return [slice(None)]
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def _swapped(x: Activation) -> Activation:
    return replace(x, index=x.index.swapaxes(-1, -2))


def _matmul(cx: Context) -> Value:
    flip_a, flip_b = bool(cx.attribute("transA")), bool(cx.attribute("transB"))
    if isinstance(cx.operand(0), Constant):
        weights, x = _weights(cx, 0), cx.activation(1)
        y = _swapped(_matrix_product(cx, x if flip_b else _swapped(x), weights, not flip_a))
    elif not isinstance(cx.operand(1), Constant):
        a, b = cx.activation(0), cx.activation(1)
        y = products.matrix_product(cx, _swapped(a) if flip_a else a, _swapped(b) if flip_b else b)
    else:
        weights, x = _weights(cx, 1), cx.activation()
        y = _matrix_product(cx, _swapped(x) if flip_a else x, weights, flip_b)
    result = Term(cx, y)
    if (alpha := cx.attribute("alpha", 1)) != 1:
        result *= alpha
    return (
        result + Term(cx, cx.operand(2)) * cx.attribute("beta", 1) if cx.has(2) else result
    ).value


def embedding(cx: Context) -> Value:
    weights, tokens = _weights(cx, 0), cx.operand(1)
    direct = isinstance(tokens, Unquantized) and tokens.is_unchanged
    if not direct or len(weights.shape) != 2 or cx.attribute("axis", 0):
        raise cx.refusal(
            "it is not a look-up of rows by a model input", "pass the tokens straight to it"
        )
    assert isinstance(tokens, Unquantized)
    x = cx.input(tokens, tokens.edge, 0, weights.shape[0] - 1)
    x, seen = layout.view(cx, replace(x, index=x.index[..., None]), range(1, len(x.shape)))
    codes, scale = _rows_on_grid(cx, weights, weights.codes.T, weights.which.T)
    tensor = cx.emit(ir.Embedding(ir.Weights(codes.T.copy())), x.tensor)
    _record(cx, weights, tensor, scale)
    result = Activation.of_codes(tensor, seen.resized(tensor, channel_axis=-1).index)
    return replace(result, layer=cx.node.name).affine(scale, 0 * scale)


HANDLERS: dict[str, Handler] = {
    "Conv": _convolution,
    "ConvTranspose": _convolution,
    "MatMul": _matmul,
    "Gemm": _matmul,
}
