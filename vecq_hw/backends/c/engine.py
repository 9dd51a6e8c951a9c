"""The host engine: a model as a table of steps for host/engine.c."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Sequence

import numpy as np

from vecq_hw import ir
from vecq_hw._cores import usable_cores
from vecq_hw.backends.c import arena, edges, gemm, library, params
from vecq_hw.backends.c.schedule import Buffer, Fused, Loop, Place, Step, schedule
from vecq_hw.backends.c.structs import Long, Struct, StructMemory, Symbol, storage
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.sim.edges import decode

_ARENA, _NO_MEMORY = -1, 2
#: A thread takes up to a tile of samples at a time, within this much memory.
_BATCH_BYTES = 16 << 20
#: One value through a kernel costs about this many multiply-adds.
_VALUE_WORK = 100


def load(graph: ir.Graph, *, threads: int | None = None, kernels: str | None = None) -> Engine:
    """The graph as a function from input codes to output codes, each (samples, H, W, C).

    `threads` defaults to all cores. `kernels` ("plain", "avx2", "vnni" or "amx") defaults to
    VECQ_HW_KERNELS, and then to the fastest that the processor has.
    """
    threads = usable_cores() if threads is None else threads
    if threads < 1:
        raise VecQError(f"Cannot run on {threads} threads. Ask for one or more.")
    kernels = kernels or os.environ.get("VECQ_HW_KERNELS") or library.available()[-1]
    return Engine(graph, threads, kernels)


class Engine:
    """Any number of threads may call one engine at once."""

    def __init__(self, graph: ir.Graph, threads: int, kernels: str) -> None:
        self.threads, self.kernels = threads, kernels
        self._run = library.engine(kernels).vq_run
        self._run.argtypes = [*[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2, ctypes.c_int]
        self._run.restype = ctypes.c_int
        # No reference to the graph itself, so that a weak cache of engines can let go of it.
        self._inputs, self._output_edges = graph.inputs, graph.output_edges
        self._outputs = [(y.shape, storage(y)) for y in graph.outputs]
        self._ports = ctypes.c_void_p * (len(graph.inputs) + len(graph.outputs))
        self._program = _Program(graph, library.KERNELS[kernels])

    def __call__(self, codes: Sequence[Array]) -> list[Array]:
        inputs = []
        for x, array in zip(self._inputs, codes, strict=True):
            if array.shape != (len(codes[0]), *x.shape):
                raise VecQError(
                    f"Expected codes of shape (samples, *{x.shape}), not {array.shape}."
                )
            if array.size and not x.lo <= array.min() <= array.max() <= x.hi:
                raise VecQError(f"Input codes must lie from {x.lo} to {x.hi}.")
            inputs.append(np.ascontiguousarray(array, storage(x)))
        return self._launch(inputs, floats=False)[1]

    def from_floats(self, inputs: Sequence[Array]) -> list[Array] | None:
        """The model's outputs for one float32 array (samples first) for each input edge.

        Returns None for whatever needs a closer look: another type or size, no samples, NaN,
        infinity, a token out of range, or over a quarter of an input's non-zero values clipped.
        """
        for x, array in zip(self._inputs, inputs, strict=True):
            fits = array.ndim and array.size == len(inputs[0]) * x.size == len(array) * x.size
            if array.dtype != np.float32 or not fits or not array.size or not array.flags.aligned:
                return None
        unusual, codes = self._launch([np.ascontiguousarray(x) for x in inputs], floats=True)
        if unusual:
            return None
        return list(map(decode, self._output_edges, codes))

    def _launch(self, inputs: list[Array], *, floats: bool) -> tuple[int, list[Array]]:
        count = len(inputs[0])
        outputs = [np.empty((count, *shape), dtype) for shape, dtype in self._outputs]
        ports = self._ports(*[array.ctypes.data for array in inputs + outputs])
        status = (
            self._run(self._program.address, ports, count, self.threads, floats) if count else 0
        )
        if status == _NO_MEMORY:
            raise VecQError("The C engine ran out of memory. Run it on fewer threads.")
        return status, outputs


class _Program:
    """The `program` struct of host/engine.c, and everything that it points to."""

    def __init__(self, graph: ir.Graph, kernels: gemm.Kernels) -> None:
        self._memory, self._kernels = StructMemory(), kernels
        self._plane_bytes = self._panel_bytes = 0
        steps = schedule(graph)
        arena_bytes = arena.plan(steps).size
        table = self._table(steps)
        encoders = map(edges.encoder, graph.input_edges, graph.inputs)
        ports = [Buffer.holding(tensor).size for tensor in (*graph.inputs, *graph.outputs)]
        batch = _BATCH_BYTES // max(1, arena_bytes + self._plane_bytes)
        self.address = self._memory.pointer(
            {
                "steps": self._memory.pointer(*table),
                "edges": self._memory.pointer(*encoders),
                "port_bytes": np.array(ports, np.int64),
                "length": len(table),
                "inputs": len(graph.inputs),
                "ports": len(ports),
                "batch": min(max(batch, 1), gemm.TILE),
                "arena_bytes": Long(arena_bytes),
                "plane_bytes": Long(self._plane_bytes),
                "panel_bytes": Long(self._panel_bytes),
                "work": Long(graph.macs + _VALUE_WORK * _values(steps)),
            }
        )

    def _table(self, steps: Sequence[Step | Loop]) -> list[Struct]:
        table = []
        for step in steps:
            if isinstance(step, Loop):
                body = self._table(step.steps)
                table += [_entry("loop", None, (), None, step.repeats, len(body)), *body]
            else:
                kernel, struct = self._describe(step)
                table.append(_entry(kernel, self._memory.pointer(struct), step.inputs, step.output))
        return table

    def _describe(self, step: Step) -> tuple[str, Struct]:
        if not (isinstance(step.work, Fused) and isinstance(op := step.work.head.op, ir.Conv)):
            return params.describe(step.work)
        struct = gemm.describe(step.work, op, self._kernels)
        self._plane_bytes = max(self._plane_bytes, gemm.plane_bytes(struct))
        self._panel_bytes = max(self._panel_bytes, gemm.panel_bytes(struct))
        return "gemm", struct


def _values(steps: Sequence[Step | Loop]) -> int:
    """About how many values the steps write."""
    return sum(
        s.repeats * _values(s.steps)
        if isinstance(s, Loop)
        else s.output.advance or s.output.buffer.size
        for s in steps
    )


def _entry(
    kernel: str,
    struct: ctypes.c_void_p | None,
    inputs: Sequence[Place],
    output: Place | None,
    repeats: int = 0,
    length: int = 0,
) -> Struct:
    a, b = [*inputs, None, None][:2]
    head = {"kernel": Symbol(f"run_{kernel}"), "repeats": repeats, "length": length}
    return head | {"params": struct, "a": _operand(a), "b": _operand(b), "y": _operand(output)}


def _operand(place: Place | None) -> Struct:
    place = place or Place(Buffer(0))
    buffer = place.buffer
    port = _ARENA if buffer.port is None else buffer.port
    values = map(Long, (port, buffer.offset, buffer.size, place.start, place.advance))
    return dict(zip(("port", "offset", "size", "start", "advance"), values, strict=True))
