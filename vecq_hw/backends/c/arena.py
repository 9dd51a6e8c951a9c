"""Places buffers in one arena, so that those alive together never overlap."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from vecq_hw.backends.c.schedule import Buffer, Loop, Step, calls

_ALIGNMENT = 8
_ATTEMPTS = 40

Lifetimes = dict[Buffer, tuple[int, int]]


@dataclass(frozen=True)
class Arena:
    size: int
    #: The bytes alive at each kernel call, scratch included.
    alive: tuple[int, ...]

    @property
    def live(self) -> int:
        """The most bytes alive at once: no plan can be smaller."""
        return max(self.alive, default=0)


def plan(steps: Sequence[Step | Loop]) -> Arena:
    """Set every buffer's offset."""
    spans: Lifetimes = {}
    _trace(steps, 0, spans)
    alive = tuple(bytes_alive(steps).values())
    live = max(alive, default=0)

    # First fit, largest first; then the buffer that sticks out most goes first, and so on.
    order = sorted(spans, key=lambda buffer: -buffer.size)
    size, best = 0, order
    for _ in range(_ATTEMPTS if order else 0):
        _first_fit(order, spans)
        top = max(order, key=_end)
        if not size or _end(top) < size:
            size, best = _end(top), order
        if size == live:
            break
        order = [top, *(buffer for buffer in order if buffer is not top)]
    _first_fit(best, spans)
    return Arena(size, alive)


def bytes_alive(steps: Sequence[Step | Loop]) -> dict[Step, int]:
    """What the buffers in the arena take at each kernel call, with their present sizes."""
    spans: Lifetimes = {}
    changes = [0] * (_trace(steps, 0, spans) + 1)
    for buffer, (first, last) in spans.items():
        changes[first] += _rounded(buffer)
        changes[last + 1] -= _rounded(buffer)
    return dict(zip(calls(steps), itertools.accumulate(changes), strict=False))


def _trace(steps: Sequence[Step | Loop], time: int, spans: Lifetimes) -> int:
    """Note each buffer's first and last step, and return the time after the last one."""
    for step in steps:
        if isinstance(step, Step):
            for buffer in (*(place.buffer for place in (*step.inputs, step.output)), step.scratch):
                if buffer and buffer.port is None:
                    spans[buffer] = (spans.get(buffer, (time,))[0], time)
            time += 1
            continue
        # What a loop reads from before it, or writes piece by piece, lives through every turn.
        start, time = time, _trace(step.steps, time, spans)
        pieces = [s.output.buffer for s in step.steps if isinstance(s, Step) and s.output.advance]
        for buffer, (first, last) in spans.items():
            if first < start <= last or buffer in pieces:
                spans[buffer] = (min(first, start), time - 1)
    return time


def _first_fit(order: Sequence[Buffer], spans: Lifetimes) -> None:
    for count, buffer in enumerate(order):
        first, last = spans[buffer]
        rivals = (b for b in order[:count] if spans[b][0] <= last and first <= spans[b][1])
        buffer.offset = 0
        for rival in sorted(rivals, key=lambda b: b.offset):
            if _end(buffer) <= rival.offset:
                break
            buffer.offset = max(buffer.offset, _end(rival))


def _rounded(buffer: Buffer) -> int:
    return -(-buffer.size // _ALIGNMENT) * _ALIGNMENT


def _end(buffer: Buffer) -> int:
    return buffer.offset + _rounded(buffer)
