"""The array of multiply-accumulate units."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.hardware.loadable import is_loaded
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.streams import folds

#: Unless a plan says otherwise, an array on weights of up to this many bits takes adders alone.
ADDER_WEIGHT_BITS = 4
#: The signed operands that the DSP slices of all AMD families take.
_WIDE_OPERAND, _NARROW_OPERAND = 25, 18


def most_per_dsp(weight_bits: int, x: ir.Tensor) -> int:
    """How many weights one DSP can multiply by one input. Their products may overlap by a bit."""
    if x.bits + (not x.signed) > _NARROW_OPERAND:
        return 1
    return 1 + max(0, _WIDE_OPERAND - weight_bits) // (weight_bits + x.bits - 1)


@dataclass(eq=False)
class Mac(Stage):
    """The PE x SIMD array. For each pixel, `group_folds` x `out_folds` x `in_folds` steps.

    It reads a group's `in_folds` beats during the first of its `out_folds` passes, keeps them
    for the others, and writes a beat at the end of each pass. If `depthwise`, each PE has a
    lane and a channel of its own, a group fold is PE channels, and SIMD is 1.

    If `whole_window`, a Patches stage feeds it, and a group's inputs are one run of channels x taps
    values. A depthwise PE then has a lane for every tap. `per_dsp` PEs share each multiplier, and
    with 0 the array has adders alone.
    """

    op: ir.Conv
    pe: int
    simd: int
    depthwise: bool
    whole_window: bool = False
    per_dsp: int = 0

    @property
    def taps(self) -> int:
        """Runs of `group_inputs` values in a group."""
        return 1 if self.whole_window else self.op.window.taps

    @property
    def group_inputs(self) -> int:
        return self.op.fan_in // self.taps

    @property
    def group_folds(self) -> int:
        return folds(self.op.groups, self.pe) if self.depthwise else self.op.groups

    @property
    def out_folds(self) -> int:
        return folds(self.op.out_channels // self.op.groups, self.pe)

    @property
    def in_folds(self) -> int:
        return self.taps * folds(self.group_inputs, self.simd)

    @property
    def depth(self) -> int:
        """Words in the weight memory, which is read in order once per pixel."""
        return self.group_folds * self.out_folds * self.in_folds

    @property
    def cycles(self) -> int:
        return self.outputs[0].tensor.pixels * self.depth

    @property
    def loads(self) -> bool:
        return is_loaded(self.op)

    @property
    def weight_bits(self) -> int:
        return self.depth * self.pe * self.simd * self.op.weights.grid.bits

    @property
    def memory_bits(self) -> int:
        return self.weight_bits + (self.out_folds > 1) * self.in_folds * self.inputs[0].width

    @property
    def field_bits(self) -> int:
        """From one weight to the next in a shared multiplier's operand."""
        bits = self.op.weights.grid.bits
        product = bits + self.inputs[0].tensor.bits
        return product - ((self.per_dsp - 1) * product + bits > _WIDE_OPERAND)

    @property
    def pipeline_cycles(self) -> int:
        planes = max(2, (self.op.weights.grid.bits - 1).bit_length())
        return 7 + (self.simd - 1).bit_length() + (5 if self.per_dsp else planes)
