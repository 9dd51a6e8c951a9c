"""QuantizeLinear, DequantizeLinear and MultiThreshold. A float32 input is divided in float32."""

import numpy as np
from onnx import helper

from tests.oracle.reals import each, exact


def _spread(parameter, x, axis, block_size):
    if parameter.size == 1:
        return parameter.reshape(())
    if block_size:
        return parameter.repeat(block_size, axis).take(range(x.shape[axis]), axis)
    return np.moveaxis(parameter.reshape(-1, *[1] * (x.ndim - 1)), 0, axis)


def quantize_linear(x, scale, zero=None, axis=1, block_size=0, output_dtype=2):
    zero = np.zeros((), helper.tensor_dtype_to_np_dtype(output_dtype)) if zero is None else zero
    scale, shift = (_spread(p, x, axis, block_size) for p in (scale, zero.astype(np.int64)))
    steps = x / np.float32(scale) if x.dtype == np.float32 else exact(x) / exact(scale)
    levels = 2 ** int(zero.dtype.name.split("int")[1])
    least = 0 if zero.dtype.name[0] == "u" else -levels // 2
    codes = each(lambda v, z: min(max(round(v) + z, least), least + levels - 1), steps, shift)
    return codes.astype(np.int64).astype(zero.dtype)


def dequantize_linear(x, scale, zero=None, axis=1, block_size=0):
    zero = np.zeros(()) if zero is None else zero
    steps = x.astype(np.int64) - _spread(zero.astype(np.int64), x, axis, block_size)
    return np.asarray(exact(steps) * exact(_spread(scale, x, axis, block_size)), object)


def multi_threshold(x, thresholds, out_scale=1, out_bias=0, data_layout="", **_):
    axis = (data_layout or {2: "NC", 3: "NWC", 4: "NCHW"}[x.ndim]).index("C")
    reached = (exact(x) >= _spread(column.astype(object), x, axis, 0) for column in thresholds.T)
    return exact(sum(np.asarray(r, int) for r in reached)) * out_scale + out_bias


QDQ = {
    "QuantizeLinear": quantize_linear,
    "DequantizeLinear": dequantize_linear,
    "MultiThreshold": multi_threshold,
}
