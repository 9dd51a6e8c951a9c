"""The parameters of vq_depthwise.h."""

from __future__ import annotations

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.host import gemm
from vecq_hw.backends.c.host.chain import STRIP, WIDEST, padded
from vecq_hw.backends.c.structs import Struct, storage

#: The copy of a band should stay about this small, to be near the core.
_BAND_BYTES = 48 << 10


def describe(node: ir.Node, op: ir.Conv, *, in_runs: bool) -> Struct:
    """All but the chain. `in_runs` says that the build has kernels for whole rows of taps."""
    x, window, (height, width, channels) = node.inputs[0], op.window, node.output.shape
    zero = -128 if storage(x) == np.int8 else 0
    source = gemm.image(node, window, zero)
    values = op.weights.values[..., 0]
    planes = np.stack(gemm.digits(values, 8)[::-1])
    (rows, columns), (row_gap, column_gap) = window.kernel, window.dilation

    blends = columns == 3 and window.span[0] <= 4 and -256 <= values.min() <= values.max() < 256
    usual = in_runs and (blends or columns == 5) and column_gap == 1 and window.stride[1] <= 2
    run = columns if usual else 1
    phases = 1 if run == 3 else 4
    if run == 3 and len(planes) > 1:
        planes = np.stack([values >> 1, values & 1])

    most_taps = columns * min(rows, (window.span[0] + phases - 2) // 4 + 1)
    taps, offsets = np.zeros(phases, np.int32), np.zeros((phases, most_taps), np.int32)
    weights = np.zeros((phases, len(planes), most_taps, padded(channels), 4), np.int8)
    for phase in range(phases):
        layers, places = np.divmod(phase + np.arange(rows) * row_gap, 4)
        used, numbers = np.unique(layers, return_inverse=True)
        taps[phase] = count = len(used) * columns
        starts = used * source["padded_width"]
        offsets[phase, :count] = np.add.outer(starts, np.arange(columns) * column_gap).ravel()
        for row, (number, place) in enumerate(zip(numbers, places, strict=True)):
            of_row = slice(number * columns, (number + 1) * columns)
            weights[phase, :, of_row, :channels, place] = planes[:, :, row].swapaxes(1, 2)

    sheets = weights.reshape(*weights.shape[:3], -1, 4 * WIDEST).transpose(3, 0, 1, 2, 4)
    bias = zero * values.sum(axis=(1, 2), dtype=np.int64)
    lines = _BAND_BYTES // (source["padded_width"] * min(STRIP, padded(channels)))
    lines = max(lines, 2 * window.span[0] + 6) // 4 * 4
    band = min(height, (lines - window.span[0]) // window.stride[0] + 1)
    layer_count = ((band - 1) * window.stride[0] + window.span[0] + 3) // 4
    return {
        "x": source,
        "y_height": height,
        "y_width": width,
        "stride_h": window.stride[0],
        "stride_w": window.stride[1],
        "span": window.span[0],
        "band": band,
        "pixels": 7 if -width % 7 < -width % 8 else 8,
        "planes": len(planes),
        "run": run,
        "phases": phases,
        "most_taps": most_taps // run,
        # With room for the pixels that are read beyond the end. Odd, to spread over the cache.
        "sheet": layer_count * source["padded_width"] + 8 * window.stride[1] | 1,
        "taps": taps // run,
        "offsets": offsets[:, ::run],
        "weights": gemm.coded(sheets, ir.Grid(8, 1, 0)),
        "bias": np.resize(bias, padded(channels)).astype(np.int32),
    }


def scratch_bytes(depthwise: Struct) -> int:
    """For the copy of one band."""
    return int(4 * depthwise["sheet"] * min(STRIP, padded(depthwise["x"]["channels"])))
