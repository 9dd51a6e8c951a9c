"""The wires of a circuit. Each is a string of `bits` bits, and is driven by one kind of gate."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property


@dataclass(eq=False)
class Wire:
    bits: int
    #: The gates on the longest path from the inputs, this one included.
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        self.depth = max((wire.depth for wire in self.sources), default=0) + (self.luts > 1)

    @property
    def sources(self) -> tuple[Wire, ...]:
        return ()

    @property
    def luts(self) -> float:
        return 0

    def cycle(self, adders_per_cycle: int) -> int:
        """The clock cycle, from 0, in which it is computed."""
        return max(0, self.depth - 1) // adders_per_cycle


@dataclass(eq=False)
class Lane(Wire):
    """A lane of the input beat."""

    index: int


@dataclass(eq=False)
class Adder(Wire):
    """`(left << left_shift) + (right << right_shift)`, all unsigned. One of the shifts is 0.

    If it `subtracts`, `2 ** right.bits - right` takes the place of `right`. With no sign to extend,
    only the bits where the operands overlap need a LUT beside the carry chain.
    """

    left: Wire
    left_shift: int
    right: Wire
    right_shift: int
    subtracts: bool

    @property
    def sources(self) -> tuple[Wire, ...]:
        return self.left, self.right

    @property
    def luts(self) -> float:
        shift = self.left_shift - self.right_shift
        return self.right.bits if self.subtracts else overlap(self.right, self.left, shift)


@dataclass(eq=False)
class Offset(Wire):
    """`constant + sign * (source << shift)`, modulo 2 ** bits. With no source it is a constant."""

    source: Wire | None
    shift: int
    sign: int
    constant: int

    @property
    def sources(self) -> tuple[Wire, ...]:
        return (self.source,) if self.source else ()

    @property
    def luts(self) -> float:
        """An inverter for each bit of the constant that meets one of the source, or each other."""
        if self.source is None:
            return 0
        width = max(0, min(self.source.bits, self.bits - self.shift))
        ones = (self.constant >> self.shift & (1 << width) - 1).bit_count()
        flips_top = self.constant in (0, 1 << self.bits - 1)
        return (
            ones if self.sign > 0 and flips_top else 2 + (ones if self.sign > 0 else width - ones)
        )


@dataclass(eq=False)
class Clamped(Wire):
    """`source >> shift` in two's complement, held to `lo` and `hi` unless they are None.

    If it rounds `to_even`, an odd result whose dropped bits are all zero is first made one less.
    """

    source: Wire
    shift: int
    to_even: bool
    lo: int | None
    hi: int | None

    @property
    def sources(self) -> tuple[Wire, ...]:
        return (self.source,)

    @property
    def luts(self) -> float:
        limited = self.lo is not None or self.hi is not None
        return limited * (self.bits + 1.5) + self.to_even * (1 + self.shift / 5)


def overlap(a: Wire, b: Wire, shift: int) -> int:
    """The positions at which both `a` and `b << shift` have a bit."""
    return max(0, min(a.bits, b.bits + shift) - max(0, shift))


@dataclass(frozen=True, eq=False)
class Netlist:
    """A wire for each output channel. One of fewer bits than the tensor is extended with zeros."""

    outputs: tuple[Wire, ...]

    @cached_property
    def wires(self) -> list[Wire]:
        """All that the outputs depend on, each after its sources."""
        done: dict[Wire, None] = {}
        waiting = list(reversed(self.outputs))
        while waiting:
            if missing := [wire for wire in waiting[-1].sources if wire not in done]:
                waiting += missing
            else:
                done[waiting.pop()] = None
        return list(done)

    def cycles(self, adders_per_cycle: int) -> int:
        """From the inputs to the registers that hold the outputs."""
        return 1 + max(wire.cycle(adders_per_cycle) for wire in self.outputs)
