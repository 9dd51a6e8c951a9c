"""From a frame rate, a part or neither, to a plan."""

from __future__ import annotations

import math

from vecq_hw import ir
from vecq_hw.errors import VecQError
from vecq_hw.hardware import stages, wiring
from vecq_hw.hardware.folding import TooSlowError, fold, fold_near
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.parts import Part, PartLike, find_part
from vecq_hw.hardware.plan import DEFAULT_CLOCK_MHZ, Plan, estimate
from vecq_hw.hardware.resources import Resources

#: Without a target: the multipliers of the heaviest layer, and the lanes of the largest tensor.
_DEFAULT_MACS, _DEFAULT_LANES = 64, 8
#: The share of a part's LUTs and DSPs to fill. The rest is for the DMA, and lets it route.
_FILL = 0.7
_BUSY = 0.97


def make_plan(
    graph: ir.Graph,
    *,
    fps: float | None = None,
    clock_mhz: float | None = None,
    part: PartLike | None = None,
) -> Plan:
    """The cheapest plan that reaches `fps`, else the fastest to fit `part`, else a modest one."""
    clock = DEFAULT_CLOCK_MHZ if clock_mhz is None else check_rate("The clock", clock_mhz)
    device = None if part is None else find_part(part)
    if fps is not None:
        foldings = _for_rate(graph, check_rate("The frame rate", fps), clock)
    elif device is not None:
        return _for_part(graph, device, clock)
    else:
        foldings = _busy(graph, fold_near(graph, _default_budget(graph))[0])
    return Plan(graph, foldings, clock, device)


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


def _for_rate(graph: ir.Graph, fps: float, clock: float) -> dict[str, Folding]:
    budget = math.floor(clock * 1e6 / fps)
    try:
        cheapest = fold(graph, budget)
    except TooSlowError as error:
        reachable = math.floor(clock * 1e8 / fold_near(graph, error.cycles)[1]) / 100
        raise VecQError(
            f"{fps:,.12g} frames a second at {clock:g} MHz leave {budget:,} cycles a frame, but "
            f"layer {error.label!r} takes {error.cycles:,} at its widest folding. Ask for at most "
            f"{reachable:.12g} frames a second, raise the clock or shrink that layer."
        ) from None
    busy = _busy(graph, cheapest)
    before, after = (estimate(wiring.wire(graph, f)).cost for f in (cheapest, busy))
    return busy if after <= 1.02 * before else cheapest


def _busy(graph: ir.Graph, foldings: dict[str, Folding]) -> dict[str, Folding]:
    """Speed up the other stages where they would keep the slowest MAC array waiting."""
    for _ in range(3):
        design = wiring.wire(graph, foldings)
        arrays = [s.cycles for s in design.stages if isinstance(s, stages.Mac | stages.Scan)]
        if not design.cycles / 2 < max(arrays, default=0) < _BUSY * design.cycles:
            break
        try:
            foldings = fold(graph, max(arrays))
        except TooSlowError:
            break
    return foldings


def _for_part(graph: ir.Graph, part: Part, clock: float) -> Plan:
    slow = max([1, *(max(node.macs, node.output.size) for node in graph.nodes)])
    slow = max(slow, _default_budget(graph))
    best, slow = fold_near(graph, slow)
    least = estimate(wiring.wire(graph, best))

    def fits(used: Resources) -> bool:
        """A resource that even the smallest design exceeds does not hold the others back."""
        return (
            used.luts <= max(_FILL * part.luts, least.luts)
            and used.dsps <= max(_FILL * part.dsps, least.dsps)
            and (used.brams <= part.brams or least.brams > part.brams)
        )

    fast, found = 0, [best]
    while slow > max(1.1 * fast, fast + 1):
        budget = max(fast + 1, math.isqrt(fast * slow))
        try:
            foldings = fold(graph, budget)
        except TooSlowError as error:
            fast = max(budget, min(error.cycles, slow) - 1)
            continue
        if fits(estimate(wiring.wire(graph, foldings))):
            slow, found = budget, [foldings, *found]
        else:
            fast = budget
    plans = (Plan(graph, foldings, clock, part) for foldings in found)  # now with their FIFOs
    return next((plan for plan in plans if fits(plan.resources)), Plan(graph, best, clock, part))
