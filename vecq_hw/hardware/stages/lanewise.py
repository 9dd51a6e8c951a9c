"""Stages whose lanes each work on one channel at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.loadable import is_loaded
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.streams import folds
from vecq_hw.ir import Array


class Lanewise(Stage):
    """One beat out for each beat in. Channel c is in lane c % lanes of fold c // lanes."""

    @property
    def folds(self) -> int:
        return folds(self.outputs[0].tensor.channels, self.lanes)


def _bits(values: Array) -> int:
    return ir.bits_for(int(values.min()), int(values.max()))


@dataclass(eq=False)
class Threshold(Lanewise):
    """A binary search of `levels` comparisons. `source` may multiply, if this is cheaper."""

    source: ir.Threshold | ir.Rescale | ir.Piecewise

    @cached_property
    def op(self) -> ir.Threshold:
        if not isinstance(self.source, ir.Threshold):
            return self.source.as_threshold(self.inputs[0].tensor)
        return self.source

    @property
    def loads(self) -> bool:
        return is_loaded(self.source)

    @property
    def levels(self) -> int:
        y = self.outputs[0].tensor
        return max(1, (y.hi - y.lo).bit_length())

    @property
    def table_folds(self) -> int:
        op = self.source
        return folds(len(op.sign if isinstance(op, ir.Threshold) else op.multiplier), self.lanes)

    @property
    def threshold_bits(self) -> int:
        return ir.bits_for(self.inputs[0].tensor.lo, self.inputs[0].tensor.hi + 1)

    @property
    def memory_bits(self) -> int:
        return self.lanes * self.table_folds * (((1 << self.levels) - 1) * self.threshold_bits + 1)

    @property
    def pipeline_cycles(self) -> int:
        return 2 + 3 * self.levels


@dataclass(eq=False)
class Rescale(Lanewise):
    op: ir.Rescale

    @property
    def multiplier_bits(self) -> int:
        return _bits(self.op.multiplier)

    @property
    def memory_bits(self) -> int:
        return self.lanes * self.folds * (self.multiplier_bits + _bits(self.op.addend))

    @property
    def pipeline_cycles(self) -> int:
        return 10


@dataclass(eq=False)
class Piecewise(Lanewise):
    op: ir.Piecewise

    @property
    def table_folds(self) -> int:
        return folds(len(self.op.lo), self.lanes)

    @property
    def pieces(self) -> int:
        return int(self.op.multiplier.shape[1])

    @property
    def least_shift(self) -> int:
        return int(self.op.shift.min())

    @cached_property
    def constants(self) -> dict[str, Array]:
        """Each is (rows, pieces), or (rows, 2) for the limits. Shifts count from the least."""
        op, first = self.op, self.inputs[0].tensor.lo
        return {
            "start": np.insert(op.starts, 0, first, axis=1),
            "factor": op.multiplier,
            "addend": op.addend,
            "tie": op.tie,
            "shift": op.shift - self.least_shift,
            "limit": np.column_stack([op.lo, op.hi]),
        }

    @cached_property
    def sum_bits(self) -> int:
        """With a sign. It also holds the limits above the largest shift."""
        op = self.op
        totals, room = op.totals(self.inputs[0].tensor), int(op.shift.max())
        ends = totals.min(), totals.max(), int(op.lo.min()) << room, int(op.hi.max()) << room
        return max(ir.bits_for(min(-1, *ends), max(ends)), room + 2)

    @property
    def multiplies(self) -> bool:
        """A shift has no factor but -1, 0 and 1."""
        return bool(np.abs(self.op.multiplier).max() > 1)

    @cached_property
    def memory_bits(self) -> int:
        """A constant that is the same throughout takes no memory."""
        varying = (v for v in self.constants.values() if (v != v[0]).any())
        return self.lanes * self.table_folds * sum(v.shape[1] * _bits(v) for v in varying)

    @property
    def pipeline_cycles(self) -> int:
        return 13


@dataclass(eq=False)
class Table(Lanewise):
    op: ir.Table

    @property
    def table_folds(self) -> int:
        return 1 if len(self.op.values) == 1 else self.folds

    @property
    def memory_bits(self) -> int:
        return self.table_folds * self.op.values.shape[1] * self.outputs[0].width

    @property
    def pipeline_cycles(self) -> int:
        return 4


@dataclass(eq=False)
class Add(Lanewise):
    op: ir.Add

    @property
    def memory_bits(self) -> int:
        return self.lanes * self.folds * (_bits(self.op.left) + _bits(self.op.right))

    @property
    def pipeline_cycles(self) -> int:
        return 10


class Mul(Lanewise):
    """`a * b`, lane by lane."""

    @property
    def pipeline_cycles(self) -> int:
        return 10


@dataclass(eq=False)
class Embedding(Lanewise):
    """Reads a token, and writes the `folds` beats of its row."""

    op: ir.Embedding

    @property
    def weight_bits(self) -> int:
        return len(self.op.weights.values) * self.folds * self.lanes * self.op.weights.grid.bits

    @property
    def pipeline_cycles(self) -> int:
        return 4
