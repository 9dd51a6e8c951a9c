"""From a frame rate, a part or neither, to a plan."""

from __future__ import annotations

import math
from dataclasses import replace

from vecq_hw import ir
from vecq_hw.errors import VecQError
from vecq_hw.hardware import fitting, wiring
from vecq_hw.hardware.folding import TooSlowError, fold, fold_near
from vecq_hw.hardware.goal import Goal
from vecq_hw.hardware.parts import PartLike, find_part
from vecq_hw.hardware.plan import DEFAULT_CLOCK_MHZ, Plan
from vecq_hw.hardware.stages.design import Scan
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.wiring import Foldings

#: Without a target: the multipliers of the heaviest layer, and the lanes of the largest tensor.
_DEFAULT_MACS, _DEFAULT_LANES = 64, 8
_BUSY = 0.97
#: The time allowed for an adder and the route to it.
_ADDER_NS = 2.6
_TARGETS = ("hls", "verilog")
#: More than this would fill the block RAM of a large part.
_MOST_OWN_THRESHOLDS = 1 << 21


def make_plan(
    graph: ir.Graph,
    *,
    fps: float | None = None,
    clock_mhz: float | None = None,
    part: PartLike | None = None,
    target: str = "hls",
    load_weights: bool = False,
) -> Plan:
    """The cheapest plan that reaches `fps`, else the fastest to fit `part`, else a modest one.

    Args:
        graph: What `compile_qonnx` gave.
        fps: The frames per second to reach.
        clock_mhz: The clock, by default 100.
        part: The name of a listed board or device, a `Part`, its fields, or a JSON file of them.
        target: A plan for "hls" serves both back ends. One for "verilog" may have arrays of more
            multipliers than Vitis HLS copes with.
        load_weights: Whether weights and thresholds come over a port after each reset. They can
            then lie in UltraRAM, and be replaced by `pack_weights` with no new bitstream.

    Returns:
        The plan. With both `fps` and `part`, its `shortages` say what the part lacks.

    Raises:
        VecQError: An argument is bad, no folding reaches `fps`, or none fits a `part` given alone.

    Example:
        >>> make_plan(graph, fps=50_000, part="PYNQ-Z2").fps >= 50_000
        True
    """
    clock = DEFAULT_CLOCK_MHZ if clock_mhz is None else check_rate("The clock", clock_mhz)
    if target not in _TARGETS:
        raise VecQError(f"A plan's target is {' or '.join(map(repr, _TARGETS))}, not {target!r}.")
    goal = Goal(None if part is None else find_part(part), for_vitis=target == "hls")
    plans, refusals = [], []
    for form in [Plan(graph, {}, load_weights=True)] if load_weights else _forms(graph):
        try:
            plan = _planned(form.built_graph, fps, clock, goal)
        except VecQError as refusal:
            refusals.append(refusal)
            continue
        if plan.graph is not graph:
            plan = replace(form, foldings=plan.foldings, clock_mhz=clock, part=plan.part)
        plans.append(plan)
    if not plans:
        raise refusals[0]
    if len(plans) == 1:
        return plans[0]
    by_speed = fps is None and part is not None
    return min(plans, key=lambda p: (not fitting.fits(p), by_speed * p.cycles, p.resources.cost))


def _forms(graph: ir.Graph) -> list[Plan]:
    """Plans that lack foldings. Shared thresholds save memory, and own ones the multipliers."""
    shared, own = Plan(graph, {}), Plan(graph, {}, own_thresholds=True)
    count = sum(
        node.output.channels * node.op.thresholds.shape[1]
        for node in graph.nodes
        if isinstance(node.op, ir.Threshold) and len(node.op.thresholds) == 1
    )
    differs = 0 < count <= _MOST_OWN_THRESHOLDS and own.built_graph.nodes != graph.nodes
    return [shared, own] if differs else [shared]


def _planned(graph: ir.Graph, fps: float | None, clock: float, goal: Goal) -> Plan:
    if fps is not None or goal.part:
        adders = min(4, max(1, int(1000 / clock / _ADDER_NS)))
        goal = replace(goal, whole_windows=True, adders_per_cycle=adders)
    if fps is not None:
        return _for_rate(graph, check_rate("The frame rate", fps), clock, goal)
    if goal.part:
        return fitting.fastest(graph, clock, goal, _default_budget(graph))
    foldings, _ = fold_near(graph, _default_budget(graph), goal)
    return Plan(graph, _busy(graph, foldings, goal), clock)


def check_rate(what: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1e-6 <= value <= 1e12:
        raise VecQError(f"{what} must be a positive number, and is {value!r}.")
    return float(value)


def _default_budget(graph: ir.Graph) -> int:
    budget = max(x.size for x in graph.inputs) // _DEFAULT_LANES
    for node in graph.nodes:
        budget = max(budget, node.macs // _DEFAULT_MACS, node.output.size // _DEFAULT_LANES)
        if isinstance(node.op, ir.Scan):  # its stages run one after another
            step = 2 * _default_budget(node.op.body) + 16 * len(node.op.body.nodes)
            budget = max(budget, node.inputs[0].pixels * step)
    return max(budget, 1)


def _for_rate(graph: ir.Graph, fps: float, clock: float, goal: Goal) -> Plan:
    budget = math.floor(clock * 1e6 / fps)
    try:
        plan, goal = fitting.cheapest(graph, budget, clock, goal)
    except TooSlowError as error:
        reachable = math.floor(clock * 1e8 / fold_near(graph, error.cycles, goal)[1]) / 100
        in_verilog = _verilog_reaches(graph, budget, goal)
        raise VecQError(
            f"{fps:,.12g} frames per second at {clock:g} MHz leave {budget:,} cycles per frame, "
            f"but layer {error.label!r} takes {error.cycles:,} at its widest folding. Ask for at "
            f"most {reachable:.12g} frames per second, raise the clock or shrink that layer."
            + (" A plan for the target verilog reaches it." if in_verilog else "")
        ) from None
    busy = replace(plan, foldings=_busy(graph, plan.foldings, goal))
    before, after = (goal.cost(wiring.wire(graph, p.foldings).walk()) for p in (plan, busy))
    if busy.foldings is plan.foldings or after > 1.02 * before:
        return plan
    return busy if fitting.fits(busy) or not fitting.fits(plan) else plan


def _verilog_reaches(graph: ir.Graph, budget: int, goal: Goal) -> bool:
    """Whether only the limits of Vitis HLS stand in the way."""
    return goal.for_vitis and fold_near(graph, budget, replace(goal, for_vitis=False))[1] == budget


def _busy(graph: ir.Graph, foldings: Foldings, goal: Goal) -> Foldings:
    """Speed up the other stages where they would keep the slowest MAC array waiting."""
    for _ in range(3):
        design = wiring.wire(graph, foldings)
        arrays = [s.cycles for s in design.stages if isinstance(s, Mac | Scan)]
        if not design.cycles / 2 < max(arrays, default=0) < _BUSY * design.cycles:
            break
        try:
            foldings = fold(graph, max(arrays), goal)
        except TooSlowError:
            break
    return foldings
