"""A graph as generated C runs it: one kernel call a layer, on buffers in a planned arena."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.backends.c import (
    arena,
    chains,
    convolution,
    headers,
    narrowing,
    packing,
    params,
    scratch,
    shortcuts,
)
from vecq_hw.backends.c.schedule import Buffer, Copy, Fill, Fused, Step, calls, schedule
from vecq_hw.backends.c.structs import Struct, storage, type_of
from vecq_hw.backends.c.tangents import join_tangents
from vecq_hw.backends.c.tiling import Convolution


@dataclass(frozen=True)
class Layer:
    """The call `function(&symbol, ...)`, where `symbol` is a vq_`kernel`_params."""

    symbol: str
    kernel: str
    function: str
    struct: Struct


class Model:
    def __init__(self, graph: ir.Graph) -> None:
        self.graph, self.steps = graph, schedule(join_tangents(narrowing.narrow_sums(graph)))
        self.chains = chains.fuse(self.steps)
        unpacked = arena.bytes_alive(self.steps)
        self.packed = packing.pack(self.steps, {step: c[-1] for step, c in self.chains.items()})
        self._convolutions = dict(self._find_convolutions())
        self.choice = scratch.choose(self._convolutions, unpacked, arena.bytes_alive(self.steps))
        self.layers = {step: self._layer(step, i) for i, step in enumerate(calls(self.steps))}
        self.arena = arena.plan(self.steps)

    @property
    def has_halves(self) -> bool:
        """Whether any layer's codes stand in columns of 16 bits."""
        tiled = (step for step, tiling in self.choice.tilings.items() if tiling.lanes)
        return any(self._convolutions[step].column_width == 16 for step in tiled)

    def _find_convolutions(self) -> Iterator[tuple[Step, Convolution]]:
        for step in calls(self.steps):
            if isinstance(work := step.work, Fused) and isinstance(op := work.head.op, ir.Conv):
                stored = self.packed.get(step.inputs[0].buffer, type_of(work.head.inputs[0]))
                yield step, Convolution(work, op, packing.bits_of(stored))

    def _layer(self, step: Step, number: int) -> Layer:
        work = step.work
        kernel, struct = params.describe(work)
        if chain := self.chains.get(step):
            struct["output"]["then"] = chains.describe(chain)
        self._set_packed_types(step, struct)
        function = f"vq_{kernel}"
        if isinstance(work, Fill):
            return Layer(f"{kernel}{number}", kernel, function, struct)
        inputs: tuple[ir.Tensor, ...]
        if isinstance(work, Copy):
            inputs, sums, y = (work.source,), work.source, work.target
        else:
            inputs, sums, y = work.head.inputs, work.head.output, work.result

        fast = False
        if tiling := self.choice.tilings.get(step):
            struct |= convolution.describe(self._convolutions[step], tiling)
            step.scratch = Buffer(tiling.scratch_bytes) if tiling.scratch_bytes else None
            fast = tiling.form != "WIDE"
        elif f"vq_fast_{kernel}" in headers.functions() and storage(sums).itemsize <= 4:
            fast = all(storage(x).itemsize == 1 for x in inputs)
            function = f"vq_fast_{kernel}" if fast else function
        if fast:
            struct["output"] |= shortcuts.members(y, work.stage, struct["output"])
        return Layer(f"{kernel}{number}", kernel, function, struct)

    def _set_packed_types(self, step: Step, struct: Struct) -> None:
        names = ("a_type", "b_type") if "a_type" in struct else ("x_type",)
        for name, place in zip(names, step.inputs, strict=False):
            struct[name] = self.packed.get(place.buffer, struct[name])
        if step.output.buffer in self.packed:
            last = struct.get("output")
            while last and last["then"]:
                last = last["then"]
            (last or struct)["type" if last else "y_type"] = self.packed[step.output.buffer]
