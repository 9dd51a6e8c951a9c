"""A graph as generated C runs it: one kernel call a layer, on buffers in a planned arena."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.backends.c import arena, chains, convolution, narrowing, packing, params, shortcuts
from vecq_hw.backends.c.schedule import Buffer, Copy, Fill, Step, calls, schedule
from vecq_hw.backends.c.structs import Struct, storage
from vecq_hw.backends.c.tangents import join_tangents

#: The kernels that kernels/vq_layers_fast.h has.
_FAST = ("copy", "add", "mul", "pool")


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
        self.packed = packing.pack(self.steps, {step: c[-1] for step, c in self.chains.items()})
        self.layers = {step: self._layer(step, i) for i, step in enumerate(calls(self.steps))}
        self.arena = arena.plan(self.steps)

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
        if not isinstance(work, Copy) and isinstance(op := work.head.op, ir.Conv):
            members, scratch = convolution.describe(work, op, packing.bits_of(struct["x_type"]))
            struct |= members
            step.scratch = Buffer(scratch) if scratch else None
            fast = members["form"].name != "WIDE"
        elif kernel in _FAST and storage(sums).itemsize <= 4:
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
