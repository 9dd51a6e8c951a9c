"""Sums of constant multiples, with each adder shared by as many of them as can use it.

A constant is written in the fewest signed binary digits, so that a sum is a list of shifted terms.
The pair of terms that saves the most over all sums then becomes one adder, again and again.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw.hardware.circuits.wires import Adder, Offset, Wire, overlap
from vecq_hw.ir import Array


@dataclass(frozen=True)
class Summand:
    """The number `constant + sign * (wire << shift)`, with the wire read as unsigned."""

    wire: Wire | None
    shift: int = 0
    sign: int = 1
    constant: int = 0

    def times(self, sign: int, shift: int) -> Summand:
        return Summand(
            self.wire, self.shift + shift, self.sign * sign, sign * self.constant << shift
        )

    def plus(self, constant: int) -> Summand:
        return replace(self, constant=self.constant + constant)

    def as_wire(self, bits: int) -> Wire:
        """Its lowest `bits` bits in two's complement."""
        source = self.wire if self.shift < bits else None
        return Offset(bits, source, self.shift, self.sign, self.constant % (1 << bits))


def digits(number: int) -> Iterator[tuple[int, int]]:
    """The sign and position of each digit, in the form where no two are neighbours."""
    position = 0
    while number:
        if number & 1:
            yield (sign := 2 - (number & 3)), position
            number -= sign
        number, position = number >> 1, position + 1


def digit_count(numbers: Array) -> Array:
    """As many as `digits` gives, for each."""
    size = np.abs(numbers.astype(np.int64))
    marks = np.ascontiguousarray((size + (size >> 1)) ^ (size >> 1))
    return np.asarray(np.unpackbits(marks[..., None].view(np.uint8), axis=-1).sum(axis=-1))


class Arithmetic:
    """Builds adders over some input wires, and knows the exact range of each."""

    def __init__(self, ranges: Sequence[tuple[Wire, int, int]]) -> None:
        self.spread = np.array([hi - lo for _, lo, hi in ranges], np.int64)
        #: A wire's value when all inputs are at their least, and how much it grows with each.
        self.forms: dict[Wire, tuple[int, Array]] = {
            wire: (lo, factors)
            for (wire, lo, _), factors in zip(
                ranges, np.eye(len(ranges), dtype=np.int64), strict=True
            )
        }

    def range_of(self, term: Summand) -> tuple[int, int]:
        ends = self._range(*self.forms[term.wire]) if term.wire else (0, 0)
        lo, hi = sorted(term.constant + term.sign * (end << term.shift) for end in ends)
        return lo, hi

    def _range(self, base: int, factors: Array) -> tuple[int, int]:
        moves = factors * self.spread
        return base + int(moves[moves < 0].sum()), base + int(moves[moves > 0].sum())

    def add(self, a: Summand, b: Summand) -> Summand:
        if a.wire is None or b.wire is None:
            return b.plus(a.constant) if a.wire is None else a.plus(b.constant)
        subtracts = a.sign != b.sign
        if subtracts and (a.wire.bits, -a.shift) < (b.wire.bits, -b.shift):
            return self.add(b, a)  # the narrower has fewer bits to invert
        shift = min(a.shift, b.shift)
        up_a, up_b = a.shift - shift, b.shift - shift
        (base_a, factors_a), (base_b, factors_b) = self.forms[a.wire], self.forms[b.wire]
        bias, sign = subtracts << b.wire.bits + up_b, a.sign * b.sign
        base = (base_a << up_a) + sign * (base_b << up_b) + bias
        factors = (factors_a << up_a) + sign * (factors_b << up_b)
        bits = max(self._range(base, factors)[1].bit_length(), 1 + max(up_a, up_b))
        wire = Adder(bits, a.wire, up_a, b.wire, up_b, subtracts)
        self.forms[wire] = base, factors
        return Summand(wire, shift, a.sign, a.constant + b.constant - a.sign * (bias << shift))

    def total(self, terms: Sequence[Summand]) -> Summand:
        """Adds the earliest terms first, and of those the smallest."""

        def entry(term: Summand, number: int) -> tuple[int, int, int, Summand]:
            depth, top = (term.wire.depth, term.wire.bits + term.shift) if term.wire else (0, 0)
            return depth, top, number, term

        heap = sorted(entry(term, i) for i, term in enumerate(terms or [Summand(None)]))
        while len(heap) > 1:
            first, second = heapq.heappop(heap), heapq.heappop(heap)
            heapq.heappush(heap, entry(self.add(first[3], second[3]), first[2]))
        return heap[0][3]

    def shared_terms(self, inputs: Sequence[Summand], matrix: Array) -> list[list[Summand]]:
        """For each row of `matrix`, terms whose total is its product with `inputs`."""
        return _Sharing(self, inputs, matrix).run()


