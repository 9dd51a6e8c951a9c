"""What the model needs of a microcontroller and of an FPGA, against what they have."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from vecq_hw import ir
from vecq_hw.backends.c.memory import footprint_of, layers_of
from vecq_hw.backends.c.model import Model
from vecq_hw.hardware import Plan
from vecq_hw.hardware.parts import PARTS, Part
from vecq_hw.report.summary import short_name, size_text

_RESOURCES = {"luts": "LUTs", "dsps": "DSPs", "brams": "Block RAMs", "urams": "UltraRAMs"}
_NAMED = 3


@dataclass(frozen=True)
class Meter:
    """`share` is of what there is, if that is known. `cause` names the layers that need most."""

    name: str
    amount: str
    share: float | None
    cause: str


def microcontroller(graph: ir.Graph, flash: int | None, ram: int | None) -> list[Meter]:
    model = Model(graph)
    used, layers = footprint_of(model), layers_of(model)
    stored = _most_in((x.name, x.weight_bytes + x.constant_bytes) for x in layers)
    peak = max(layers, key=lambda layer: layer.live_bytes, default=None)
    return [
        _bytes("Flash", used.weight_bytes + used.constant_bytes, flash, stored),
        _bytes(
            "RAM",
            used.arena_bytes + used.io_bytes,
            ram,
            f"Peak at {short_name(peak.name)}" if peak else "",
        ),
    ]


def _bytes(name: str, need: int, have: int | None, cause: str) -> Meter:
    if have is None:
        return Meter(name, size_text(need), None, cause)
    return Meter(name, f"{size_text(need)} of {size_text(have)}", need / have, cause)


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
            _most_in((row["node"], row.get(f"estimated_{key}", 0)) for row in figures["stages"]),
        )
        for key, need in needs.items()
        if (have := getattr(part, key)) or need
    ]


def _most_in(amounts: Iterable[tuple[str, float]]) -> str:
    totals: dict[str, float] = collections.defaultdict(float)
    for name, amount in amounts:
        totals[short_name(name)] += amount
    whole, ranked = sum(totals.values()), sorted(totals.items(), key=lambda pair: -pair[1])
    named = [f"{name} ({100 * part / whole:.0f} %)" for name, part in ranked[:_NAMED] if part]
    return f"Most in {', '.join(named)}" if named else ""
