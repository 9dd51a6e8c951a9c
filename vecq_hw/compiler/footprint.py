"""Tells the user when a model's constants, and not its weights, decide its size."""

from __future__ import annotations

import warnings

from vecq_hw import ir
from vecq_hw.errors import FootprintWarning

#: Constants are worth a warning if they take over so many bytes, and so many times the weights.
_LEAST_BYTES, _LEAST_RATIO = 32 * 1024, 4


def warn_of_large_constants(graph: ir.Graph) -> None:
    sizes = [
        (node.op.constant_bytes, node.name)
        for node in graph.walk()
        if isinstance(node.op, ir.Threshold | ir.Table)
    ]
    total, weights = sum(size for size, _ in sizes), -(-graph.weight_bits // 8)
    if total > max(_LEAST_BYTES, _LEAST_RATIO * weights):
        most, name = max(sizes)
        warnings.warn(
            f"Thresholds and tables take {total:,} bytes, and the weights {weights:,}. Node "
            f"{name!r} takes the most, {most:,}, since no multiply-shift gives its steps. Use "
            "fewer bits there, or a straight activation such as ReLU, or put a quantizer of few "
            "bits and one scale before the activation, so that all channels share one table.",
            FootprintWarning,
            stacklevel=3,
        )
