"""Stages whose lanes each work on one channel at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from vecq_hw import ir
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
    """A binary search of `levels` comparisons. `source` may be a Rescale, if that is cheaper."""

    source: ir.Threshold | ir.Rescale

    @cached_property
    def op(self) -> ir.Threshold:
        if isinstance(self.source, ir.Rescale):
            return self.source.as_threshold(self.inputs[0].tensor)
        return self.source

    @property
    def levels(self) -> int:
        y = self.outputs[0].tensor
        return max(1, (y.hi - y.lo).bit_length())

    @property
    def table_folds(self) -> int:
        shared = isinstance(self.source, ir.Threshold) and len(self.source.sign) == 1
        return 1 if shared else self.folds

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
