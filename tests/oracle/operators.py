"""ONNX operators as functions of their inputs and attributes, under ONNX's own names."""

import math
import operator
from fractions import Fraction
from functools import partial, reduce

import numpy as np
from onnx import helper

from tests.oracle import reals, windows
from tests.oracle.reals import each, exact, over_one_denominator
from tests.oracle.windows import per_channel


def single(value):
    """A default attribute, which ONNX holds in float32."""
    return Fraction(float(np.float32(value)))


def _ints(values):
    return None if values is None else tuple(int(v) for v in np.ravel(values))


def _clip(x, min=None, max=None):
    x = x if min is None else np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


def _matmul(a, b):
    (a, da), (b, db) = over_one_denominator(a), over_one_denominator(b)
    return each(Fraction, a @ b, da * db)


def _gemm(a, b, c=0, alpha=1, beta=1, transA=0, transB=0):
    return alpha * _matmul(a.T if transA else a, b.T if transB else b) + beta * c


def _batch_norm(x, gain, bias, mean, variance, epsilon=None, **_):
    root = each(reals.sqrt, variance + (single(1e-5) if epsilon is None else epsilon))
    return (x - per_channel(mean, x)) * per_channel(gain / root, x) + per_channel(bias, x)


def _reduction(function):
    def apply(x, axes=None, keepdims=1, **_):
        return function(x, _ints(axes), keepdims=bool(keepdims))

    return apply


