"""Joins a schedule's elementwise steps to the kernels before them, as chains (vq_chain.h)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.host import chain, maps
from vecq_hw.backends.c.host.chain import Link, fits
from vecq_hw.backends.c.host.fast_paths import has_fast_path
from vecq_hw.backends.c.schedule import Buffer, Copy, Fused, Loop, Place, Step, calls
from vecq_hw.backends.c.structs import defined

_MOST_INPUTS = defined("MOST_INPUTS")
#: The ops that need no kernel of their own, as they are the first link of a chain.
_LINKS = (ir.Add, ir.Mul)


@dataclass(eq=False, kw_only=True)
class Chained(Step):
    """A step whose kernel gives rows of `width` values, which then go through `links`."""

    width: int
    result: ir.Tensor
    links: list[Link] = field(default_factory=list)

    @property
    def is_elementwise(self) -> bool:
        return not isinstance(self.work, Fused) or isinstance(self.work.head.op, _LINKS)


def fuse(steps: Sequence[Step | Loop]) -> list[Step | Loop]:
    """The same work, with a Chained in place of whatever stays within 32 bits."""
    uses = Counter(place.buffer for step in calls(steps) for place in (*step.inputs, step.output))
    return _fuse(steps, {buffer for buffer, n in uses.items() if n == 2 and buffer.port is None})


def _fuse(steps: Sequence[Step | Loop], private: set[Buffer]) -> list[Step | Loop]:
    """A `private` buffer has one writer and one reader."""
    fused: list[Step | Loop] = []
    writers: dict[Buffer, Chained] = {}
    for step in steps:
        if isinstance(step, Loop):
            fused.append(replace(step, steps=_fuse(step.steps, private)))
        elif (chained := _chained(step)) is None:
            fused.append(step)
        else:
            if chained.is_elementwise and chained.links:
                chained, absorbed = _absorb(chained, writers)
                fused = [earlier for earlier in fused if earlier not in absorbed]
            if chained.output == Place(buffer := chained.output.buffer) and buffer in private:
                writers[buffer] = chained
            fused.append(chained)
    return fused


def _chained(step: Step) -> Chained | None:
    work = _by_table(step.work) if isinstance(step.work, Fused) else step.work
    if isinstance(work, Copy) and fits(work.source, work.target):
        width, result, links = work.source.channels, work.target, []
    elif isinstance(work, Fused) and _has_kernel(work):
        head, result = work.head, work.result
        width = maps.row_width(head)
        links = [Link(head, other=head.inputs[1])] if isinstance(head.op, _LINKS) else []
    else:
        return None
    links += [Link(work.stage)] if work.stage else []
    places = step.inputs, step.output
    return Chained(step.name, work, *places, width=width, result=result, links=links)


def _by_table(work: Fused) -> Fused:
    """An Add of two bytes and its stage as one table, where they are beyond a 32-bit rescale.

    Int8 files have these, as their operands keep scales of their own.
    """
    head, op, stage = work.head, work.head.op, work.stage
    if not isinstance(op, ir.Add) or stage is None or not fits(*head.inputs):
        return work
    (a, b), ones = head.inputs, np.ones_like(op.left)
    quick = fits(head.output) and chain.is_quick(stage)
    shared = (op.left == op.left[0]).all() and (op.right == op.right[0]).all()
    if quick or not shared or max(a.hi - a.lo, b.hi - b.lo) > 255:
        return work
    a_codes, b_codes = (np.arange(x.lo, x.hi + 1) for x in (a, b))
    values = chain.tabulated(stage, np.add.outer(op.left[0] * a_codes, op.right[0] * b_codes))
    if values is None:
        return work
    pairing = ir.Add(len(b_codes) * ones.astype(np.int64), ones)
    pair = ir.Tensor(head.output.name, *pairing.infer(a, b))
    lookup = ir.Node(stage.name, ir.Table(values[None]), (pair,), stage.output)
    return replace(work, head=ir.Node(head.name, pairing, (a, b), pair), stage=lookup)


def _has_kernel(work: Fused) -> bool:
    head = work.head
    if not fits(*head.inputs, head.output, work.result):
        return False
    return isinstance(head.op, _LINKS) or has_fast_path(head.op, head)


def _absorb(step: Chained, writers: dict[Buffer, Chained]) -> tuple[Chained, list[Chained]]:
    """The step after the writer of an operand, and with the small rescale of the other operand.

    Also returns the steps that this makes needless.
    """
    places, (first, *rest) = list(step.inputs), step.links
    sources = [writers.get(place.buffer) for place in places]
    absorbed = []
    if first.other:
        scales = [_lone_rescale(source, step.width) for source in sources]
        if sources[0] is None or scales[0]:  # the chain had better run through the second operand
            places, sources, scales = places[::-1], sources[::-1], scales[::-1]
            first = replace(first, other=first.node.inputs[0], swapped=True)
        if (scale := scales[1]) and (lone := sources[1]):
            first = replace(first, other=scale.inputs[0], scale=scale)
            places[1] = lone.inputs[0]
            absorbed.append(lone)
    step = replace(step, inputs=tuple(places), links=[first, *rest])
    source = sources[0]
    if source and source.width % step.width == 0:
        inputs = (*source.inputs, *places[1:])
        if len(inputs) <= _MOST_INPUTS:
            links = source.links + step.links
            step = replace(
                source, inputs=inputs, output=step.output, result=step.result, links=links
            )
            absorbed.append(source)
    return step, absorbed


def _lone_rescale(step: Chained | None, width: int) -> ir.Node | None:
    if step and isinstance(step.work, Copy) and len(step.links) == 1 and width % step.width == 0:
        node = step.links[0].node
        if isinstance(node.op, ir.Rescale) and chain.is_small(node.op, node.inputs[0]):
            return node
    return None
