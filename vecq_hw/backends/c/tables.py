"""Fuses a Table into the output stage before it, as SiLU and GELU layers compile to both."""

from __future__ import annotations

from collections import Counter

from vecq_hw import ir
from vecq_hw.backends.c.schedule import Copy, Fill, Loop, Step, calls
from vecq_hw.backends.c.structs import storage


def fuse(steps: list[Step | Loop]) -> dict[Step, ir.Node]:
    """Remove each step that only looks up the step before, and return the tables by those steps."""
    uses = Counter(place.buffer for step in calls(steps) for place in (*step.inputs, step.output))
    fused = {}
    for first, second in zip(list(steps), steps[1:], strict=False):
        if not (isinstance(first, Step) and isinstance(second, Step)):
            continue
        between = first.output.buffer
        alone = second.inputs == (first.output,) and uses[between] == 2 and between.port is None
        if alone and (table := _table_after(first, second)):
            fused[first], first.output = table, second.output
            steps.remove(second)
    return fused


def _table_after(first: Step, second: Step) -> ir.Node | None:
    if isinstance(first.work, Fill) or not isinstance(second.work, Copy):
        return None
    stage, table = first.work.stage, second.work.stage
    if stage is None or table is None or not isinstance(stage.op, ir.Rescale | ir.Piecewise):
        return None
    y = first.work.target if isinstance(first.work, Copy) else first.work.result
    same_channels = table.inputs == (y,)  # a Reshape can lie between
    bytes_out = storage(table.output).itemsize == 1
    return table if isinstance(table.op, ir.Table) and same_channels and bytes_out else None
