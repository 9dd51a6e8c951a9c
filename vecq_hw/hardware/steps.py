"""In which of its steps each stage reads and writes. No stage's pattern depends on the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw.hardware import stages
from vecq_hw.ir import Array

#: A mask over steps, or a slice of them.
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


def _line_buffer(stage: stages.LineBuffer) -> Steps:
    loads, emits = stage.phases
    lengths = np.maximum(np.maximum(loads, emits), 1)
    step = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
    writes = step < emits.repeat(lengths)
    if isinstance(stage, stages.Resample):
        writes &= step % stage.taps == stage.taps - 1
    return _dense(stage, (step < loads.repeat(lengths),), (writes,))
