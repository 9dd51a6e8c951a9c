"""The FIFO depths, against a simulation of bounded queues that goes cycle by cycle."""

import operator
from collections import deque

import numpy as np
import pytest

from tests.hardware import designs
from tests.op_cases import CASES
from vecq_hw.hardware import fifos, make_plan


class Pipeline:
    """A stage that stalls as a whole when a beat at its end has no room, and drains when idle."""

    def __init__(self, stage, length, frames):
        steps = stage.timing()
        self.reads, self.writes = ([[] for _ in range(stage.cycles)] for _ in range(2))
        for table, streams, picks in (
            (self.reads, stage.inputs, steps.reads),
            (self.writes, stage.outputs, steps.writes),
        ):
            for stream, pick in zip(streams, picks, strict=True):
                for step in steps.at[pick]:
                    table[step].append(stream)
        self.slots, self.step, self.last = deque([()] * length), 0, frames * stage.cycles
        self.ends = []

    def tick(self, now, queues, room):
        if not all(room[y] for y in self.slots[0]):
            return False
        busy = any(self.slots)
        for y in self.slots.popleft():
            queues[y].append(now + 2)
        at = self.step % len(self.reads)
        if self.step == self.last or not all(
            queues[x] and queues[x][0] <= now for x in self.reads[at]
        ):
            self.slots.append(())
            return busy
        for x in self.reads[at]:
            queues[x].popleft()
        self.slots.append(self.writes[at])
        self.step += 1
        if at == len(self.reads) - 1:
            self.ends.append(now)
        return True


PLANNED_LENGTH = operator.attrgetter("pipeline_cycles")


def frame_ends(plan, frames, length=PLANNED_LENGTH):
    """The cycle in which each frame has left, until the design ends or deadlocks."""
    stages = {stage: Pipeline(stage, length(stage), frames) for stage in plan.design.stages}
    queues = {stream: deque() for stream in plan.design.streams}
    now = idle = 0
    while idle < 3:
        room = {stream: len(queue) < stream.depth for stream, queue in queues.items()}
        moved = [pipeline.tick(now, queues, room) for pipeline in stages.values()]
        now, idle = now + 1, 0 if any(moved) else idle + 1
    return [max(e) for e in zip(*(stages[s].ends for s in plan.design.outputs), strict=False)]


GRAPHS = ["cnn", "residual", "three_way_fork", "depthwise", "conv_1d", "shuffle", "scan", "mul"]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "chunks"), [(None, 10_000), (None, 7), (1, 10_000), (2, 20)])
@pytest.mark.parametrize("name", GRAPHS)
def test_bounded_queues_keep_the_planned_rate(name, seed, chunks, monkeypatch):
    monkeypatch.setattr(fifos, "MIN_CHUNKS", chunks)
    graph = CASES[name]()
    plan = make_plan(graph) if seed is None else designs.randomly_folded(graph, seed)
    random = np.random.default_rng(seed or 0)

    def shorter(stage):
        return int(random.integers(1, stage.pipeline_cycles, endpoint=True))

    for length in (PLANNED_LENGTH, shorter):
        ends = frame_ends(plan, 6, length)
        assert len(ends) == 6
        assert ends[5] - ends[3] <= 2 * plan.cycles


def test_skips_around_every_kind_of_stage_keep_the_rate():
    plan = designs.randomly_folded(designs.skips(), 1)
    ends = frame_ends(plan, 3)
    assert ends[2] - ends[1] <= plan.cycles


@pytest.mark.parametrize("name", ["cnn", "residual", "three_way_fork"])
def test_latency_is_that_of_a_lone_frame(name):
    plan = make_plan(CASES[name]())
    assert frame_ends(plan, 1) == [pytest.approx(plan.design.latency, rel=0.1)]


def test_the_skip_fifo_is_needed_and_not_oversized():
    plan = make_plan(CASES["residual"]())
    skip = next(stream for stream in plan.design.streams if stream.name == "in0_fork_b")
    skip.depth = skip.depth * 2 // 3
    ends = frame_ends(plan, 6)
    assert ends == [] or ends[5] - ends[3] > 2 * plan.cycles


def test_every_stage_moves_its_streams_beats():
    for stage in designs.randomly_folded(designs.random_layers(0, 60), 0).design.stages:
        steps = stage.timing()
        moved = [len(steps.at[pick]) for pick in steps.reads + steps.writes]
        assert moved == [stream.beats for stream in stage.inputs + stage.outputs], stage.name
        assert steps.at[-1] < stage.cycles
