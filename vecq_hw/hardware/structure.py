"""What the Verilog module of a stage is built from: memories, multipliers and kinds of logic.

Logic is counted in bits of adders, multiplexers and so on. resources.py prices each kind in LUTs.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from vecq_hw import ir
from vecq_hw.hardware.storage import Memory, power_of_two
from vecq_hw.hardware.streams import MIN_DEPTH, Stream, folds

#: A delay line of up to this many steps is made of registers, the longest as LUTs that shift.
SHORT_DELAY = 3


@dataclass
class Structure:
    logic: dict[str, float] = field(default_factory=dict)
    dsps: float = 0
    memories: dict[str, Memory] = field(default_factory=dict)

    def add(self, **amounts: float) -> None:
        for kind, amount in amounts.items():
            self.logic[kind] = self.logic.get(kind, 0) + amount

    def rom(self, role: str, depth: int, width: int, copies: int = 1, loaded: bool = False) -> None:
        if width:
            self.memories[role] = Memory(depth, width, copies, written=loaded)

    def ram(self, role: str, beats: int, width: int, copies: int = 1) -> None:
        self.memories[role] = Memory(power_of_two(beats), width, copies, written=True)

    def delay_line(self, role: str, steps: int, width: int) -> None:
        if steps > SHORT_DELAY and width:
            self.ram(role, steps - 1, width)
        elif steps == SHORT_DELAY:
            self.add(shift_register=width)

    def multipliers(self, count: int, a_bits: int, b_bits: int) -> None:
        """Signed ones, cut into 18-bit pieces. Yosys builds the smallest from LUTs."""
        if a_bits + b_bits < 9:
            self.add(product_tree=count * a_bits * b_bits)
            return
        pieces = max(1, folds(a_bits - 1, 17)) * max(1, folds(b_bits - 1, 17))
        self.dsps += count * pieces
        self.add(partial_product=count * (pieces - 1) * min(a_bits, b_bits))


def of_fifo(stream: Stream) -> Structure:
    it = Structure()
    if stream.direct:
        return it
    if stream.depth <= MIN_DEPTH:
        it.add(handshake=1, fifo_spare=stream.width)
    else:
        it.add(handshake=1, fifo_address=log2(stream.depth))
        it.ram("fifo", stream.depth, stream.width)
    return it


def log2(count: int) -> int:
    """Rounded up: the bits of a counter over `count` steps."""
    return (count - 1).bit_length()


def with_sign(x: ir.Tensor) -> int:
    """The bits of `x` as a signed operand."""
    return x.bits + (not x.signed)


def tree_bits(terms: int, bits: int) -> int:
    """The bits of all adders in a tree."""
    return sum(folds(terms, 1 << level) // 2 * (bits + level) for level in range(log2(terms)))
