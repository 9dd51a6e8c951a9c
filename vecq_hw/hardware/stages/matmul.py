"""The product of two activation matrices."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.streams import folds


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
