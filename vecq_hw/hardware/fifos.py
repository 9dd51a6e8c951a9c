"""The cycle model: FIFO depths and latency.

It builds a timetable that repeats every `period` cycles, in which no stage waits for a beat or
for room, and makes each FIFO as deep as that timetable fills it. Stages that run as soon as they
can are never later than a valid timetable, so with these bounds they keep its rate and cannot
deadlock. A beat holds its place from the step that computes it, and can be read only after the
stage's whole pipeline, so the depths also hold for any shorter pipeline.

Long streams are timed in chunks of beats, which errs on the safe side: a chunk is read only when
all of it has been written, and holds its room until all of it has been read.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.hardware.streams import MIN_DEPTH, Stream
from vecq_hw.ir import Array

_NEVER = 1 << 60
#: Cycles from a write to the earliest read, and from a read to the write that takes its place.
_FIFO_CYCLES = 2
#: The fewest chunks that a long stream is cut into.
MIN_CHUNKS = 1 << 14
#: Two chunks and a pipeline still fit a LUT memory of 64 words.
_MAX_CHUNK = 24


class _Ends(NamedTuple):
    """A figure for the first beat of each chunk, and one for its last."""

    first: Array
    last: Array

    def of(self, values: Array) -> _Ends:
        return _Ends(values[self.first], values[self.last])


@dataclass(frozen=True)
class _Events:
    """The steps `at` which a stage begins or ends a chunk, and which of them each stream has."""

    at: Array
    ends: dict[Stream, _Ends]
    delay: int


class CycleModel:
    def __init__(self, design: Design) -> None:
        self.period = design.cycles
        self.events = {stage: _events(stage) for stage in design.stages}
        self.delay = {y: e.delay for stage, e in self.events.items() for y in stage.outputs}
        self.written: dict[Stream, _Ends] = {}
        self.read: dict[Stream, _Ends] = {}

    def latency(self) -> int:
        """The cycles that a lone frame takes if no FIFO fills."""
        end = 0
        for stage, events in self.events.items():
            times = events.at + np.maximum(self._earliest(stage), 0)
            self._enter(stage, times)
            end = max(end, int(times[-1]) + events.delay)
        return end

    def size_fifos(self) -> None:
        """Set the depth of every stream, for the rate of the slowest stage.

        Of two timetables it takes the one with fewer FIFO bits. One starts from stages that all run
        evenly, and the other from stages that wait for their inputs alone.
        """
        found = []
        for eager in (False, True):
            for stage in self.events:
                self._start(stage, eager and bool(stage.inputs))
            for stage in [*reversed(self.events), *self.events]:
                self._improve(stage)
            found.append({y: y.depth for y in self.delay})
        for y, depth in min(found, key=lambda d: sum(n * y.width for y, n in d.items())).items():
            y.depth = depth

    def _start(self, stage: Stage, eager: bool) -> None:
        """Enter a stage as early as its inputs allow. Unless `eager`, its steps spread evenly."""
        at, earliest = self.events[stage].at, self._earliest(stage)
        if eager:
            waits = np.maximum(earliest, earliest[-1] - (self.period - stage.cycles))
        else:
            waits = (at * (self.period / stage.cycles - 1)).astype(np.int64)
            waits += max(0, int((earliest - waits).max()))
        self._enter(stage, at + waits)
        for x in stage.inputs:
            x.depth = self._depth(x, self.written[x], self.read[x])

    def _improve(self, stage: Stage) -> None:
        """Move a stage as early or as late as its neighbours allow, if that saves FIFO bits."""
        at, slack = self.events[stage].at, self.period - stage.cycles
        if any(x.depth > MIN_DEPTH for x in stage.inputs):
            waits = self._earliest(stage)
            self._try(stage, at + np.maximum(waits, waits[-1] - slack))
        if any(y.depth > MIN_DEPTH for y in stage.outputs):
            waits = self._latest(stage)
            self._try(stage, at + np.minimum(waits, waits[0] + slack))

    def _earliest(self, stage: Stage) -> Array:
        """The cycles that a stage must have waited by each event, for its beats to have come."""
        events = self.events[stage]
        waits = np.full(len(events.at), -_NEVER)
        for x in stage.inputs:
            read, arrival = events.ends[x].first, self.written[x].last + self.delay[x]
            waits[read] = np.maximum(waits[read], arrival - events.at[read])
        return np.maximum.accumulate(waits)

    def _latest(self, stage: Stage) -> Array:
        """The cycles that a stage may have waited by each event, and still serve its readers."""
        events = self.events[stage]
        waits = np.full(len(events.at), _NEVER)
        for y in stage.outputs:
            write, deadline = events.ends[y].last, self.read[y].first - events.delay
            waits[write] = np.minimum(waits[write], deadline - events.at[write])
        return np.minimum.accumulate(waits[::-1])[::-1]

    def _enter(self, stage: Stage, times: Array) -> None:
        ends = self.events[stage].ends
        self.read.update((x, ends[x].of(times)) for x in stage.inputs)
        self.written.update((y, ends[y].of(times)) for y in stage.outputs)

    def _try(self, stage: Stage, times: Array) -> None:
        ends = self.events[stage].ends
        depths = {x: self._depth(x, self.written[x], ends[x].of(times)) for x in stage.inputs}
        depths |= {y: self._depth(y, ends[y].of(times), self.read[y]) for y in stage.outputs}
        if sum((depth - stream.depth) * stream.width for stream, depth in depths.items()) <= 0:
            self._enter(stage, times)
            for stream, depth in depths.items():
                stream.depth = depth

    def _depth(self, stream: Stream, written: _Ends, read: _Ends) -> int:
        """The most beats ever in a FIFO, counting those of earlier frames."""
        since, count = written.first - _FIFO_CYCLES, len(read.last)
        frames = (since - read.last[0]) // self.period
        gone = np.searchsorted(read.last, since - frames * self.period, "right") + frames * count
        return max(MIN_DEPTH, (int((np.arange(count) - gone).max()) + 1) * _chunk(stream))


def _chunk(stream: Stream) -> int:
    return min(max(stream.beats // MIN_CHUNKS, 1), _MAX_CHUNK)


def _events(stage: Stage) -> _Events:
    steps, chunks = stage.timing(), {}
    used = np.zeros(len(steps.at), bool)
    for stream, pick in zip(stage.inputs + stage.outputs, steps.reads + steps.writes, strict=True):
        beats, size = np.arange(len(used))[pick], _chunk(stream)
        first = np.arange(0, len(beats), size)
        chunks[stream] = _Ends(first, np.minimum(first + size, len(beats)) - 1).of(beats)
        used[chunks[stream].first] = used[chunks[stream].last] = True
    event = used.cumsum(dtype=np.int32) - 1
    ends = {stream: chunk.of(event) for stream, chunk in chunks.items()}
    return _Events(steps.at[used], ends, stage.pipeline_cycles + _FIFO_CYCLES)
