"""The array of multiply-accumulate units, and how a Conv is lowered to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.loadable import MOST_WORDS, is_loaded
from vecq_hw.hardware.lowering import (
    WINDOWS,
    Folding,
    FoldingOptions,
    folding_options,
    is_depthwise,
    lower,
    pixel_stream,
)
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.line_buffers import window_stage
from vecq_hw.hardware.stages.patches import has_whole_window, patch_stages
from vecq_hw.hardware.stages.pool import strided
from vecq_hw.hardware.steps import Steps
from vecq_hw.hardware.storage import distinct
from vecq_hw.hardware.streams import Layout, Stream, folds
from vecq_hw.hardware.structure import Structure, log2, tree_bits, with_sign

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
    def parallelism(self) -> tuple[int, ...]:
        return self.pe, self.simd

    @property
    def settings(self) -> dict[str, int | str]:
        return {"window": WINDOWS[self.whole_window], "per_dsp": self.per_dsp}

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

    def timing(self) -> Steps:
        passes = np.arange(1, self.out_folds + 1) * self.in_folds - 1
        return Steps.repeated(self.cycles, self.inputs[0].beats, np.arange(self.in_folds), passes)

    def structure(self) -> Structure:
        it = super().structure()
        x, y, grid = self.inputs[0], self.outputs[0], self.op.weights.grid
        bits, planes = x.tensor.bits, self.pe * grid.bits
        it.add(counter=2 * log2(self.depth), accumulator=y.width * (self.in_folds > 1))
        it.add(select=bits * (-self.group_inputs % self.simd))
        it.rom("weights", self.depth, planes * self.simd, loaded=self.loads)
        if min(self.in_folds, self.out_folds) > 1:
            it.ram("replay", self.in_folds, x.width)
        if self.per_dsp > 1:
            self._add_shared_multipliers(it)
            return it
        if self.per_dsp:
            it.multipliers(self.pe * self.simd, with_sign(x.tensor), grid.bits + grid.step - 1)
            it.add(product_tree=self.pe * tree_bits(self.simd, bits + grid.bits))
            return it
        units = self.pe if self.depthwise else 1
        pairs, total = folds(self.simd, 2), bits + log2(self.simd)
        # With few words, many PEs and planes meet the same weights, and share their logic.
        picks = (
            planes
            if self.depthwise or self.loads
            else distinct(planes, self.depth * min(self.simd, 2))
        )
        it.add(pick=picks * (pairs * bits + self.simd // 2) * (self.depth > 1 or self.loads))
        it.add(pair_tree=planes * tree_bits(pairs, bits + 1) + units * tree_bits(self.simd, bits))
        it.add(plane_tree=(planes - self.pe) * total)
        it.add(correction=(self.pe + units) * (total + grid.bits) * (grid.step == 2))
        return it

    def _add_shared_multipliers(self, it: Structure) -> None:
        x, grid, pe, simd = self.inputs[0].tensor, self.op.weights.grid, self.pe, self.simd
        product, operands = x.bits + grid.bits, folds(pe, self.per_dsp)
        overlaps = self.field_bits < product
        carries = (pe - operands) * (overlaps or x.signed)
        it.dsps += operands * simd
        it.add(product_tree=pe * tree_bits(simd, product + x.signed) + tree_bits(simd, x.bits))
        it.add(luts=carries * (2 * simd * overlaps + tree_bits(simd, 1) + product + log2(simd)))
        it.add(luts=1.6 * pe * (product + log2(simd)))
        it.add(correction=(pe + 1) * (product + log2(simd)) * (grid.step == 2))

    def check(self) -> None:
        super().check()
        if self.loads and self.depth > MOST_WORDS:
            raise self.refusal("has too many words to load", "Give it more PEs")


def products_per_dsp(node: ir.Node, op: ir.Conv, folding: Folding) -> int:
    """What the folding asks for, as far as there are PEs that share an input, and bits."""
    bits = op.weights.grid.bits
    wanted = int(bits > ADDER_WEIGHT_BITS) if folding.per_dsp is None else folding.per_dsp
    sharing = 1 if is_depthwise(op) else folding.pe
    return min(wanted, sharing, most_per_dsp(bits, node.inputs[0]))


@folding_options.register
def _conv_options(op: ir.Conv, node: ir.Node) -> FoldingOptions:
    forms = ("window", "per_dsp") if has_whole_window(node) else ("per_dsp",)
    if is_depthwise(op):
        return FoldingOptions(op.out_channels, settings=("pe", *forms))
    most_pe, most_simd = op.out_channels // op.groups, op.weights.values.shape[3]
    return FoldingOptions(most_pe, most_simd, ("pe", "simd", *forms))


@lower.register
def _lower_conv(op: ir.Conv, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    (x,), y, window = node.inputs, node.output, op.window
    pe, simd, depthwise = folding.pe, folding.simd, is_depthwise(op)
    whole = folding.whole_window and has_whole_window(node)
    if depthwise:
        source, result, groups = pixel_stream(x, pe), pixel_stream(y, pe), folds(x.channels, pe)
        simd = window.taps if whole else 1
    else:
        lanes, groups = folds(simd, window.taps) if whole else simd, op.groups
        source = Stream(x, Layout.of(lanes, x.channels // groups))
        result = Stream(y, Layout.of(pe, y.channels // groups))
    chain: list[Stage] = []
    if whole:
        wanted = (pe * simd, x.channels * simd) if depthwise else (simd, op.fan_in)
        chain = patch_stages(node, op, name, source, *wanted)
    elif any(window.padding) or not (
        window.taps == 1 or (window.kernel == x.shape[:2] and groups == 1)
    ):
        chain = [window_stage(node, name, window, source, groups)]
    elif window.taps == 1 and x.pixels > y.pixels:
        chain = [strided(node, op, name, source)]
    inputs = chain[-1].outputs if chain else (source,)
    form = (pe, simd, depthwise, whole, products_per_dsp(node, op, folding))
    return [*chain, Mac(name, node.name, inputs, (result,), op, *form)]
