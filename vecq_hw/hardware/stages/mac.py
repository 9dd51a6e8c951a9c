"""The array of multiply-accumulate units."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.streams import folds

#: A MAC array on weights of up to this many bits takes adders alone.
ADDER_WEIGHT_BITS = 4


@dataclass(eq=False)
class Mac(Stage):
    """The PE x SIMD array. For each pixel, `group_folds` x `out_folds` x `in_folds` steps.

    It reads a group's `in_folds` beats during the first of its `out_folds` passes, keeps them
    for the others, and writes a beat at the end of each pass. If `depthwise`, each PE has a
    lane and a channel of its own, a group fold is PE channels, and SIMD is 1.
    """

    op: ir.Conv
    pe: int
    simd: int
    depthwise: bool

    @property
    def group_inputs(self) -> int:
        return int(self.op.weights.values.shape[3])

    @property
    def group_folds(self) -> int:
        return folds(self.op.groups, self.pe) if self.depthwise else self.op.groups

    @property
    def out_folds(self) -> int:
        return folds(self.op.out_channels // self.op.groups, self.pe)

    @property
    def in_folds(self) -> int:
        return self.op.window.taps * folds(self.group_inputs, self.simd)

    @property
    def depth(self) -> int:
        """Words in the weight memory, which is read in order once a pixel."""
        return self.group_folds * self.out_folds * self.in_folds

    @property
    def cycles(self) -> int:
        return self.outputs[0].tensor.pixels * self.depth

    @property
    def weight_bits(self) -> int:
        return self.depth * self.pe * self.simd * self.op.weights.grid.bits

    @property
    def memory_bits(self) -> int:
        return self.weight_bits + (self.out_folds > 1) * self.in_folds * self.inputs[0].width

    @property
    def uses_multipliers(self) -> bool:
        return self.op.weights.grid.bits > ADDER_WEIGHT_BITS

    @property
    def pipeline_cycles(self) -> int:
        return 9 + (self.simd - 1).bit_length() + 3 * self.uses_multipliers
