"""What the Verilog module of each stage is built from: memories, multipliers and kinds of logic.

Logic is counted in bits of adders, multiplexers and so on. resources.py prices each kind in LUTs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import singledispatch

from vecq_hw import ir
from vecq_hw.hardware import stages
from vecq_hw.hardware.families import ULTRA_BITS
from vecq_hw.hardware.storage import Memory, distinct, power_of_two
from vecq_hw.hardware.streams import MIN_DEPTH, Stream, folds

#: A delay line of up to this many steps is made of registers.
SHORT_DELAY = 3


@dataclass
class Structure:
    logic: dict[str, float] = field(default_factory=dict)
    dsps: float = 0
    memories: dict[str, Memory] = field(default_factory=dict)

    def add(self, **amounts: float) -> None:
        for kind, amount in amounts.items():
            self.logic[kind] = self.logic.get(kind, 0) + amount

    def rom(self, role: str, depth: int, width: int, copies: int = 1, loaded: bool = False) -> None:
        if width:
            self.memories[role] = Memory(depth, width, copies, written=loaded)
            self.add(luts=2 * loaded * copies * folds(width, ULTRA_BITS))

    def ram(self, role: str, beats: int, width: int, copies: int = 1) -> None:
        self.memories[role] = Memory(power_of_two(beats), width, copies, written=True)

    def delay_line(self, role: str, steps: int, width: int) -> None:
        if steps > SHORT_DELAY and width:
            self.ram(role, steps - 1, width)

    def multipliers(self, count: int, a_bits: int, b_bits: int) -> None:
        """Signed ones, cut into 18-bit pieces. Yosys builds the smallest from LUTs."""
        if a_bits + b_bits < 9:
            self.add(product_tree=count * a_bits * b_bits)
            return
        pieces = max(1, folds(a_bits - 1, 17)) * max(1, folds(b_bits - 1, 17))
        self.dsps += count * pieces
        self.add(partial_product=count * (pieces - 1) * min(a_bits, b_bits))


def of_fifo(stream: Stream) -> Structure:
    it = Structure()
    if stream.direct:
        return it
    if stream.depth <= MIN_DEPTH:
        it.add(handshake=1, fifo_spare=stream.width)
    else:
        it.add(handshake=1, fifo_address=_log2(stream.depth))
        it.ram("fifo", stream.depth, stream.width)
    return it


def of_stage(stage: stages.Stage) -> Structure:
    it = Structure({"handshake": 1})
    _build(stage, it)
    return it


@singledispatch
def _build(stage: stages.Stage, it: Structure) -> None:
    """Add what this kind of stage holds beside its handshake."""


@_build.register
def _pool(stage: stages.Pool, it: Structure) -> None:
    width = stage.outputs[0].width
    it.add(counter=_log2(stage.inputs[0].beats))
    lines = zip(("down", "across"), stage.kernel, (stage.out_size[1], 1), strict=True)
    for role, kernel, inner in lines:
        it.add(**{f"pool_{stage.reduction}": width * (kernel > 1)})
        it.delay_line(role, inner * stage.pixel_beats - 1, width * (kernel > 1))


@_build.register
def _threshold(stage: stages.Threshold, it: Structure) -> None:
    it.add(counter=_log2(stage.table_folds))
    it.add(threshold_level=stage.lanes * stage.levels * stage.threshold_bits)
    for level in range(stage.levels):
        it.rom(
            f"level{level}",
            stage.table_folds << level,
            stage.threshold_bits,
            stage.lanes,
            stage.loads,
        )


@_build.register
def _rescale(stage: stages.Rescale, it: Structure) -> None:
    it.add(counter=_log2(stage.folds), clamp=stage.outputs[0].width)
    it.multipliers(stage.lanes, _with_sign(stage.inputs[0].tensor), stage.multiplier_bits)
    it.rom("constants", stage.folds, stage.memory_bits // stage.folds)


@_build.register
def _table(stage: stages.Table, it: Structure) -> None:
    y = stage.outputs[0]
    it.add(counter=_log2(stage.table_folds))
    index_bits = max(1, _log2(stage.op.values.shape[1]))
    it.rom("values", stage.table_folds << index_bits, y.tensor.bits, y.lanes)


@_build.register
def _embedding(stage: stages.Embedding, it: Structure) -> None:
    width = stage.lanes * stage.op.weights.grid.bits
    it.add(counter=2 * _log2(stage.weight_bits // width))
    it.rom("weights", stage.weight_bits // width, width)


@_build.register
def _mul(stage: stages.Mul, it: Structure) -> None:
    it.multipliers(stage.lanes, *(_with_sign(x.tensor) for x in stage.inputs))


@_build.register
def _concat(stage: stages.Concat, it: Structure) -> None:
    it.add(counter=sum(map(_log2, stage.beats)), select=stage.outputs[0].width)


@_build.register
def _beat_counter(stage: stages.Output | stages.Scan, it: Structure) -> None:
    it.add(counter=_log2(stage.inputs[0].beats))


def _log2(count: int) -> int:
    return (count - 1).bit_length()


def _with_sign(x: ir.Tensor) -> int:
    return x.bits + (not x.signed)


def _tree(terms: int, bits: int) -> int:
    """The bits of all adders in a tree."""
    return sum(folds(terms, 1 << level) // 2 * (bits + level) for level in range(_log2(terms)))


@_build.register
def _mac(stage: stages.Mac, it: Structure) -> None:
    x, y, grid = stage.inputs[0], stage.outputs[0], stage.op.weights.grid
    bits, planes = x.tensor.bits, stage.pe * grid.bits
    it.add(counter=2 * _log2(stage.depth), accumulator=y.width * (stage.in_folds > 1))
    it.add(select=bits * (-stage.group_inputs % stage.simd))
    it.rom("weights", stage.depth, planes * stage.simd, loaded=stage.loads)
    if min(stage.in_folds, stage.out_folds) > 1:
        it.ram("replay", stage.in_folds, x.width)
    if stage.per_dsp > 1:
        _shared_multipliers(stage, it)
        return
    if stage.per_dsp:
        it.multipliers(stage.pe * stage.simd, _with_sign(x.tensor), grid.bits + grid.step - 1)
        it.add(product_tree=stage.pe * _tree(stage.simd, bits + grid.bits))
        return
    units = stage.pe if stage.depthwise else 1
    pairs, total = folds(stage.simd, 2), bits + _log2(stage.simd)
    # With few words, many PEs and planes meet the same weights, and share their logic.
    picks = (
        planes
        if stage.depthwise or stage.loads
        else distinct(planes, stage.depth * min(stage.simd, 2))
    )
    it.add(pick=picks * (pairs * bits + stage.simd // 2) * (stage.depth > 1 or stage.loads))
    it.add(pair_tree=planes * _tree(pairs, bits + 1) + units * _tree(stage.simd, bits))
    it.add(plane_tree=(planes - stage.pe) * total)
    it.add(correction=(stage.pe + units) * (total + grid.bits) * (grid.step == 2))


def _shared_multipliers(stage: stages.Mac, it: Structure) -> None:
    x, grid, pe, simd = stage.inputs[0].tensor, stage.op.weights.grid, stage.pe, stage.simd
    product, operands = x.bits + grid.bits, folds(pe, stage.per_dsp)
    overlaps = stage.field_bits < product
    carries = (pe - operands) * (overlaps or x.signed)
    it.dsps += operands * simd
    it.add(product_tree=pe * _tree(simd, product + x.signed) + _tree(simd, x.bits))
    it.add(luts=carries * (2 * simd * overlaps + _tree(simd, 1) + product + _log2(simd)))
    it.add(luts=1.6 * pe * (product + _log2(simd)))
    it.add(correction=(pe + 1) * (product + _log2(simd)) * (grid.step == 2))


@_build.register
def _circuit(stage: stages.Circuit, it: Structure) -> None:
    it.add(luts=sum(wire.luts for wire in stage.netlist.wires))


@_build.register
def _patches(stage: stages.Patches, it: Structure) -> None:
    it.add(counter=4 * _log2(stage.cycles), padding=stage.inputs[0].width)
    for line in zip(("down", "across"), stage.delays, stage.delayed_bits, strict=True):
        it.delay_line(*line)


@_build.register
def _matmul(stage: stages.MatMul, it: Structure) -> None:
    (a, b), y = stage.inputs, stage.outputs[0]
    it.add(counter=3 * _log2(stage.depth), accumulator=y.width)
    it.add(product_tree=stage.pe * _tree(stage.simd, a.tensor.bits + b.tensor.bits))
    it.multipliers(stage.pe * stage.simd, _with_sign(a.tensor), _with_sign(b.tensor))
    it.ram("matrix", stage.depth, b.width, stage.banks)
    if stage.out_folds > 1:
        it.ram("replay", stage.in_folds, a.width)


@_build.register
def _convert(stage: stages.Convert, it: Structure) -> None:
    x, y = stage.inputs[0], stage.outputs[0]
    unit = math.gcd(x.lanes, y.lanes, *x.layout.runs, *y.layout.runs)
    held, bits = x.lanes + y.lanes - unit, x.tensor.bits
    shifts = _log2((held - y.layout.counts[-1]) // unit + 1)
    moved = sum(min(held, y.lanes + unit * ((1 << shift) - 1)) for shift in range(shifts))
    it.add(convert_fill=_log2(held // unit + 1), convert_shift=moved * bits)
    for layout in (x.layout, y.layout):
        it.add(counter=sum(_log2(folds(run, layout.lanes)) for run in layout.runs))
    it.add(convert_load=held * bits * (not x.layout.full))


@_build.register
def _line_buffer(stage: stages.LineBuffer, it: Structure) -> None:
    x, y = stage.inputs[0], stage.outputs[0]
    rows, padded = stage.rows, True
    if isinstance(stage, stages.Window):
        rows, padded = stage.window.span[0] + stage.window.stride[0], any(stage.window.padding)
    elif isinstance(stage, stages.Resample) and stage.taps > 1:
        it.multipliers(stage.lanes, _with_sign(x.tensor), 7)
        it.add(pool_sum=y.width)
    it.add(ring_position=_log2(x.beats) + 2, counter=_log2(y.beats), padding=x.width * padded)
    it.ram("ring", rows * stage.size[1] * stage.pixel_beats, x.width)


@_build.register
def _piecewise(stage: stages.Piecewise, it: Structure) -> None:
    x, op, lanes = stage.inputs[0].tensor, stage.op, stage.lanes
    factor_bits = int(abs(op.multiplier).max()).bit_length() + 1
    more_shift = int(op.shift.max()) - stage.least_shift
    it.add(counter=_log2(stage.table_folds), clamp=stage.outputs[0].width)
    it.rom("constants", stage.table_folds, stage.memory_bits // stage.table_folds)
    if stage.multiplies:
        it.multipliers(lanes, _with_sign(x), factor_bits)
    it.add(threshold_level=lanes * (stage.pieces - 1) * x.bits)
    it.add(select=lanes * (stage.pieces - 1) * (factor_bits + stage.sum_bits) / 2)
    it.add(add_sum=lanes * stage.sum_bits * (1 + bool(op.tie.any())))
    it.add(convert_shift=lanes * (stage.sum_bits - stage.least_shift) * more_shift.bit_length())


@_build.register
def _add(stage: stages.Add, it: Structure) -> None:
    factors = stage.op.left, stage.op.right
    uniform = all((factor == factor[0]).all() for factor in factors)
    it.add(add_sum=stage.outputs[0].width)
    if not uniform:
        it.add(counter=_log2(stage.folds))
        it.rom("constants", stage.folds, stage.memory_bits // stage.folds)
    for x, factor in zip(stage.inputs, factors, strict=True):
        largest = int(abs(factor).max())
        if not uniform or largest.bit_count() > 1:
            it.multipliers(stage.lanes, _with_sign(x.tensor), largest.bit_length() + 1)
