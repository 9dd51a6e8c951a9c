"""Which of the host engine's own kernels runs an op, if any does.

They work in 32 bits and end in a chain (vq_chain.h). An op that has none here, or whose values are
too wide, runs on the plain kernel of a generated project.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import params
from vecq_hw.backends.c.host import depthwise, gemm, maps, winograd
from vecq_hw.backends.c.host.chain import STRIP
from vecq_hw.backends.c.library import Kernels
from vecq_hw.backends.c.schedule import Fused
from vecq_hw.backends.c.structs import Struct, storage


@dataclass(frozen=True)
class KernelCall:
    """A C function, its parameters, and the memory that it needs."""

    function: str
    struct: Struct
    #: For each thread, and for each sample of a batch.
    scratch_bytes: int = 0
    plane_bytes: int = 0


@dataclass(frozen=True)
class Surroundings:
    """What a kernel's form depends on, beside its own work."""

    kernels: Kernels
    #: Whether its chain has any link.
    has_links: bool
    #: Whether its input lies in the arena, where it may read past the end.
    has_slack: bool


@singledispatch
def has_fast_path(op: ir.Op, node: ir.Node) -> bool:
    """Whether `fast_call` takes a node whose tensors all fit 32 bits."""
    return False


@singledispatch
def fast_call(op: ir.Op, work: Fused, around: Surroundings) -> KernelCall:
    """The call for the work whose head is `op`. Its parameters lack the chain."""
    raise NotImplementedError(type(op).__name__)


@has_fast_path.register
def _conv_is_fast(op: ir.Conv, node: ir.Node) -> bool:
    return gemm.is_narrow(node, op)


@fast_call.register
def _conv(op: ir.Conv, work: Fused, around: Surroundings) -> KernelCall:
    if gemm.runs_depthwise(work.head, op):
        struct = depthwise.describe(work.head, op, in_runs=around.kernels.avx512)
        return KernelCall("run_depthwise", struct, depthwise.scratch_bytes(struct))
    if patches := winograd.describe(work, op, around.kernels):
        sizes = winograd.scratch_bytes(patches), gemm.plane_bytes(patches)
        return KernelCall("run_winograd", patches, *sizes)
    return gemm_call(op, work, around, narrow=True)


def gemm_call(op: ir.Conv, work: Fused, around: Surroundings, *, narrow: bool) -> KernelCall:
    """It also serves a Conv that is not `narrow`, as the host has no plain kernel for that."""
    tiles = around.kernels.tiles
    struct = gemm.describe(work, op, narrow=narrow, has_slack=around.has_slack, tiles=tiles)
    return KernelCall("run_gemm", struct, gemm.scratch_bytes(struct), gemm.plane_bytes(struct))


@has_fast_path.register
def _map_is_fast(op: ir.Pool | ir.Resample | ir.Shuffle, node: ir.Node) -> bool:
    return not isinstance(op, ir.Shuffle) or maps.repeats(op)


@fast_call.register
def _map(op: ir.Pool | ir.Resample | ir.Shuffle, work: Fused, around: Surroundings) -> KernelCall:
    return KernelCall("run_map", maps.describe(work.head, op, alone=not around.has_links))


@has_fast_path.register
def _matmul_is_fast(op: ir.MatMul, node: ir.Node) -> bool:
    return all(storage(x).itemsize == 1 for x in node.inputs)


@fast_call.register
def _matmul(op: ir.MatMul, work: Fused, around: Surroundings) -> KernelCall:
    (a, b), layout = work.head.inputs, params.matrices(work.head, op)
    names = ("groups", "terms", "results", "group_stride", "term_stride", "result_stride")
    struct = {
        "pixels": a.pixels,
        **{name: layout[name] for name in names},
        "b_size": b.size,
        "a_zero": -128 if a.signed else 0,
        "b_zero": 128 if b.hi > 127 else 0,
        "offsets": np.arange(0, layout["terms"], 4, dtype=np.int32),
    }
    return KernelCall("run_pairs", struct, (layout["terms"] + 3) * (STRIP + gemm.TILE_ROWS))
