"""What the Verilog module of each stage is built from: memories, multipliers and kinds of logic.

Logic is counted in bits of adders, multiplexers and so on. resources.py prices each kind in LUTs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import singledispatch

from vecq_hw import ir
from vecq_hw.hardware import stages
from vecq_hw.hardware.streams import MIN_DEPTH, Stream, folds

_BRAM18_SHAPES = ((512, 36), (1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))
#: Yosys takes an 18-kbit block RAM where it saves this many LUTs of ROM, or half as many of RAM.
_BRAM18_WORTH = 129


@dataclass
class Structure:
    logic: dict[str, float] = field(default_factory=dict)
    dsps: float = 0
    brams: float = 0

    def add(self, **amounts: float) -> None:
        for kind, amount in amounts.items():
            self.logic[kind] = self.logic.get(kind, 0) + amount

    def rom(self, depth: int, width: int, copies: int = 1) -> None:
        if not self._in_blocks(depth, width, depth * width / 64, copies):
            columns = _distinct(width * copies, depth) if depth > 2 else 0
            self.add(rom=columns * folds(depth, 64), rom_banks=columns * ((depth - 1) // 256))

    def ram(self, beats: int, width: int) -> None:
        depth = 1 << _log2(beats)
        banks = folds(depth, 64)
        luts = 4 * banks * folds(width, 6 if depth <= 32 else 3)
        if not self._in_blocks(depth, width, 2 * luts + width * (banks - 1) / 2, 1):
            self.add(ram=luts, ram_banks=width * (banks - 1))

    def multipliers(self, count: int, a_bits: int, b_bits: int) -> None:
        """Signed ones, cut into 18-bit pieces. Yosys builds the smallest from LUTs."""
        if a_bits + b_bits < 9:
            self.add(product_tree=count * a_bits * b_bits)
            return
        pieces = max(1, folds(a_bits - 1, 17)) * max(1, folds(b_bits - 1, 17))
        self.dsps += count * pieces
        self.add(partial_product=count * (pieces - 1) * min(a_bits, b_bits))

    def _in_blocks(self, depth: int, width: int, worth: float, copies: int) -> bool:
        halves = min(folds(depth, rows) * folds(width, bits) for rows, bits in _BRAM18_SHAPES)
        if halves * _BRAM18_WORTH < worth:
            self.brams += copies * halves / 2
        return halves * _BRAM18_WORTH < worth


def of_fifo(stream: Stream) -> Structure:
    it = Structure()
    if stream.depth <= MIN_DEPTH:
        it.add(handshake=1, fifo_spare=stream.width)
    else:
        it.add(handshake=1, fifo_address=_log2(stream.depth))
        it.ram(stream.depth, stream.width)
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
    for kernel, inner in zip(stage.kernel, (stage.out_size[1], 1), strict=True):
        it.add(**{f"pool_{stage.reduction}": width * (kernel > 1)})
        if kernel > 1 and inner * stage.pixel_beats > 4:
            it.ram(inner * stage.pixel_beats - 2, width)


@_build.register
def _threshold(stage: stages.Threshold, it: Structure) -> None:
    it.add(counter=_log2(stage.table_folds))
    it.add(threshold_level=stage.lanes * stage.levels * stage.threshold_bits)
    for level in range(stage.levels):
        it.rom(stage.table_folds << level, stage.threshold_bits, stage.lanes)


@_build.register
def _rescale(stage: stages.Rescale, it: Structure) -> None:
    it.add(counter=_log2(stage.folds), clamp=stage.outputs[0].width)
    it.multipliers(stage.lanes, _with_sign(stage.inputs[0].tensor), stage.multiplier_bits)
    it.rom(stage.folds, stage.memory_bits // stage.folds)


@_build.register
def _table(stage: stages.Table, it: Structure) -> None:
    y = stage.outputs[0]
    it.add(counter=_log2(stage.table_folds))
    it.rom(stage.table_folds << _log2(stage.op.values.shape[1]), y.tensor.bits, y.lanes)


@_build.register
def _embedding(stage: stages.Embedding, it: Structure) -> None:
    width = stage.lanes * stage.op.weights.grid.bits
    it.add(counter=2 * _log2(stage.weight_bits // width))
    it.rom(stage.weight_bits // width, width)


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


def _distinct(columns: int, depth: int) -> float:
    """How many of a random memory's columns differ. Equal ones share their logic."""
    patterns = 2.0 ** min(depth, 30)
    return -patterns * math.expm1(-columns / patterns)


def _tree(terms: int, bits: int) -> int:
    """The bits of all adders in a tree."""
    return sum(folds(terms, 1 << level) // 2 * (bits + level) for level in range(_log2(terms)))


@_build.register
def _mac(stage: stages.Mac, it: Structure) -> None:
    x, y, grid = stage.inputs[0], stage.outputs[0], stage.op.weights.grid
    bits, planes = x.tensor.bits, stage.pe * grid.bits
    it.add(counter=2 * _log2(stage.depth), accumulator=y.width * (stage.in_folds > 1))
    it.add(select=bits * (-stage.group_inputs % stage.simd))
    it.rom(stage.depth, planes * stage.simd)
    if min(stage.in_folds, stage.out_folds) > 1:
        it.ram(stage.in_folds, x.width)
    if stage.uses_multipliers:
        it.multipliers(stage.pe * stage.simd, _with_sign(x.tensor), grid.bits + grid.step - 1)
        it.add(product_tree=stage.pe * _tree(stage.simd, bits + grid.bits))
        return
    units = stage.pe if stage.depthwise else 1
    pairs, total = folds(stage.simd, 2), bits + _log2(stage.simd)
    # With few words, many PEs and planes meet the same weights, and share their logic.
    picks = planes if stage.depthwise else _distinct(planes, stage.depth * min(stage.simd, 2))
    it.add(pick=picks * (pairs * bits + stage.simd // 2) * (stage.depth > 1))
    it.add(pair_tree=planes * _tree(pairs, bits + 1) + units * _tree(stage.simd, bits))
    it.add(plane_tree=(planes - stage.pe) * total)
    it.add(correction=(stage.pe + units) * (total + grid.bits) * (grid.step == 2))


@_build.register
def _matmul(stage: stages.MatMul, it: Structure) -> None:
    (a, b), y = stage.inputs, stage.outputs[0]
    it.add(counter=3 * _log2(stage.depth), accumulator=y.width)
    it.add(product_tree=stage.pe * _tree(stage.simd, a.tensor.bits + b.tensor.bits))
    it.multipliers(stage.pe * stage.simd, _with_sign(a.tensor), _with_sign(b.tensor))
    for _ in range(stage.banks):
        it.ram(stage.depth, b.width)
    if stage.out_folds > 1:
        it.ram(stage.in_folds, a.width)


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
    it.ram(rows * stage.size[1] * stage.pixel_beats, x.width)


@_build.register
def _piecewise(stage: stages.Piecewise, it: Structure) -> None:
    x, op, lanes = stage.inputs[0].tensor, stage.op, stage.lanes
    factor_bits = int(abs(op.multiplier).max()).bit_length() + 1
    more_shift = int(op.shift.max()) - stage.least_shift
    it.add(counter=_log2(stage.table_folds), clamp=stage.outputs[0].width)
    it.rom(stage.table_folds, stage.memory_bits // stage.table_folds)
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
        it.rom(stage.folds, stage.memory_bits // stage.folds)
    for x, factor in zip(stage.inputs, factors, strict=True):
        largest = int(abs(factor).max())
        if not uniform or largest.bit_count() > 1:
            it.multipliers(stage.lanes, _with_sign(x.tensor), largest.bit_length() + 1)
