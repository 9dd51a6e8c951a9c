"""A graph as the `program` struct of engine.c."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import arena, params
from vecq_hw.backends.c.host import chain, floats, gemm, kernel_table, maps
from vecq_hw.backends.c.host.fast_paths import KernelCall, Surroundings, fast_call, gemm_call
from vecq_hw.backends.c.host.fusion import Chained, fuse
from vecq_hw.backends.c.library import Kernels
from vecq_hw.backends.c.schedule import Buffer, Copy, Fused, Loop, Place, Step, calls, schedule
from vecq_hw.backends.c.structs import Long, Struct, StructMemory, storage
from vecq_hw.ir import Array

_ARENA = -1
_CACHE_LINE = 64
#: A thread takes as many samples at a time as stay in this much cache. Dense layers that are larger
#: still justify more, up to the limit.
_CACHE_BYTES, _BATCH_BYTES = 384 << 10, 16 << 20
#: The samples that keep a matrix product busy, if its weights stay in the cache.
_FEW_ROWS = 12
#: In multiply-adds: one value through a link, and through a kernel of the generated project.
_LINK_WORK, _PLAIN_WORK = 20, 100


class HostProgram:
    """Keeps alive everything that the struct at `address` points to."""

    def __init__(self, graph: ir.Graph, kernels: Kernels) -> None:
        self._memory, self._kernels = StructMemory(), kernels
        steps = fuse(schedule(graph))
        arena_bytes = _plan(steps)
        described = {step: self._describe(step) for step in calls(steps)}
        plane_bytes = max(call.plane_bytes for call in described.values())
        scratch_bytes = max(call.scratch_bytes for call in described.values())
        weights = (call.struct.get("weights", {}) for call in described.values())
        self._weights = _pool([layer for layer in weights if "stored" in layer])
        table = self._table(steps, described)
        #: Of one sample, in multiply-adds.
        self.work = _work(steps)
        encoders = map(floats.encoder, graph.input_edges, graph.inputs)
        decoders = list(filter(None, map(floats.decoder, graph.output_edges, graph.outputs)))
        #: Whether the engine can scale the outputs itself.
        self.decodes = len(decoders) == len(graph.outputs)
        ports = [Buffer.holding(tensor).size for tensor in (*graph.inputs, *graph.outputs)]
        room = min(max(_CACHE_BYTES, 2 * _dense_bytes(graph)), _BATCH_BYTES)
        batch = room // max(1, arena_bytes + plane_bytes + sum(ports))
        program = {
            "steps": self._memory.pointer(*table),
            "encoders": self._memory.pointer(*encoders),
            "decoders": self._memory.pointer(*decoders),
            "port_bytes": np.array(ports, np.int64),
            "length": len(table),
            "inputs": len(graph.inputs),
            "ports": len(ports),
            "batch": min(max(batch, 1), gemm.TILE_ROWS),
            "least_batch": _FEW_ROWS if _dense_bytes(graph) <= _CACHE_BYTES else gemm.TILE_ROWS,
            "arena_bytes": Long(arena_bytes),
            "plane_bytes": Long(plane_bytes),
            "scratch_bytes": Long(scratch_bytes),
            "work": Long(self.work),
        }
        self.address = self._memory.pointer(program).value

    def _table(
        self, steps: Sequence[Step | Loop], described: dict[Step, KernelCall]
    ) -> list[Struct]:
        table = []
        for step in steps:
            if isinstance(step, Loop):
                body = self._table(step.steps, described)
                table += [_entry(repeats=step.repeats, length=len(body)), *body]
                continue
            call = described[step]
            operands = self._memory.pointer(*map(_operand, (step.output, *step.inputs)))
            details = len(step.inputs), _work([step]), self._memory.pointer(call.struct), operands
            table.append(_entry(kernel_table.names().index(call.function), *details))
        return table

    def _describe(self, step: Step) -> KernelCall:
        work = step.work
        if isinstance(step, Chained) and step.is_elementwise:
            return KernelCall("run_map", self._elementwise(step))
        has_links = isinstance(step, Chained) and bool(step.links)
        has_slack = all(place.buffer.port is None for place in step.inputs[:1])
        around = Surroundings(self._kernels, has_links, has_slack)
        if isinstance(work, Fused) and isinstance(step, Chained):
            ending = self._chain(step, step.width, step.width)
            call = fast_call(work.head.op, work, around)
        elif isinstance(work, Fused) and isinstance(work.head.op, ir.Conv):
            y = work.result
            ending = {"chain": chain.describe([], 0, y, y.channels, 1, self._memory)}
            call = gemm_call(work.head.op, work, around, narrow=False)
        else:
            kernel, struct = params.describe(work)
            return KernelCall(f"vq_{kernel}", struct)
        return replace(call, struct=ending | call.struct)

    def _elementwise(self, step: Chained) -> Struct:
        """Rows need not be adjacent: a Concat writes, and a Scan reads, parts of wider ones."""
        if isinstance(step.work, Copy):
            x = step.work.source
        else:
            first = step.links[0]
            x = first.node.inputs[first.swapped]
        rows, width = x.size // step.width, step.width
        x_stride, y_stride = (
            place.buffer.size // storage(tensor).itemsize // rows
            for place, tensor in ((step.inputs[0], x), (step.output, step.result))
        )
        n = maps.joined_rows(rows, width) if x_stride == y_stride == width else 1
        return self._chain(step, n * width, n * y_stride) | maps.each(x, rows // n, n * x_stride)

    def _chain(self, step: Chained, width: int, y_stride: int) -> Struct:
        sizes = width, step.result, y_stride, len(step.inputs)
        return {"chain": chain.describe(step.links, *sizes, self._memory)}


def _pool(weights: Sequence[Struct]) -> Array:
    """Move the layers' weights into one block, so that each layer fetches ahead for the next."""
    sizes = [-(-layer["stored"].nbytes // _CACHE_LINE) * _CACHE_LINE for layer in weights]
    block = np.empty(sum(sizes) + _CACHE_LINE, np.uint8)
    at = -block.ctypes.data % _CACHE_LINE
    for layer, size in zip(weights, sizes, strict=True):
        stored = layer["stored"].ravel().view(np.uint8)
        block[at : at + len(stored)] = stored
        layer["stored"] = ctypes.c_void_p(block.ctypes.data + at)
        at += size
    return block


def _plan(steps: Sequence[Step | Loop]) -> int:
    """Place the buffers on whole cache lines, and return the arena's size."""
    places = (place for step in calls(steps) for place in (*step.inputs, step.output))
    sizes = {place.buffer: place.buffer.size for place in places}
    for buffer in sizes:
        buffer.size += -buffer.size % _CACHE_LINE
    arena_bytes = arena.plan(steps).size
    for buffer, size in sizes.items():
        buffer.size = size
    return arena_bytes


def _dense_bytes(graph: ir.Graph) -> int:
    """The weights that a sample uses only once at a time."""
    ops = (node.op for node in graph.walk() if node.output.pixels == 1)
    return sum(op.weights.values.size for op in ops if isinstance(op, ir.Conv))


def _work(steps: Sequence[Step | Loop]) -> int:
    """About how long the steps take for one sample, in multiply-adds."""
    total = 0
    for step in steps:
        if isinstance(step, Loop):
            total += step.repeats * _work(step.steps)
            continue
        values = step.output.advance or step.output.buffer.size
        each = _LINK_WORK * (1 + len(step.links)) if isinstance(step, Chained) else _PLAIN_WORK
        total += values * each
        if isinstance(step.work, Fused):
            head = step.work.head
            # A single row waits for its weights, and a depthwise layer fills few of its products.
            sparse = head.output.pixels == 1 or getattr(head.op, "groups", 1) > 4
            total += head.macs * (2 if sparse else 1) + head.inputs[0].size * 4
    return total


def _entry(
    kernel: int = 0,
    inputs: int = 0,
    work: int = 0,
    struct: ctypes.c_void_p | None = None,
    operands: ctypes.c_void_p | None = None,
    *,
    repeats: int = 0,
    length: int = 0,
) -> Struct:
    head = {"kernel": kernel, "repeats": repeats, "length": length}
    return head | {"inputs": inputs, "work": Long(work), "params": struct, "operands": operands}


def _operand(place: Place) -> Struct:
    buffer = place.buffer
    port = _ARENA if buffer.port is None else buffer.port
    values = map(Long, (port, buffer.offset, buffer.size, place.start, place.advance))
    return dict(zip(("port", "offset", "size", "start", "advance"), values, strict=True))
