"""The module of a Circuit stage: its netlist, with registers between the cycles."""

from __future__ import annotations

from functools import singledispatch

from vecq_hw.hardware.circuits import Adder, Clamped, Lane, Offset, Wire
from vecq_hw.hardware.stages.circuit import Circuit


def circuit_lines(stage: Circuit) -> list[str]:
    """The module's body, after its handshake."""
    netlist, pace, bits = stage.netlist, stage.adders_per_cycle, stage.outputs[0].tensor.bits
    names = {wire: f"w{i}" for i, wire in enumerate(netlist.wires)}
    delays = dict.fromkeys(names, 0)
    lines, registers = [], []

    def at(wire: Wire, cycle: int) -> str:
        """Constants need no register."""
        late = cycle - wire.cycle(pace) if isinstance(wire, Lane) or wire.sources else 0
        for delay in range(delays[wire] + 1, late + 1):
            name, before = f"{names[wire]}_{delay}", f"{names[wire]}_{delay - 1}".removesuffix("_0")
            lines.append(f"logic [{wire.bits - 1}:0] {name};")
            registers.append(f"    {name} <= {before};")
            delays[wire] = delay
        return f"{names[wire]}_{late}".removesuffix("_0")

    for wire, name in names.items():
        text = _expression(wire, *(at(source, wire.cycle(pace)) for source in wire.sources))
        lines.append(f"wire [{wire.bits - 1}:0] {name} = {text};")
    lanes = [_field(at(w, stage.pipeline_cycles), w.bits, 0, bits) for w in netlist.outputs]
    lanes += [f"{bits}'d0"] * (stage.lanes - len(lanes))
    lines += [f"assign out_data[{i * bits}+:{bits}] = {text};" for i, text in enumerate(lanes)]
    if registers:
        lines += ["always_ff @(posedge clk)", "  if (in_ready) begin", *registers, "  end"]
    return lines


def _field(name: str, bits: int, low: int, count: int, fill: str = "1'b0") -> str:
    """`count` bits of a wire from bit `low` on, with zeros below its first and `fill` above."""
    below = min(count, max(0, -low))
    first = max(0, low)
    taken = max(0, min(bits - first, count - below))
    above = count - below - taken
    parts = [f"{above}'d0" if fill == "1'b0" else f"{{{above}{{{fill}}}}}"] * (above > 0)
    parts += [name if taken == bits else f"{name}[{first + taken - 1}:{first}]"] * (taken > 0)
    parts += [f"{below}'d0"] * (below > 0)
    return parts[0] if len(parts) == 1 else f"{{{', '.join(parts)}}}"


@singledispatch
def _expression(wire: Wire, *sources: str) -> str:
    assert isinstance(wire, Lane)
    return f"in_data[{wire.index * wire.bits}+:{wire.bits}]"


@_expression.register
def _adder(wire: Adder, left: str, right: str) -> str:
    """The bits below the higher operand pass by the adder, unless they are subtracted."""
    low = wire.right_shift if wire.subtracts else max(wire.left_shift, wire.right_shift)
    a = _field(left, wire.left.bits, low - wire.left_shift, wire.bits - low)
    fill, sign = ("1'b1", "-") if wire.subtracts else ("1'b0", "+")
    b = _field(right, wire.right.bits, low - wire.right_shift, wire.bits - low, fill)
    name, lower = (left, wire.left) if wire.right_shift else (right, wire.right)
    return f"{{{a} {sign} {b}, {_field(name, lower.bits, 0, low)}}}" if low else f"{a} {sign} {b}"


@_expression.register
def _offset(wire: Offset, source: str = "") -> str:
    if wire.source is None:
        return f"{wire.bits}'d{wire.constant}"
    count, (high, low) = wire.bits - wire.shift, divmod(wire.constant, 1 << wire.shift)
    text = _field(source, wire.source.bits, 0, count)
    if wire.sign < 0:
        text = f"{count}'d{high} - {text}"
    elif high:
        text += f" {'^' if high == 1 << count - 1 else '+'} {count}'d{high}"
    return f"{{{text}, {wire.shift}'d{low}}}" if wire.shift else text


@_expression.register
def _clamp(wire: Clamped, source: str) -> str:
    """Limits at powers of two need no comparator."""
    size, shift, bits = wire.source.bits, wire.shift, wire.bits
    sign, even = f"{source}[{size - 1}]", f"|{source}[{shift - 1}:0]" if shift else "1'b0"
    lowest = f"{source}[{shift}] && ({even})" if wire.to_even else f"{source}[{shift}]"

    def level(count: int) -> str:
        upper = [_field(source, size, shift + 1, count - 1, sign)] if count > 1 else []
        return f"{{{', '.join([*upper, lowest])}}}"

    def beyond(limit: int, relation: str) -> str:
        power = limit + 1 if relation == ">" else -limit
        if (limit, relation) == (0, "<"):
            return sign
        if power > 1 and power.bit_count() == 1 and shift + power.bit_length() < size:
            upper = f"{source}[{size - 2}:{shift + power.bit_length() - 1}]"
            return f"!{sign} && (|{upper})" if relation == ">" else f"{sign} && !(&{upper})"
        count = size - shift
        return f"$signed({level(count)}) {relation} $signed({count}'d{limit % (1 << count)})"

    text = level(bits)
    for limit, relation in ((wire.hi, ">"), (wire.lo, "<")):
        if limit is not None:
            text = f"{beyond(limit, relation)} ? {bits}'d{limit % (1 << bits)} : {text}"
    return text