#: Two wires by number, how far the second is shifted above the first, and the product of signs.
_Pair = tuple[int, int, int, int]


class _Sharing:
    def __init__(self, arithmetic: Arithmetic, inputs: Sequence[Summand], matrix: Array) -> None:
        self.arithmetic = arithmetic
        self.wires: list[Wire] = []
        #: For each sum, the sign of each wire that it has at each shift.
        self.rows: list[dict[tuple[int, int], int]] = [{} for _ in matrix]
        self.constants = [0] * len(matrix)
        self.counts: Counter[_Pair] = Counter()
        self.fresh: set[_Pair] = set()
        for term, column in zip(inputs, matrix.T.tolist(), strict=True):
            self.wires += [term.wire] if term.wire else []
            for row, weight in enumerate(column):
                for digit in digits(weight):
                    self._insert(row, term.times(*digit))

    def run(self) -> list[list[Summand]]:
        heap: list[tuple[int, int, _Pair]] = []
        while self.fresh or heap:
            for pair in self.fresh:
                self._offer(heap, pair)
            self.fresh.clear()
            if heap:
                loss, _, pair = heapq.heappop(heap)
                if -loss == self._gain(pair):
                    self._share(pair)
                else:  # some of its uses have gone since
                    self._offer(heap, pair)
        return [
            [Summand(None, constant=constant)]
            + [Summand(self.wires[wire], shift, sign) for (wire, shift), sign in row.items()]
            for row, constant in zip(self.rows, self.constants, strict=True)
        ]

    def _gain(self, pair: _Pair) -> int:
        """The uses beyond the first, weighted by the share of the sum's bits that need an adder."""
        first, second, apart = self.wires[pair[0]], self.wires[pair[1]], pair[2]
        span = max(first.bits, second.bits + apart) - min(0, apart)
        return 100 * (self.counts[pair] - 1) * overlap(first, second, apart) // span

    def _offer(self, heap: list[tuple[int, int, _Pair]], pair: _Pair) -> None:
        if self.counts[pair] > 1 and (gain := self._gain(pair)) > 0:
            heapq.heappush(heap, (-gain, max(self.wires[i].depth for i in pair[:2]), pair))

    def _share(self, pair: _Pair) -> None:
        first, second, apart, product = pair
        below = max(0, -apart)
        a, b = (
            Summand(self.wires[first], below),
            Summand(self.wires[second], below + apart, product),
        )
        shared = self.arithmetic.add(a, b)
        assert shared.wire
        self.wires.append(shared.wire)
        for i, row in enumerate(self.rows):
            for shift in [shift for wire, shift in row if wire == first]:
                sign = row.get((first, shift))
                if sign and row.get((second, shift + apart)) == sign * product:
                    self._remove(row, first, shift)
                    self._remove(row, second, shift + apart)
                    self._insert(i, shared.times(sign, shift - below))

    def _insert(self, row: int, term: Summand) -> None:
        """The term's wire is the newest, if it has one."""
        self.constants[row] += term.constant
        if term.wire:
            key = len(self.wires) - 1, term.shift
            pairs = _pairs(self.rows[row], key, term.sign)
            self.counts.update(pairs)
            self.fresh.update(pairs)
            self.rows[row][key] = term.sign

    def _remove(self, row: dict[tuple[int, int], int], wire: int, shift: int) -> None:
        for pair in _pairs(row, (wire, shift), row.pop((wire, shift))):
            self.counts[pair] -= 1


def _pairs(row: dict[tuple[int, int], int], key: tuple[int, int], sign: int) -> list[_Pair]:
    wire, shift = key
    return [
        (other[0], wire, shift - other[1], its * sign)
        if other < key
        else (wire, other[0], other[1] - shift, its * sign)
        for other, its in row.items()
    ]