def _mean(x, axes, keepdims):
    total = np.sum(x, axes, keepdims=keepdims)
    return total / Fraction(x.size // np.size(total))


def _softmax(x, axis=-1):
    powers = each(reals.exp, x - x.max(axis, keepdims=True))
    return powers / powers.sum(axis, keepdims=True)


def _unit_length(x, axis=-1, **_):
    return x / each(lambda v: reals.sqrt(v) or 1, (x * x).sum(axis, keepdims=True))


def _standardized(x, axes, epsilon, centred=True):
    x = x - _mean(x, axes, True) if centred else x
    return x / each(reals.sqrt, _mean(x * x, axes, True) + (epsilon or single(1e-5)))


def _layer_norm(x, gain, bias=0, axis=-1, epsilon=None, centred=True, **_):
    return _standardized(x, tuple(range(x.ndim)[axis:]), epsilon, centred) * gain + bias


def _group_norm(x, gain, bias, epsilon=None, num_groups=None):
    y = _standardized(x.reshape(len(x), num_groups or len(gain), -1), 2, epsilon).reshape(x.shape)
    return y * per_channel(gain, x) + per_channel(bias, x)


def _elu(x, alpha=1):
    return x if x > 0 else alpha * (reals.exp(x) - 1)


def _softplus(x):
    return max(x, 0) + reals.log(1 + reals.exp(-abs(x)))


def _unit(x):
    return min(max(x, 0), 1)


_FIFTH, _HUNDREDTH = single(0.2), single(0.01)
_SELU = single(1.67326319217681884765625), single(1.05070102214813232421875)
_SCALAR = {
    "Abs": abs,
    "Atan": reals.atan,
    "Ceil": math.ceil,
    "Celu": lambda x, alpha=1: alpha * _elu(x / alpha),
    "Cos": reals.cos,
    "Elu": _elu,
    "Erf": reals.erf,
    "Exp": reals.exp,
    "Floor": math.floor,
    "Gelu": reals.gelu,
    "Greater": operator.gt,
    "HardSigmoid": lambda x, alpha=_FIFTH, beta=windows.HALF: _unit(alpha * x + beta),
    "HardSwish": lambda x: x * _unit(x / 6 + Fraction(1, 2)),
    "LeakyRelu": lambda x, alpha=_HUNDREDTH: x if x > 0 else x * alpha,
    "Log": reals.log,
    "Mish": lambda x: x * reals.tanh(_softplus(x)),
    "Neg": operator.neg,
    "Pow": reals.power,
    "PRelu": lambda x, slope: x if x > 0 else x * slope,
    "Reciprocal": lambda x: 1 / x,
    "Relu": lambda x: max(x, 0),
    "Round": round,
    "Selu": lambda x, alpha=_SELU[0], gamma=_SELU[1]: gamma * _elu(x, alpha),
    "Sigmoid": reals.sigmoid,
    "Sign": lambda x: (x > 0) - (x < 0),
    "Sin": reals.sin,
    "Softplus": _softplus,
    "Softsign": lambda x: x / (1 + abs(x)),
    "Sqrt": reals.sqrt,
    "Tanh": reals.tanh,
    "ThresholdedRelu": lambda x, alpha=1: x if x > alpha else 0,
    "Where": lambda chosen, a, b: a if chosen else b,
}


def _elementwise(function):
    return lambda *x, **attributes: each(lambda *v: Fraction(function(*v, **attributes)), *x)


#: These take and give fractions.
ARITHMETIC = {name: _elementwise(function) for name, function in _SCALAR.items()} | {
    "Add": operator.add,
    "AveragePool": windows.average_pool,
    "BatchNormalization": _batch_norm,
    "Clip": _clip,
    "Conv": windows.conv,
    "ConvTranspose": windows.conv_transpose,
    "Div": operator.truediv,
    "Gemm": _gemm,
    "GlobalAveragePool": lambda x: _mean(x, tuple(range(2, x.ndim)), True),
    "GlobalMaxPool": lambda x: x.max(tuple(range(2, x.ndim)), keepdims=True),
    "GroupNormalization": _group_norm,
    "InstanceNormalization": _group_norm,
    "LayerNormalization": _layer_norm,
    "RMSNormalization": partial(_layer_norm, centred=False),
    "LogSoftmax": lambda x, axis=-1: each(reals.log, _softmax(x, axis)),
    "MatMul": _matmul,
    "Max": lambda *x: reduce(np.maximum, x),
    "MaxPool": windows.max_pool,
    "Min": lambda *x: reduce(np.minimum, x),
    "Mul": operator.mul,
    "ReduceMax": _reduction(np.max),
    "ReduceMean": _reduction(_mean),
    "ReduceSum": _reduction(np.sum),
    "Resize": windows.resize,
    "Softmax": _softmax,
    "LpNormalization": _unit_length,
    "Sub": operator.sub,
    "Sum": lambda *x: sum(x),
    "Upsample": windows.upsample,
}


def _reshape(x, shape, allowzero=0):
    return x.reshape([n or x.shape[i] for i, n in enumerate(_ints(shape))])


def _pad(x, pads, value=None, axes=None, mode="constant"):
    value = 0 if value is None else value
    value = exact(value).item() if x.dtype == object else np.asarray(value, x.dtype).item()
    for axis, before, after in zip(
        _ints(axes) or range(x.ndim), *np.reshape(_ints(pads), (2, -1)), strict=True
    ):
        kept = np.arange(max(-before, 0), x.shape[axis] + min(after, 0))
        outside = {"constant_values": -1} if mode == "constant" else {}
        index = np.pad(kept, (max(before, 0), max(after, 0)), mode, **outside)
        x = np.concatenate([x, np.full_like(x.take([0], axis), value)], axis).take(index, axis)
    return x


def _slice(x, starts, ends, axes=None, steps=None):
    index = [slice(None)] * x.ndim
    for i, axis in enumerate(_ints(axes) or range(len(starts))):
        index[axis] = slice(int(starts[i]), int(ends[i]), 1 if steps is None else int(steps[i]))
    return x[tuple(index)]


def _split(x, split=None, axis=0, num_outputs=None):
    sizes = _ints(split) or [math.ceil(x.shape[axis] / num_outputs)] * num_outputs
    return np.split(x, np.cumsum(sizes[:-1]), axis)


def _depth_to_space(x, blocksize, mode="DCR"):
    n, _, rows, columns = x.shape
    if mode == "DCR":
        x = x.reshape(n, blocksize, blocksize, -1, rows, columns).transpose(0, 3, 4, 1, 5, 2)
    else:
        x = x.reshape(n, -1, blocksize, blocksize, rows, columns).transpose(0, 1, 4, 2, 5, 3)
    return x.reshape(n, -1, rows * blocksize, columns * blocksize)


def _space_to_depth(x, blocksize):
    size = x.shape[2] // blocksize, x.shape[3] // blocksize
    x = x.reshape(*x.shape[:2], size[0], blocksize, size[1], blocksize)
    return x.transpose(0, 3, 5, 1, 2, 4).reshape(len(x), -1, *size)


def _gather_nd(x, indices, batch_dims=0):
    *outer, depth = indices.shape
    parts = [x[tuple(index)] for index in indices.reshape(-1, depth)]
    return np.array(parts, x.dtype).reshape(*outer, *x.shape[depth:])


def _concat(*parts, axis):
    mixed = any(part.dtype == object for part in parts)
    return np.concatenate([exact(part) for part in parts] if mixed else parts, axis)


def _cast(x, to, **_):
    dtype = helper.tensor_dtype_to_np_dtype(to)
    return x if x.dtype.kind in "fO" and dtype.kind == "f" else x.astype(dtype)


def _top_k(x, k, axis=-1, largest=1, **_):
    places = np.argsort(-x if largest else x, axis, kind="stable").take(range(k.item()), axis)
    return [np.take_along_axis(x, places, axis), places]


def _arg(function, x, axis=0, keepdims=1, select_last_index=0):
    if select_last_index:
        return x.shape[axis] - 1 - _arg(function, np.flip(x, axis), axis, keepdims)
    return function(x, axis, keepdims=bool(keepdims))


#: These move values of any type.
MOVES = {
    "ArgMax": partial(_arg, np.argmax),
    "ArgMin": partial(_arg, np.argmin),
    "Cast": _cast,
    "Concat": _concat,
    "Constant": lambda value: value,
    "ConstantOfShape": lambda shape, value=0.0: np.full(shape, np.ravel(value)[0]),
    "DepthToSpace": _depth_to_space,
    "Dropout": lambda x, *_, **__: x,
    "Expand": lambda x, shape: np.broadcast_to(x, np.broadcast_shapes(x.shape, _ints(shape))),
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Gather": lambda x, indices, axis=0: x.take(indices, axis),
    "GatherND": _gather_nd,
    "Identity": lambda x: x,
    "Pad": _pad,
    "Reshape": _reshape,
    "Shape": lambda x, start=0, end=None: np.array(x.shape[start:end]),
    "Slice": _slice,
    "SpaceToDepth": _space_to_depth,
    "Split": _split,
    "Squeeze": lambda x, axes=None: x.squeeze(_ints(axes)),
    "TopK": _top_k,
    "Transpose": lambda x, perm=None: x.transpose(perm),
    "Unsqueeze": lambda x, axes: np.expand_dims(x, _ints(axes)),
}
