"""A whole design, and the Scan stage, whose body is a design of its own."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.plumbing import Input, Output
from vecq_hw.hardware.steps import Steps
from vecq_hw.hardware.streams import Stream
from vecq_hw.hardware.structure import Structure, log2


@dataclass(eq=False)
class Design:
    """Stages, each after those that feed it. Every stream is the output of one stage."""

    stages: list[Stage] = field(default_factory=list)
    #: Cycles from a lone frame's first beat in to its last beat out.
    latency: int = 0

    @property
    def streams(self) -> list[Stream]:
        return [stream for stage in self.stages for stream in stage.outputs]

    @property
    def cycles(self) -> int:
        return max(stage.cycles for stage in self.stages)

    @property
    def inputs(self) -> list[Input]:
        return [stage for stage in self.stages if isinstance(stage, Input)]

    @property
    def outputs(self) -> list[Output]:
        return [stage for stage in self.stages if isinstance(stage, Output)]

    @property
    def loading(self) -> list[Stage]:
        """The stages that load their constants, in the order that packets number them."""
        return [stage for stage in self.stages if stage.loads]

    def walk(self) -> list[Stage]:
        """Every stage, those of a Scan's body before the Scan."""
        return [
            inner
            for stage in self.stages
            for inner in [*(stage.body.walk() if isinstance(stage, Scan) else []), stage]
        ]


@dataclass(eq=False)
class Scan(Stage):
    """A loop over pixels: run `body` to its end, then copy the next states over the states."""

    op: ir.Scan
    body: Design

    @property
    def steps(self) -> int:
        return self.inputs[0].tensor.size // self.op.body.inputs[0].size

    @property
    def step_cycles(self) -> int:
        """The body, a copy of each state, and the first state once more to the output."""
        copies = [*self.body.outputs, self.body.outputs[0]]
        return self.body.latency + sum(stage.cycles + 2 for stage in copies)

    @property
    def cycles(self) -> int:
        return self.steps * self.step_cycles

    @property
    def memory_bits(self) -> int:
        states = (stage.outputs[0] for stage in self.body.inputs[1:])
        return sum(2 * state.beats * state.width for state in states)

    def timing(self) -> Steps:
        pixel, state = self.body.inputs[0].cycles, self.body.outputs[0].cycles
        steps = Steps.repeated(
            self.cycles,
            self.inputs[0].beats,
            np.arange(pixel),
            self.step_cycles - state + np.arange(state),
        )
        if self.op.last_only:
            return Steps(steps.at, steps.reads, (slice(-state, None),))
        return steps

    def structure(self) -> Structure:
        it = super().structure()
        it.add(counter=log2(self.inputs[0].beats))
        return it
