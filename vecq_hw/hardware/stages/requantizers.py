"""Stages that map each value by its channel: thresholds, multipliers and tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.loadable import is_loaded
from vecq_hw.hardware.lowering import (
    MAX_SEARCH_LEVELS,
    Folding,
    FoldingOptions,
    folding_options,
    has_two_forms,
    lower,
    pixel_wires,
)
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.lanewise import Lanewise, bits_of
from vecq_hw.hardware.streams import folds
from vecq_hw.hardware.structure import Structure, log2, with_sign
from vecq_hw.ir import Array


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

    def structure(self) -> Structure:
        it = super().structure()
        lanes, words, bits = self.lanes, self.table_folds, self.threshold_bits
        it.add(counter=log2(words), threshold_level=lanes * self.levels * bits)
        # From each level to the next go the value and the path so far.
        it.add(shift_register=lanes * (self.levels - 1) * (bits + log2(words) + self.levels / 2))
        for level in range(self.levels):
            it.rom(f"level{level}", words << level, bits, lanes, self.loads)
        if self.loads:  # else the flags are mostly all alike, and take nothing
            it.rom("falls", words, lanes, loaded=True)
        return it

    def check(self) -> None:
        super().check()
        if self.levels > MAX_SEARCH_LEVELS:
            most = 1 << MAX_SEARCH_LEVELS
            raise self.refusal(f"would search over {most:,} thresholds per channel")


@lower.register
def _lower_threshold(op: ir.Threshold, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    return [Threshold(*pixel_wires(node, name, folding.pe), op)]


@dataclass(eq=False)
class Rescale(Lanewise):
    op: ir.Rescale

    @property
    def multiplier_bits(self) -> int:
        return bits_of(self.op.multiplier)

    @property
    def memory_bits(self) -> int:
        return self.lanes * self.folds * (self.multiplier_bits + bits_of(self.op.addend))

    @property
    def pipeline_cycles(self) -> int:
        return 10

    def structure(self) -> Structure:
        it = super().structure()
        it.add(counter=log2(self.folds), clamp=self.outputs[0].width)
        factor_bits = self.multiplier_bits + bool(self.op.multiplier.min() >= 0)
        it.multipliers(self.lanes, with_sign(self.inputs[0].tensor), factor_bits)
        it.rom("constants", self.folds, self.memory_bits // self.folds)
        return it


@lower.register
def _lower_rescale(op: ir.Rescale, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    form = Threshold if folding.thresholds else Rescale
    return [form(*pixel_wires(node, name, folding.pe), op)]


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
        return self.lanes * self.table_folds * sum(v.shape[1] * bits_of(v) for v in varying)

    @property
    def pipeline_cycles(self) -> int:
        return 13

    def structure(self) -> Structure:
        it = super().structure()
        x, op, lanes = self.inputs[0].tensor, self.op, self.lanes
        factor_bits = int(abs(op.multiplier).max()).bit_length() + 1
        more_shift = int(op.shift.max()) - self.least_shift
        it.add(counter=log2(self.table_folds), clamp=self.outputs[0].width)
        it.rom("constants", self.table_folds, self.memory_bits // self.table_folds)
        if self.multiplies:
            it.multipliers(lanes, with_sign(x), factor_bits)
        it.add(threshold_level=lanes * (self.pieces - 1) * x.bits)
        it.add(select=lanes * (self.pieces - 1) * (factor_bits + self.sum_bits) / 2)
        it.add(add_sum=lanes * self.sum_bits * (1 + bool(op.tie.any())))
        it.add(convert_shift=lanes * (self.sum_bits - self.least_shift) * more_shift.bit_length())
        return it


@lower.register
def _lower_piecewise(op: ir.Piecewise, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    form = Threshold if folding.thresholds and has_two_forms(node) else Piecewise
    return [form(*pixel_wires(node, name, folding.pe), op)]


@folding_options.register
def _multiplier_options(op: ir.Rescale | ir.Piecewise, node: ir.Node) -> FoldingOptions:
    settings = ("lanes", "form") if has_two_forms(node) else ("lanes",)
    return FoldingOptions(node.output.channels, settings=settings)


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

    def structure(self) -> Structure:
        it = super().structure()
        y = self.outputs[0]
        it.add(counter=log2(self.table_folds))
        index_bits = max(1, log2(self.op.values.shape[1]))
        it.rom("values", self.table_folds << index_bits, y.tensor.bits, y.lanes)
        return it


@lower.register
def _lower_table(op: ir.Table, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    return [Table(*pixel_wires(node, name, folding.pe), op)]
