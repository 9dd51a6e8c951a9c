"""Stages whose lanes each work on one channel at a time. requantizers.py has more of them."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.hardware.lowering import Folding, lower, pixel_stream, pixel_wires
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.steps import EVERY, Steps
from vecq_hw.hardware.streams import folds
from vecq_hw.hardware.structure import Structure, log2, with_sign
from vecq_hw.ir import Array


class Lanewise(Stage):
    """One beat out for each beat in. Channel c is in lane c % lanes of fold c // lanes."""

    @property
    def folds(self) -> int:
        return folds(self.outputs[0].tensor.channels, self.lanes)


def bits_of(values: Array) -> int:
    return ir.bits_for(int(values.min()), int(values.max()))


@dataclass(eq=False)
class Add(Lanewise):
    op: ir.Add

    @property
    def memory_bits(self) -> int:
        return self.lanes * self.folds * (bits_of(self.op.left) + bits_of(self.op.right))

    @property
    def pipeline_cycles(self) -> int:
        return 10

    def structure(self) -> Structure:
        it = super().structure()
        factors = self.op.left, self.op.right
        uniform = all((factor == factor[0]).all() for factor in factors)
        it.add(add_sum=self.outputs[0].width)
        if not uniform:
            it.add(counter=log2(self.folds))
            it.rom("constants", self.folds, self.memory_bits // self.folds)
        for x, factor in zip(self.inputs, factors, strict=True):
            largest = int(abs(factor).max())
            if not uniform or largest.bit_count() > 1:
                it.multipliers(self.lanes, with_sign(x.tensor), largest.bit_length() + 1)
        return it


@lower.register
def _lower_add(op: ir.Add, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    return [Add(*pixel_wires(node, name, folding.pe), op)]


class Mul(Lanewise):
    """`a * b`, lane by lane."""

    @property
    def pipeline_cycles(self) -> int:
        return 10

    def structure(self) -> Structure:
        it = super().structure()
        it.multipliers(self.lanes, *(with_sign(x.tensor) for x in self.inputs))
        return it


@lower.register
def _lower_mul(op: ir.Mul, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    return [Mul(*pixel_wires(node, name, folding.pe))]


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

    def timing(self) -> Steps:
        return Steps.dense(self.cycles, (slice(None, None, self.folds),), (EVERY,))

    def structure(self) -> Structure:
        it = super().structure()
        width = self.lanes * self.op.weights.grid.bits
        it.add(counter=2 * log2(self.weight_bits // width))
        it.rom("weights", self.weight_bits // width, width)
        return it


@lower.register
def _lower_embedding(op: ir.Embedding, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    tokens, rows = pixel_stream(node.inputs[0], 1), pixel_stream(node.output, folding.pe)
    return [Embedding(name, node.name, (tokens,), (rows,), op)]
