"""In which of its steps each stage reads and writes. No stage's pattern depends on the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw.hardware import stages
from vecq_hw.ir import Array

#: A mask over steps, their numbers, or a slice of them.
Selection = Array | slice
_EVERY = slice(None)


@dataclass(frozen=True)
class Steps:
    """`at` numbers the steps that touch a stream; the selections pick each stream's from it."""

    at: Array
    reads: tuple[Selection, ...]
    writes: tuple[Selection, ...]


def steps_of(stage: stages.Stage) -> Steps:
    match stage:
        case stages.Mac():
            passes = np.arange(1, stage.out_folds + 1) * stage.in_folds - 1
            return _repeated(stage, np.arange(stage.in_folds), passes)
        case stages.MatMul():
            return _matmul(stage)
        case stages.Scan():
            return _scan(stage)
        case stages.Convert():
            return _repeated(stage, *map(np.flatnonzero, stage.pattern))
        case stages.Embedding():
            return _dense(stage, (slice(None, None, stage.folds),), (_EVERY,))
        case stages.Concat():
            first = np.arange(stage.cycles) % sum(stage.beats) < stage.beats[0]
            return _dense(stage, (first, ~first), (_EVERY,))
        case stages.Pool():
            rows, columns = (
                np.arange(size) % stride == kernel - 1
                for size, kernel, stride in zip(stage.size, stage.kernel, stage.stride, strict=True)
            )
            return _dense(stage, (_EVERY,), (np.outer(rows, columns).repeat(stage.pixel_beats),))
        case stages.Patches():
            return _patches(stage)
        case stages.LineBuffer():
            return _line_buffer(stage)
    return _dense(stage, (_EVERY,) * len(stage.inputs), (_EVERY,) * len(stage.outputs))


def _dense(
    stage: stages.Stage, reads: tuple[Selection, ...], writes: tuple[Selection, ...]
) -> Steps:
    return Steps(np.arange(stage.cycles), reads, writes)


def _repeated(stage: stages.Stage, reads: Array, writes: Array) -> Steps:
    """A frame that repeats one pattern of reading and writing steps."""
    count = stage.inputs[0].beats // len(reads)
    at = np.union1d(reads, writes)
    starts = np.arange(count) * (stage.cycles // count)
    read, write = (np.tile(np.isin(at, steps), count) for steps in (reads, writes))
    return Steps(np.add.outer(starts, at).ravel(), (read,), (write,))


def _matmul(stage: stages.MatMul) -> Steps:
    loads = stage.inputs[1].beats
    step = np.arange(stage.cycles) - loads
    reads = (step >= 0) & (step // stage.in_folds % stage.out_folds == 0)
    writes = (step >= 0) & (step % stage.in_folds == stage.in_folds - 1)
    return _dense(stage, (reads, slice(loads)), (writes,))


def _scan(stage: stages.Scan) -> Steps:
    pixel, state = stage.body.inputs[0].cycles, stage.body.outputs[0].cycles
    steps = _repeated(stage, np.arange(pixel), stage.step_cycles - state + np.arange(state))
    if stage.op.last_only:
        return Steps(steps.at, steps.reads, (slice(-state, None),))
    return steps


def _patches(stage: stages.Patches) -> Steps:
    w, inside, complete = stage.window, [], []
    for axis in (0, 1):
        at = np.arange(stage.extent(axis))
        inside.append((at >= w.padding[axis]) & (at < w.padding[axis] + stage.size[axis]))
        ends = np.arange(stage.out_size[axis]) * w.stride[axis] + w.span[axis] - 1
        complete.append(np.isin(at, ends))
    reads, writes = (np.outer(*marks).repeat(stage.pixel_beats) for marks in (inside, complete))
    return _dense(stage, (reads,), (writes,))


def _line_buffer(stage: stages.LineBuffer) -> Steps:
    writes = np.zeros(stage.cycles, bool)
    emits = _emitting_steps(stage)
    taps = stage.taps if isinstance(stage, stages.Resample) else 1
    writes[emits[:, taps - 1 :: taps]] = True
    return _dense(stage, (_loading_steps(stage),), (writes,))


def read_distance(stage: stages.LineBuffer) -> int:
    """The fewest steps from the loading of a beat into the ring to a reading of it."""
    rows, beats = stage.sources()
    written = _loading_steps(stage).reshape(stage.size[0], -1)
    waited = _emitting_steps(stage) - written[rows, beats.clip(0, written.shape[1] - 1)]
    return int(waited[rows >= 0].min(initial=stage.cycles))


def _phase_starts(stage: stages.LineBuffer) -> Array:
    lengths = np.maximum(np.maximum(*stage.phases), 1)
    return np.asarray(lengths.cumsum() - lengths)


def _loading_steps(stage: stages.LineBuffer) -> Array:
    loads, emits = stage.phases
    beat = np.arange(loads.sum()) - (loads.cumsum() - loads).repeat(loads)
    pace = np.where(emits > 0, stage.load_pace, 1).repeat(loads)
    return np.asarray(_phase_starts(stage).repeat(loads) + beat * pace)


def _emitting_steps(stage: stages.LineBuffer) -> Array:
    """One row for each output row."""
    return np.add.outer(_phase_starts(stage)[1:], np.arange(stage.row_steps))
