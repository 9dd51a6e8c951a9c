"""Keeps tensors of at most 4 bits packed in the arena."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from vecq_hw import ir
from vecq_hw.backends.c.schedule import Buffer, Copy, Fill, Loop, Step, calls
from vecq_hw.backends.c.structs import Symbol

#: The ops whose kernels read and write through a tensor's type.
_READS_PACKED = (ir.Conv, ir.Pool, ir.Resample, ir.Add, ir.Mul, ir.Shuffle, ir.Embedding)

Packed = dict[Buffer, Symbol]


def pack(steps: Sequence[Step | Loop], tables: Mapping[Step, ir.Node]) -> Packed:
    """Shrink each buffer that can be packed, and return those with their types.

    `tables` are the last nodes of chained stages. The caller's inputs and outputs stay whole bytes,
    as does whatever a loop touches.
    """
    looped = calls([step for step in steps if isinstance(step, Loop)])
    whole = {place.buffer for step in looped for place in (*step.inputs, step.output)}
    tensors: dict[Buffer, ir.Tensor] = {}
    plain = [step for step in steps if isinstance(step, Step)]
    for step in plain:
        work = step.work
        if isinstance(work, Fill):
            whole.add(step.output.buffer)
            continue
        if not (isinstance(work, Copy) or isinstance(work.head.op, _READS_PACKED)):
            whole.update(place.buffer for place in step.inputs)
        y = work.target if isinstance(work, Copy) else work.result
        y = tensors[step.output.buffer] = tables[step].output if step in tables else y
        if step.output.start * _bits(y) % 8:  # the second part of a Concat
            whole.add(step.output.buffer)

    packed = {
        buffer: Symbol(f"{'I' if y.signed else 'U'}{_bits(y)}")
        for buffer, y in tensors.items()
        if y.bits <= 4 and buffer.port is None and buffer not in whole
    }
    for buffer, kind in packed.items():
        buffer.size = -(-buffer.size * bits_of(kind) // 8)
    for step in plain:
        if step.output.buffer in packed:
            start = step.output.start * bits_of(packed[step.output.buffer]) // 8
            step.output = replace(step.output, start=start)
    return packed


def bits_of(kind: Symbol) -> int:
    """The bits that a value of this type takes in memory."""
    return int(kind.name[1:])


def _bits(y: ir.Tensor) -> int:
    """A signed type has at least two bits, so that its sign bit is worth an even number."""
    return next((bits for bits in (1, 2, 4) if bits >= max(y.bits, 1 + y.signed)), 8)
