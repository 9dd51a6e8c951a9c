"""What the model needs of a microcontroller and of an FPGA, against what they have."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from vecq_hw import ir
from vecq_hw.backends.c import footprint
from vecq_hw.hardware import Plan
from vecq_hw.hardware.parts import PARTS, Part
from vecq_hw.report.summary import short_name, size_text, weight_layers

_RESOURCES = {"luts": "LUTs", "dsps": "DSPs", "brams": "Block RAMs", "urams": "UltraRAMs"}
_NAMED = 3


@dataclass(frozen=True)
class Meter:
    """`share` is of what there is, if that is known. `largest` names who needs the most."""

    name: str
    amount: str
    share: float | None
    largest: list[tuple[str, float]]


def microcontroller(graph: ir.Graph, flash: int | None, ram: int | None) -> list[Meter]:
    used = footprint(graph)
    names = {node: layer.name for layer, node in weight_layers(graph)}
    stored = ((names.get(node, node.name), _stored_bytes(node.op)) for node in graph.walk())
    needs = {
        "Flash": (used.weight_bytes + used.constant_bytes, flash, _largest(stored)),
        "RAM": (used.arena_bytes + used.io_bytes, ram, []),
    }
    return [
        Meter(
            name,
            size_text(need) + (f" of {size_text(have)}" if have else ""),
            have and need / have,
            top,
        )
        for name, (need, have, top) in needs.items()
    ]


def fpga(plan: Plan, figures: dict[str, Any]) -> tuple[Part, list[Meter]]:
    """Against the plan's part, or else the first listed one that holds the design."""
    needs = {key: figures.get(f"estimated_{key}", 0) for key in _RESOURCES}
    roomy = (p for p in PARTS if all(need <= getattr(p, key) for key, need in needs.items()))
    part = plan.part or next(roomy, PARTS[-1])
    return part, [
        Meter(
            _RESOURCES[key],
            f"{need:,g} of {have:,}" if need % 1 else f"{need:,.0f} of {have:,}",
            need / max(have, 0.5),
            _largest((row["node"], row.get(f"estimated_{key}", 0)) for row in figures["stages"]),
        )
        for key, need in needs.items()
        if (have := getattr(part, key)) or need
    ]


def _stored_bytes(op: ir.Op) -> float:
    if isinstance(op, ir.Conv | ir.Embedding):
        return op.weights.storage_bits / 8
    return op.constant_bytes if isinstance(op, ir.Pointwise) else 0


def _largest(amounts: Iterable[tuple[str, float]]) -> list[tuple[str, float]]:
    totals: dict[str, float] = collections.defaultdict(float)
    for name, amount in amounts:
        totals[short_name(name)] += amount
    whole, ranked = sum(totals.values()), sorted(totals.items(), key=lambda pair: -pair[1])
    return [(name, amount / whole) for name, amount in ranked[:_NAMED] if amount]
