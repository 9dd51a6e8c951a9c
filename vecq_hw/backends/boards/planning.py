"""The plan for a board: small, since the serial line sets the rate, and checked to fit."""

from __future__ import annotations

import contextlib
import dataclasses
import math

from vecq_hw import ir
from vecq_hw.backends.boards.description import Board
from vecq_hw.device.protocol import line_seconds
from vecq_hw.errors import VecQError
from vecq_hw.hardware import Plan, make_plan
from vecq_hw.hardware.families import FAMILIES
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.plan import choices
from vecq_hw.hardware.streams import Port, folds

#: The four-input LUTs of the serial bridge, and those that each port adds.
_BRIDGE_LUTS, _PORT_LUTS = 450, 60
#: A buffer of up to this many bits is built from LUTs, at worst one for each bit.
_SMALL_BUFFER_BITS = 256
#: Up to this share of a resource, an error in the estimate does no harm.
_ROOMY = 0.7
#: A rate so low that every layer gets its cheapest folding.
_ANY_FPS = 1e-3
_UNITS = {"luts": "LUTs", "dsps": "multipliers", "brams": "block RAMs"}


def plan_for_board(
    graph: ir.Graph, board: Board, *, fps: float | None = None, plan: Plan | None = None
) -> Plan:
    """`plan`, or one that reaches `fps`, or else the smallest that keeps up with the line.

    In the last case it is slower if it must be to fit. What cannot fit is refused.
    """
    advice = "Leave out the plan and the frame rate, to try the smallest design."
    if plan is not None and plan.load_weights:
        raise VecQError("A board's bitstream holds its weights. Plan without loading them.")
    if plan is not None:
        plan = _moved(plan.check_graph(graph), board)
    elif fps is not None:
        plan = _at(graph, board, fps)
    else:
        plan = _smallest(graph, board)
        advice = "Use fewer bits, fewer or smaller layers, or a larger board."
    if short := _shortages(plan, board):
        raise VecQError(f"The model does not fit the {board.name}. {' '.join(short)} {advice}")
    return plan


def needs(plan: Plan, board: Board) -> dict[str, int]:
    """The estimated `luts`, `dsps` and `brams` of the network and the bridge together."""
    used, ports = plan.resources, plan.inputs + plan.outputs
    luts, brams = zip(*(_buffer(port, board) for port in ports), strict=True)
    return {
        "luts": math.ceil(used.luts) + _BRIDGE_LUTS + sum(luts),
        "dsps": math.ceil(used.dsps),
        "brams": math.ceil(used.brams) + sum(brams),
    }


def _moved(plan: Plan, board: Board) -> Plan:
    if (plan.clock_mhz, plan.part) == (board.clock_mhz, board.part):
        return plan
    return dataclasses.replace(plan, clock_mhz=board.clock_mhz, part=board.part)


def _at(graph: ir.Graph, board: Board, fps: float) -> Plan:
    return make_plan(graph, fps=fps, clock_mhz=board.clock_mhz, part=board.part, target="verilog")


def _smallest(graph: ir.Graph, board: Board) -> Plan:
    def fullness(plan: Plan) -> float:
        shares = needs(plan, board).items()
        return max(used / max(getattr(board.part, key), 0.5) for key, used in shares)

    def rank(plan: Plan) -> tuple[float, bool, float]:
        return max(fullness(plan), _ROOMY), plan.fps < line_fps, fullness(plan)

    line_fps = 1 / line_seconds(graph, board.baud)
    narrowest = {name: Folding() for name, _, _ in choices(graph)}
    plans = [_at(graph, board, _ANY_FPS), Plan(graph, narrowest, board.clock_mhz, board.part)]
    if plans[0].fps < line_fps:
        with contextlib.suppress(VecQError):  # if no folding is that fast
            plans.append(_at(graph, board, line_fps))
    return min(plans, key=rank)


def _buffer(port: Port, board: Board) -> tuple[int, int]:
    """The LUTs and block RAMs in which the bridge keeps a port's frame."""
    words = 1 << (port.beats - 1).bit_length()
    if words * port.width <= _SMALL_BUFFER_BITS:
        return _PORT_LUTS + words * port.width, 0
    shapes = FAMILIES[board.part.family].shapes
    return _PORT_LUTS, min(folds(words, rows) * folds(port.width, bits) for rows, bits in shapes)


def _shortages(plan: Plan, board: Board) -> list[str]:
    used, stages, notes = needs(plan, board), plan.figures()["stages"], []
    for key, unit in _UNITS.items():
        if used[key] > (has := getattr(board.part, key)):
            most, layer = max((row[f"estimated_{key}"], row["node"]) for row in stages)
            notes.append(
                f"It needs an estimated {used[key]:,} {unit}, and the board has {has:,}; "
                f"layer {layer!r} takes the most, {most:,.0f}."
            )
    return notes
