"""Plans that fit a part.

The search for foldings minimises one cost. Each resource starts at a price in inverse proportion
to the part's stock of it, and gets dearer for as long as the design needs too much of it.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.hardware import wiring
from vecq_hw.hardware.families import ULTRA_BITS, ULTRA_WORDS
from vecq_hw.hardware.folding import TooSlowError, fold, fold_near
from vecq_hw.hardware.goal import Goal
from vecq_hw.hardware.loadable import LoadedWeights, is_loaded, loadable
from vecq_hw.hardware.parts import Part
from vecq_hw.hardware.placement import family_of, room_in
from vecq_hw.hardware.plan import Plan, estimate
from vecq_hw.hardware.resources import UNITS, USUAL_PRICES, Resources

_ROUNDS, _DEARER = 4, 2.5
#: No prices bring a design within the part that is this many times too large at the first.
_HOPELESS = 3
#: The fastest plan is found to within this ratio.
_PRECISION = 1.05
_LUT_BITS = 64


def fits(plan: Plan) -> bool:
    """Whether it leaves the room that the DMA and routing need."""
    if plan.part is None:
        return True
    room = room_in(plan.part)
    return not (_unsized(plan).beyond(room) or plan.resources.beyond(room))


def cheapest(graph: ir.Graph, budget: int, clock: float, goal: Goal) -> tuple[Plan, Goal]:
    """A plan of at most `budget` cycles that fits, else the nearest; and its prices."""
    if (part := goal.part) is None:
        return Plan(graph, fold(graph, budget, goal), clock), goal
    room, tried = room_in(part), []
    if goal.prices is USUAL_PRICES:
        goal = replace(goal, prices=_first_prices(room))
    for _ in range(_ROUNDS):
        plan = Plan(graph, fold(graph, budget, goal), clock, part)
        used = _unsized(plan)
        if not used.beyond(room):  # only then is it worth sizing the FIFOs
            used = plan.resources
        tried.append((_fullness(used, room), plan, goal))
        short = used.beyond(room)
        if not short or used.at(goal.prices) > _HOPELESS * room.at(goal.prices):
            break
        goal = replace(goal, prices=_dearer(goal.prices, short))
    return min(tried, key=lambda attempt: attempt[0])[1:]


def fastest(graph: ir.Graph, clock: float, goal: Goal, modest: int) -> Plan:
    """The fastest plan that fits. `modest` is the cycles per frame of a small design."""
    best, goal = _first_fit(graph, clock, goal, modest)
    if not fits(best):
        if best.shortages:
            raise VecQError(_why_not(best, goal, modest))
        return best  # even the smallest design takes some of the room that is left for routing
    fast, slow = 0, best.cycles
    while slow > max(_PRECISION * fast, fast + 1):
        budget = max(fast + 1, math.isqrt(fast * slow), slow // 8)
        try:
            plan, priced = cheapest(graph, budget, clock, goal)
        except TooSlowError as error:
            fast = max(budget, min(error.cycles, slow) - 1)
            continue
        if fits(plan):
            best, goal, slow = plan, priced, plan.cycles
        else:
            fast = budget
    return best


def _first_fit(graph: ir.Graph, clock: float, goal: Goal, modest: int) -> tuple[Plan, Goal]:
    """A plan that fits, else the nearest. The slowest need not be it: its memories are narrow."""
    slowest = max([modest, *(max(node.macs, node.output.size) for node in graph.nodes)])
    tried = []
    for budget in sorted({modest, math.isqrt(modest * slowest), slowest}):
        try:
            tried.append(cheapest(graph, budget, clock, goal))
        except TooSlowError:
            tried.append(cheapest(graph, fold_near(graph, budget, goal)[1], clock, goal))
        if fits(tried[-1][0]):
            return tried[-1]
    assert goal.part
    room = room_in(goal.part)
    return min(tried, key=lambda pair: _fullness(_unsized(pair[0]), room))


def _unsized(plan: Plan) -> Resources:
    """With the least FIFOs, which is much quicker to work out."""
    return estimate(wiring.wire(plan.built_graph, plan.foldings), plan.part)


def _first_prices(room: Resources) -> Resources:
    return Resources(*(room.luts / max(getattr(room, key), 0.01) for key in UNITS))


def _dearer(prices: Resources, short: list[str]) -> Resources:
    """Prices stay in LUTs, so a shortage of those makes all else cheaper."""
    short = [*short, "urams"] if "brams" in short else short
    factors = (_DEARER ** ((key in short) - ("luts" in short)) for key in UNITS)
    return Resources(*(getattr(prices, key) * f for key, f in zip(UNITS, factors, strict=True)))


def _fullness(used: Resources, room: Resources) -> float:
    return float(max(getattr(used, key) / max(getattr(room, key), 0.01) for key in UNITS))


def _why_not(nearest: Plan, goal: Goal, modest: int) -> str:
    part, graph = nearest.part, nearest.graph
    assert isinstance(part, Part)
    lines = [f"No plan fits the {part.board}, however slow.", *nearest.shortages]
    if part.urams and not nearest.design.loading:
        with contextlib.suppress(UnsupportedError):
            if _can_fit(loadable(graph), nearest.clock_mhz, goal, modest):
                lines.append("It would fit with its weights loaded into UltraRAM (load_weights).")
    layers = (node.op for node in graph.walk() if isinstance(node.op, ir.Conv | ir.Embedding))
    for bits in reversed(range(1, min(9, max((op.weights.grid.bits for op in layers), default=0)))):
        if _can_fit(_narrowed(graph, bits), nearest.clock_mhz, goal, modest):
            return " ".join([*lines, f"It would fit with weights of {bits} bit{'s' * (bits > 1)}."])
    return " ".join([*lines, "Fewer bits per weight alone would not be enough."])


def _can_fit(graph: ir.Graph, clock: float, goal: Goal, modest: int) -> bool:
    assert goal.part
    room = room_in(goal.part)
    held = _LUT_BITS * room.luts + room.brams * family_of(goal.part).bram_bits
    if any(is_loaded(node.op) for node in graph.nodes):
        held += room.urams * ULTRA_WORDS * ULTRA_BITS
    if graph.weight_bits > held:
        return False
    return not _first_fit(graph, clock, replace(goal, prices=USUAL_PRICES), modest)[0].shortages


def _narrowed(graph: ir.Graph, bits: int) -> ir.Graph:
    """The graph with its weights cut to `bits`. It is good for counting resources alone."""
    nodes = []
    for node in graph.nodes:
        op = node.op
        if isinstance(op, ir.Scan):
            op = replace(op, body=_narrowed(op.body, bits))
        elif isinstance(op, ir.Conv | ir.Embedding) and op.weights.grid.bits > bits:
            codes = op.weights.codes.astype(np.int64) >> op.weights.grid.bits - bits
            cut = ir.Weights(2 * codes + 1 - (1 << bits))
            op = replace(op, weights=LoadedWeights(cut.values, cut.grid) if is_loaded(op) else cut)
        nodes.append(replace(node, op=op))
    return replace(graph, nodes=tuple(nodes))
