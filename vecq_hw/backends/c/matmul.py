"""The parameters that kernels/vq_matmul.h has beside those of every layer."""

from __future__ import annotations

from vecq_hw import ir
from vecq_hw.backends.c.structs import Struct, storage


def describe(node: ir.Node, op: ir.MatMul) -> Struct:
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
