"""From a run of dense layers and requantizers to one netlist."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.circuits.sums import Arithmetic, Summand, digit_count, digits
from vecq_hw.hardware.circuits.wires import Clamped, Lane, Netlist, Wire
from vecq_hw.ir import Array

#: Adders are shared among this many inputs at a time, since the search is quadratic in them.
_SHARED_INPUTS = 64
_MOST_WEIGHTS = 1 << 16
#: Every wire then fits a machine word, with room for the biases of subtractions.
_WIDEST = 1 << 54


class _Code(NamedTuple):
    """A channel's value as its tensor stores it, and its range."""

    wire: Wire
    lo: int
    hi: int


def can_unroll(node: ir.Node) -> bool:
    op, x = node.op, node.inputs[0]
    if isinstance(op, ir.Conv):
        largest = op.fan_in << op.weights.grid.bits + x.bits
        return op.weights.values.size <= _MOST_WEIGHTS and largest + node.output.magnitude < _WIDEST
    if not isinstance(op, ir.Rescale | ir.Piecewise):
        return False
    line = _as_line(op)
    largest = max(abs(line.totals(x)).max(), int(abs(line.multiplier).max()) << x.bits)
    fits = largest < _WIDEST and 1 << int(line.shift.max()) < _WIDEST
    return bool(fits and line.multiplier.shape[1] == 1 and line.tie.max() <= 1)


def rough_luts(node: ir.Node) -> float:
    """What the node will take, without the time that the search for shared adders costs."""
    op, x = node.op, node.inputs[0]
    if isinstance(op, ir.Conv):
        values = op.weights.values >> op.weights.grid.step - 1
        return 0.5 * float(digit_count(values).sum()) * (x.bits + 1)
    assert isinstance(op, ir.Rescale | ir.Piecewise)
    adders = max(0, float(digit_count(op.multiplier).mean()) - 1)
    return x.channels * (adders * x.bits + node.output.bits + 4)


@lru_cache(maxsize=16)
def circuit_of(nodes: tuple[ir.Node, ...], lanes: int, taps_inner: bool) -> Netlist:
    """`lanes` values come in. If `taps_inner`, they are the taps of one channel after another."""
    x = nodes[0].inputs[0]
    codes = [_Code(Lane(x.bits, i), x.lo, x.hi) for i in range(lanes)]
    arithmetic, terms = _start(codes, x)
    for node in nodes:
        op, y = node.op, node.output
        if isinstance(op, ir.Conv):
            arithmetic, terms = _start(codes, node.inputs[0])
            terms = _dense(arithmetic, terms, op, taps_inner and node is nodes[0])
            codes = [_Code(term.as_wire(y.bits), *arithmetic.range_of(term)) for term in terms]
        else:
            assert isinstance(op, ir.Rescale | ir.Piecewise)
            line = _as_line(op)
            codes = [_requantize(arithmetic, t, line, c, y) for c, t in enumerate(terms)]
            arithmetic, terms = _start(codes, y)
    return Netlist(tuple(code.wire for code in codes))


def _as_line(op: ir.Rescale | ir.Piecewise) -> ir.Piecewise:
    return op if isinstance(op, ir.Piecewise) else op.as_piecewise()


def _start(codes: list[_Code], x: ir.Tensor) -> tuple[Arithmetic, list[Summand]]:
    """Signed codes are raised by half their range, which only flips their top bit."""
    bias = x.signed << x.bits - 1
    wires = [Summand(c.wire, constant=bias).as_wire(x.bits) if bias else c.wire for c in codes]
    pairs = list(zip(wires, codes, strict=True))
    terms = [
        Summand(wire, constant=-bias) if code.lo < code.hi else Summand(None, constant=code.lo)
        for wire, code in pairs
    ]
    return Arithmetic([(wire, code.lo + bias, code.hi + bias) for wire, code in pairs]), terms


def _dense(
    arithmetic: Arithmetic, inputs: list[Summand], op: ir.Conv, taps_inner: bool
) -> list[Summand]:
    values = op.weights.values.astype(np.int64)
    values = np.moveaxis(values, 3, 1) if taps_inner else values
    results: list[Summand] = []
    for group, matrix in enumerate(values.reshape(op.groups, -1, op.fan_in)):
        own = inputs[group * op.fan_in : (group + 1) * op.fan_in]
        if op.weights.grid.step == 1 or len(matrix) < 3:
            results += map(arithmetic.total, _products(arithmetic, own, matrix))
            continue
        signs, columns = _odd_parts(matrix)
        even = np.vstack([(matrix - np.outer(signs, columns)) // 2, columns])
        *rows, odd = _products(arithmetic, own, even)
        total = arithmetic.total(odd)
        for row, sign in zip(rows, signs.tolist(), strict=True):
            results.append(arithmetic.total([*(t.times(1, 1) for t in row), total.times(sign, 0)]))
    return results


def _odd_parts(matrix: Array) -> tuple[Array, Array]:
    """A sign for each row and each column, whose products leave even weights of the fewest digits.

    What is taken from the weights is then one sum of the inputs, which all rows share.
    """
    saved = digit_count(matrix + 1).astype(np.int64) - digit_count(matrix - 1).astype(np.int64)
    found = []
    for columns in np.where(saved[:_SHARED_INPUTS] >= 0, 1, -1):
        for _ in range(4):
            rows = np.where(saved @ columns >= 0, 1, -1)
            columns = np.where(rows @ saved >= 0, 1, -1)
        found.append((rows @ saved @ columns, rows, columns))
    return max(found, key=lambda entry: entry[0])[1:]


def _products(arithmetic: Arithmetic, inputs: list[Summand], matrix: Array) -> list[list[Summand]]:
    rows: list[list[Summand]] = [[] for _ in matrix]
    for start in range(0, len(inputs), _SHARED_INPUTS):
        some = slice(start, start + _SHARED_INPUTS)
        for row, terms in zip(
            rows, arithmetic.shared_terms(inputs[some], matrix[:, some]), strict=True
        ):
            row += terms
    return rows


def _requantize(
    arithmetic: Arithmetic, x: Summand, op: ir.Piecewise, channel: int, y: ir.Tensor
) -> _Code:
    row = channel % len(op.lo)
    factor, addend, shift, tie = (
        int(v[row, 0]) for v in (op.multiplier, op.addend, op.shift, op.tie)
    )
    total = arithmetic.total([x.times(*digit) for digit in digits(factor)]).plus(addend)
    least, most = arithmetic.range_of(total)
    first, last, lo, hi = least - tie >> shift, most >> shift, int(op.lo[row]), int(op.hi[row])
    ends = [min(max(level, lo), hi) for level in (first, last)]
    bits = y.bits if y.signed else ir.bits_for(0, ends[1])
    if ends[0] == ends[1]:
        return _Code(Summand(None, constant=ends[0]).as_wire(bits), ends[0], ends[1])
    source = total.as_wire(shift + max(ir.bits_for(min(-1, first), max(0, last)), 2))
    limits = lo if first < lo else None, hi if last > hi else None
    return _Code(Clamped(bits, source, shift, bool(tie), *limits), ends[0], ends[1])
