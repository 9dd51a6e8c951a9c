"""Fuses pointwise ops into the output stage before them, as a smooth activation takes several."""

from __future__ import annotations

from collections import Counter

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c import params, shortcuts
from vecq_hw.backends.c.schedule import Copy, Fill, Loop, Step, calls
from vecq_hw.backends.c.structs import Pointer, Symbol, storage, typed_array

#: The nodes that follow the output stage of a step.
Chains = dict[Step, list[ir.Node]]


def fuse(steps: list[Step | Loop]) -> Chains:
    """Remove each step that only maps the results of the step before, and return their nodes."""
    uses = Counter(place.buffer for step in calls(steps) for place in (*step.inputs, step.output))
    chains: Chains = {}
    first: Step | Loop | None = None
    for second in list(steps):
        if isinstance(first, Step) and isinstance(second, Step):
            between = first.output.buffer
            alone = second.inputs == (first.output,) and uses[between] == 2 and between.port is None
            if alone and (node := _next_stage(first, chains.get(first, []), second)):
                chains.setdefault(first, []).append(node)
                first.output = second.output
                steps.remove(second)
                continue
        first = second
    return chains


def describe(chain: list[ir.Node]) -> Pointer:
    """The member `then` of the vq_output that these nodes follow."""
    node, *rest = chain
    struct, op = params.output(node.output, node), node.op
    if rest:
        struct["then"] = describe(rest)
        if struct["tangents"] and len(rest) == 1 and _rescales_in_words(rest[0]):
            struct["shortcut"] = Symbol("NARROW_CURVE")
    elif _looks_up_bytes(node):
        struct["shortcut"] = Symbol("LOOK_UP")
    if isinstance(op, ir.Rescale) and not (np.ptp(op.multiplier) or np.ptp(op.addend)):
        shared = typed_array(op.multiplier[:1], np.int32)
        struct |= {"stride": 0, "values": shared, "addend": struct["addend"][:1]}
    return Pointer("vq_output", struct)


def _next_stage(first: Step, chain: list[ir.Node], second: Step) -> ir.Node | None:
    """A lone stage has a fast kernel if it reads bytes, which a chain keeps only for a table."""
    if isinstance(first.work, Fill) or not isinstance(second.work, Copy):
        return None
    stage, node = chain[-1] if chain else first.work.stage, second.work.stage
    if stage is None or node is None:
        return None
    y = first.work.target if isinstance(first.work, Copy) else first.work.result
    y = stage.output if chain else y
    if node.inputs != (y,):  # a Reshape lies between
        return None
    stays_fast = isinstance(stage.op, ir.Rescale | ir.Piecewise) and _looks_up_bytes(node)
    return node if stays_fast or storage(y).itemsize > 1 else None


def _rescales_in_words(node: ir.Node) -> bool:
    """Whether it is a Rescale to 16 bits, with a multiplier and an unclamped result of 32."""
    if not isinstance(op := node.op, ir.Rescale) or storage(node.output).itemsize != 2:
        return False
    fits = int(np.abs(op.multiplier).max()) < 1 << 31
    return fits and shortcuts.has_narrow_levels(op, node.inputs[0])


def _looks_up_bytes(node: ir.Node) -> bool:
    return isinstance(node.op, ir.Table) and storage(node.output).itemsize == 1
