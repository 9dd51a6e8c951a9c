"""The product of two activation matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.lowering import Folding, FoldingOptions, folding_options, lower
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.steps import Steps
from vecq_hw.hardware.streams import Layout, Stream, folds
from vecq_hw.hardware.structure import Structure, log2, tree_bits, with_sign


@dataclass(eq=False)
class MatMul(Stage):
    """Reads all of `b` into memory, and then works through `a` as a Mac does with its weights.

    `b` comes SIMD terms per beat if it is transposed, and else PE results per beat. Its pixels go
    to `banks` memories in turn, so that a step reads PE x SIMD values at once.
    """

    op: ir.MatMul
    pe: int
    simd: int
    terms: int
    results: int
    pixels: int

    @property
    def parallelism(self) -> tuple[int, ...]:
        return self.pe, self.simd

    @property
    def in_folds(self) -> int:
        return folds(self.terms, self.simd)

    @property
    def out_folds(self) -> int:
        return folds(self.results, self.pe)

    @property
    def depth(self) -> int:
        """Words in each bank, and steps for each pixel of `a`."""
        return self.op.groups * self.out_folds * self.in_folds

    @property
    def banks(self) -> int:
        return self.pe if self.op.transposed else self.simd

    @property
    def cycles(self) -> int:
        return self.inputs[1].beats + self.pixels * self.depth

    @property
    def memory_bits(self) -> int:
        a, b = self.inputs
        return self.banks * self.depth * b.width + (self.out_folds > 1) * self.in_folds * a.width

    @property
    def pipeline_cycles(self) -> int:
        return 12 + (self.simd - 1).bit_length()

    def timing(self) -> Steps:
        loads = self.inputs[1].beats
        step = np.arange(self.cycles) - loads
        reads = (step >= 0) & (step // self.in_folds % self.out_folds == 0)
        writes = (step >= 0) & (step % self.in_folds == self.in_folds - 1)
        return Steps.dense(self.cycles, (reads, slice(loads)), (writes,))

    def structure(self) -> Structure:
        it = super().structure()
        (a, b), y = self.inputs, self.outputs[0]
        it.add(counter=3 * log2(self.depth), accumulator=y.width)
        it.add(product_tree=self.pe * tree_bits(self.simd, a.tensor.bits + b.tensor.bits))
        it.multipliers(self.pe * self.simd, with_sign(a.tensor), with_sign(b.tensor))
        it.ram("matrix", self.depth, b.width, self.banks)
        if self.out_folds > 1:
            it.ram("replay", self.in_folds, a.width)
        return it


@folding_options.register
def _matmul_options(op: ir.MatMul, node: ir.Node) -> FoldingOptions:
    terms, results = op.matrix_shape(node.inputs[1])
    return FoldingOptions(results, terms, ("pe", "simd"))


@lower.register
def _lower_matmul(op: ir.MatMul, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    (a, b), pe, simd = node.inputs, folding.pe, folding.simd
    terms, results = op.matrix_shape(b)
    by_term, by_result = Layout.of(simd, terms), Layout.of(pe, results)
    inputs = Stream(a, by_term), Stream(b, by_term if op.transposed else by_result)
    outputs = (Stream(node.output, by_result),)
    return [MatMul(name, node.name, inputs, outputs, op, pe, simd, terms, results, a.pixels)]
