"""The netlist of a Circuit stage as straight-line C++, which Vitis pipelines for the clock."""

from __future__ import annotations

from vecq_hw.backends.hls.cpp import beat_type
from vecq_hw.hardware.circuits import Adder, Clamped, Lane, Offset, Wire
from vecq_hw.hardware.stages.circuit import Circuit


def circuit_lines(stage: Circuit) -> list[str]:
    """The function that vecq/circuit.hpp calls, as the lines of a config struct."""
    netlist, (x,), (y,) = stage.netlist, stage.inputs, stage.outputs
    names = {wire: f"w{i}" for i, wire in enumerate(netlist.wires)}
    given = " x" * any(isinstance(wire, Lane) for wire in names)
    lines = [f"static void compute(const {beat_type(x)}&{given}, {beat_type(y)}& y) {{"]
    lines.append("#pragma HLS INLINE")
    for wire, name in names.items():
        text = _expression(wire, *(names[source] for source in wire.sources))
        lines.append(f"  const vecq::Wire {name} = vecq::cut<{wire.bits}>({text});")
    lanes = [names[wire] for wire in netlist.outputs] + ["0"] * (y.lanes - len(netlist.outputs))
    return [*lines, *(f"  y.lane[{i}] = {name};" for i, name in enumerate(lanes)), "}"]


def _shifted(text: str, shift: int) -> str:
    return f"({text} << {shift})" if shift else text


def _expression(wire: Wire, *sources: str) -> str:
    match wire:
        case Lane():
            return f"vecq::value_of(x.lane[{wire.index}])"
        case Adder():
            right = f"({1 << wire.right.bits} - {sources[1]})" if wire.subtracts else sources[1]
            return f"{_shifted(sources[0], wire.left_shift)} + {_shifted(right, wire.right_shift)}"
        case Offset():
            moved = (f" {'-+'[wire.sign > 0]} {_shifted(name, wire.shift)}" for name in sources)
            return f"{wire.constant}{''.join(moved)}"
    assert isinstance(wire, Clamped)
    even = str(wire.to_even).lower()
    text = f"vecq::level<{wire.source.bits}, {wire.shift}, {even}>({sources[0]})"
    for function, limit in (("at_least", wire.lo), ("at_most", wire.hi)):
        text = text if limit is None else f"vecq::{function}({text}, {limit})"
    return text
