"""For each stage of a plan, the parameters and the memory files of its module in rtl/."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from dataclasses import dataclass, field
from functools import singledispatch
from pathlib import Path

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.verilog.circuit_modules import circuit_lines
from vecq_hw.backends.verilog.memory_files import cut, hex_words, place_digits, signed_bits
from vecq_hw.errors import UnsupportedError
from vecq_hw.hardware import memories, wiring
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.circuit import Circuit
from vecq_hw.hardware.stages.lanewise import Add, Embedding
from vecq_hw.hardware.stages.line_buffers import Resample, Window
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.patches import Patches
from vecq_hw.hardware.stages.plumbing import Concat, Convert, Drain, Fork, Input, Output
from vecq_hw.hardware.stages.pool import Pool
from vecq_hw.hardware.stages.requantizers import Piecewise, Rescale, Table, Threshold
from vecq_hw.hardware.streams import Stream

_MODULES = Path(__file__).parent / "rtl"


class Literal(str):
    """A parameter's value as Verilog text."""

    __slots__ = ()


@dataclass
class Instance:
    """A parameter that is plain text names files in mem/."""

    stage: Stage
    parameters: dict[str, int | str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    #: Of a Circuit, which has a module of its own.
    body: list[str] = field(default_factory=list)

    def set(self, **parameters: int | str) -> None:
        self.parameters |= parameters

    def takes(self, port: str, x: Stream) -> None:
        self.parameters |= {f"{port}_BITS": x.tensor.bits, f"{port}_SIGNED": x.tensor.signed}

    def set_lanes(self) -> None:
        """The lanes and the types of values, for a module whose streams all have the same lanes."""
        inputs = self.stage.inputs
        self.set(LANES=self.stage.lanes, OUT_BITS=self.stage.outputs[0].tensor.bits)
        for port, x in zip("AB" if len(inputs) == 2 else ["IN"], inputs, strict=True):
            self.takes(port, x)

    def with_file(self, role: str, content: str) -> None:
        self.parameters["FILE"] = self.stage.name
        self.files |= cut(self.stage.name, content, self.stage.places.get(role))

    def with_files(self, role: str, contents: dict[str, str]) -> None:
        self.parameters["FILES"] = self.stage.name
        for key, content in contents.items():
            self.files |= cut(f"{self.stage.name}_{key}", content, self.stage.places.get(role))

    @property
    def fifo_arguments(self) -> list[str]:
        """The parameter list of the FIFO on each output."""
        return [
            f".BITS({y.width}), .DEPTH({y.depth})"
            + "".join(f", .PLACE('h{place_digits(place)})" for place in y.places.values())
            for y in self.stage.outputs
        ]

    @property
    def arguments(self) -> list[str]:
        """The lines of the instance's parameter list."""
        text = ", ".join(f".{key}({_literal(value)})" for key, value in self.parameters.items())
        return textwrap.wrap(text, 94, break_long_words=False, break_on_hyphens=False)


def check_supported(graph: ir.Graph) -> None:
    """Refuse a graph with a stage that rtl/ has no module for, before any search for a plan."""
    for stage in wiring.wire(graph, defaultdict(Folding)).walk():
        if not (_MODULES / f"vecq_{stage.kind}.sv").exists():
            cause = f"the Verilog back end has no module for {type(stage).__name__}"
            raise UnsupportedError(stage.label, cause, "use the hls or c back end")


def instance_of(stage: Stage) -> Instance:
    it = Instance(stage)
    if not isinstance(stage, Threshold):
        for role, place in stage.places.items():
            it.parameters[f"{role.upper()}_PLACE"] = Literal(f"'h{place_digits(place)}")
    _configure(stage, it)
    return it


@singledispatch
def _configure(stage: Stage, it: Instance) -> None:
    """Set the module's parameters. A stage that needs more than these registers its own."""
    it.set_lanes()


@_configure.register
def _input(stage: Input, it: Instance) -> None:
    it.set(LANES=stage.lanes, SLOT_BITS=stage.port.slot_bits, OUT_BITS=stage.port.tensor.bits)


@_configure.register
def _output(stage: Output, it: Instance) -> None:
    it.set(LANES=stage.lanes, SLOT_BITS=stage.port.slot_bits, VALUES=stage.port.tensor.size)
    it.takes("IN", stage.inputs[0])


@_configure.register
def _whole_words(stage: Fork | Drain, it: Instance) -> None:
    it.set(BITS=stage.inputs[0].width)


@_configure.register
def _concat(stage: Concat, it: Instance) -> None:
    it.set_lanes()
    it.set(A_BEATS=stage.beats[0], B_BEATS=stage.beats[1])


def _literal(value: int | str) -> str:
    if isinstance(value, Literal):
        return value
    if isinstance(value, str):
        return f'{{MEM,"{value}"}}'
    return str(int(value)) if 0 <= value < 1 << 31 else f"{'-' * (value < 0)}64'sd{abs(value)}"


@_configure.register
def _convert(stage: Convert, it: Instance) -> None:
    x, y = stage.inputs[0], stage.outputs[0]
    unit = math.gcd(x.lanes, y.lanes, *x.layout.runs, *y.layout.runs)
    first, other, *_ = (*x.layout.runs, 0)
    it.set(UNIT_BITS=unit * x.tensor.bits, IN_UNITS=x.lanes // unit, IN_RUN=first // unit)
    it.set(IN_OTHER_RUN=other // unit, OUT_UNITS=y.lanes // unit, OUT_RUN=y.layout.runs[0] // unit)


def _axes(**pairs: tuple[int, int]) -> dict[str, int]:
    return {f"{key}_{axis}": pair[i] for key, pair in pairs.items() for i, axis in enumerate("YX")}


@_configure.register
def _window(stage: Window, it: Instance) -> None:
    window = stage.window
    it.set(LANES=stage.lanes, BITS=stage.inputs[0].tensor.bits)
    it.set(GROUPS=stage.groups, GROUP_BEATS=stage.pixel_beats // stage.groups)
    it.set(HEIGHT=stage.size[0], WIDTH=stage.size[1])
    it.set(OUT_HEIGHT=stage.out_size[0], OUT_WIDTH=stage.out_size[1])
    it.set(**_axes(KERNEL=window.kernel, STRIDE=window.stride, DILATION=window.dilation))
    it.set(PAD_TOP=window.padding[0], PAD_LEFT=window.padding[1], PAD_VALUE=window.pad_value)


@_configure.register
def _circuit(stage: Circuit, it: Instance) -> None:
    it.set(CYCLES=stage.pipeline_cycles)
    it.body = circuit_lines(stage)


@_configure.register
def _patches(stage: Patches, it: Instance) -> None:
    x, window = stage.inputs[0], stage.window
    it.set(LANES=x.lanes, BITS=x.tensor.bits, PIXEL_BEATS=stage.pixel_beats)
    it.set(**_axes(SIZE=stage.size, EXTENT=(stage.extent(0), stage.extent(1))))
    it.set(**_axes(KERNEL=window.kernel, STRIDE=window.stride, DILATION=window.dilation))
    it.set(**_axes(PAD=window.padding[:2]), PAD_VALUE=window.pad_value)


@_configure.register
def _pool(stage: Pool, it: Instance) -> None:
    it.set_lanes()
    it.set(MAXIMUM=stage.reduction == "max", HEIGHT=stage.size[0], WIDTH=stage.size[1])
    it.set(PIXEL_BEATS=stage.pixel_beats, **_axes(KERNEL=stage.kernel, STRIDE=stage.stride))


@_configure.register
def _resample(stage: Resample, it: Instance) -> None:
    it.set_lanes()
    x, columns, pixel = stage.inputs[0].tensor, stage.column_taps, stage.pixel_beats
    # Rows that map one to one are each a frame of their own.
    rows = stage.row_taps or ir.Taps.picking(np.array([0]))
    height, row = stage.size[0] if stage.row_taps else 1, stage.size[1] * pixel
    address_bits = max(1, ((stage.rows if stage.row_taps else 2) * row - 1).bit_length())
    count_bits = signed_bits(2 * height * row + (1 << address_bits))
    weight_bits = int(max(rows.weight.max(), columns.weight.max())).bit_length()
    used = np.where(rows.weight > 0, rows.index, height).min(axis=1)
    oldest = np.minimum.accumulate(used[::-1])[::-1]

    def table(taps: ir.Taps, beats: int, *more: tuple[ir.Array, int]) -> str:
        count = taps.index.shape[1]
        tap = np.arange(1 << (count - 1).bit_length()) % count
        fields = [(taps.index * beats, count_bits), (taps.weight, weight_bits)]
        fields += [(taps.filled[:, None].astype(np.int64), 1), *more]
        spread = ((np.broadcast_to(v, taps.index.shape)[:, tap].ravel(), n) for v, n in fields)
        return hex_words(*spread)

    freed = np.diff(oldest, append=height + oldest[0])[:, None] * row
    it.with_files(
        "", {"rows": table(rows, row, (freed, count_bits)), "columns": table(columns, pixel)}
    )
    start = int(rows.index[0, 0] * row + columns.index[0, 0] * pixel)
    fill = stage.fill if rows.filled.any() or columns.filled.any() else 0
    lo, hi = min(x.lo, fill), max(x.hi, fill)
    it.set(PIXEL_BEATS=pixel, FRAME_BEATS=height * row)
    it.set(OUT_HEIGHT=len(rows.index), OUT_WIDTH=len(columns.index))
    it.set(ROW_TAPS=rows.index.shape[1], COLUMN_TAPS=columns.index.shape[1])
    it.set(WEIGHT_BITS=weight_bits, ADDRESS_BITS=address_bits, COUNT_BITS=count_bits)
    it.set(START=start if rows.weight[0, 0] and columns.weight[0, 0] else 0)
    it.set(ROOM=(1 << address_bits) + int(oldest[0]) * row)
    it.set(FILL=fill, HELD_BITS=ir.bits_for(lo, hi), HELD_SIGNED=lo < 0)


@_configure.register
def _mac(stage: Mac, it: Instance) -> None:
    x, y, grid = stage.inputs[0].tensor, stage.outputs[0].tensor, stage.op.weights.grid
    ends = (grid.offset, grid.offset + grid.step * ((1 << grid.bits) - 1))
    sums = [stage.simd * weight * value for weight in ends for value in (x.lo, x.hi)]
    step_bits = ir.bits_for(min(-1, *sums), max(0, *sums))
    it.set(PE=stage.pe, SIMD=stage.simd, DEPTHWISE=stage.depthwise)
    it.takes("IN", stage.inputs[0])
    it.set(TAP_VALUES=stage.group_inputs, IN_FOLDS=stage.in_folds, OUT_FOLDS=stage.out_folds)
    it.set(WORDS=stage.depth, CODE_BITS=grid.bits, STEP=grid.step, OFFSET=grid.offset)
    it.set(MULTIPLIER_BITS=signed_bits(*ends) if stage.per_dsp else 0)
    if stage.per_dsp > 1:
        it.set(PER_DSP=stage.per_dsp, FIELD_BITS=stage.field_bits)
    it.set(STEP_BITS=min(step_bits, y.bits), OUT_BITS=y.bits)
    if stage.loads:
        it.set(LOADED=True)
    else:
        it.with_file("weights", hex_words((memories.weight_codes(stage), grid.bits)))


@_configure.register
def _threshold(stage: Threshold, it: Instance) -> None:
    it.set_lanes()
    levels, falls = memories.search_levels(stage)
    op, bits = stage.op, stage.threshold_bits
    it.set(FOLDS=falls.shape[1], THRESHOLD_BITS=bits, LEVELS=len(levels))
    it.set(LO=op.base, HI=op.base + op.thresholds.shape[1])
    places = (stage.places[f"level{level}"] for level in reversed(range(len(levels))))
    it.set(LEVEL_PLACES=Literal(f"128'h{'_'.join(map(place_digits, places))}"))
    if stage.loads:
        it.set(LOADED=True, FALLS_PLACE=Literal(f"'h{place_digits(stage.places['falls'])}"))
        return
    for level, tables in enumerate(levels):
        numbers = range(level, stage.lanes * len(levels), len(levels))
        files = {
            f"{n:04}": hex_words((t.ravel(), bits)) for n, t in zip(numbers, tables, strict=True)
        }
        it.with_files(f"level{level}", files)
    it.with_files("", {"falls": hex_words((falls.T, 1))})


@_configure.register
def _rescale(stage: Rescale, it: Instance) -> None:
    it.set_lanes()
    op, x, y = stage.op, stage.inputs[0].tensor, stage.outputs[0].tensor
    lo, hi = op.sum_range(x)
    kept = max(signed_bits(lo >> op.shift, hi >> op.shift, op.lo, op.hi), y.bits)
    fields = [
        (memories.by_lane(v, stage.lanes).T, signed_bits(v)) for v in (op.multiplier, op.addend)
    ]
    it.set(FOLDS=stage.folds, FACTOR_BITS=fields[0][1], ADDEND_BITS=fields[1][1])
    it.set(SUM_BITS=kept + op.shift, SHIFT=op.shift, LO=op.lo, HI=op.hi)
    it.with_file("constants", hex_words(*fields))


@_configure.register
def _piecewise(stage: Piecewise, it: Instance) -> None:
    it.set_lanes()
    x, constants = stage.inputs[0].tensor, stage.constants
    bits = {name: signed_bits(values) for name, values in constants.items()}
    bits["start"] = signed_bits(x.lo, x.hi + 1)
    piece, piece_bits = np.zeros(stage.op.addend.shape, object), 0
    for name in ("factor", "addend", "tie", "shift"):
        piece += constants[name].astype(object) % (1 << bits[name]) << piece_bits
        piece_bits += bits[name]
    fields = (
        (constants["start"], bits["start"]),
        (piece, piece_bits),
        (constants["limit"], bits["limit"]),
    )
    it.set(FOLDS=stage.table_folds, PIECES=stage.pieces, MULTIPLIES=stage.multiplies)
    it.set(**{f"{name.upper()}_BITS": width for name, width in bits.items()})
    it.set(SUM_BITS=stage.sum_bits, SHIFT=stage.least_shift)
    it.with_file(
        "constants",
        hex_words(*((memories.by_lane(v, stage.lanes).swapaxes(0, 1), n) for v, n in fields)),
    )


@_configure.register
def _table(stage: Table, it: Instance) -> None:
    it.set_lanes()
    x, y = stage.inputs[0].tensor, stage.outputs[0].tensor
    bits = ir.bits_for(0, x.hi - x.lo)
    # A value's lowest bits tell it from the others in its range, so it needs no subtraction.
    index = np.minimum((np.arange(1 << bits) - x.lo) % (1 << bits), x.hi - x.lo)
    tables = memories.by_lane(stage.op.values[:, index], stage.lanes)
    del it.parameters["IN_SIGNED"]
    it.set(FOLDS=tables.shape[1], INDEX_BITS=bits)
    it.with_files(
        "values", {f"{i:04}": hex_words((t.ravel(), y.bits)) for i, t in enumerate(tables)}
    )


@_configure.register
def _add(stage: Add, it: Instance) -> None:
    it.set_lanes()
    factors = stage.op.left, stage.op.right
    bits = signed_bits(*factors)
    it.set(FACTOR_BITS=bits)
    if all((factor == factor[0]).all() for factor in factors):
        it.set(LEFT=int(factors[0][0]), RIGHT=int(factors[1][0]))
    else:
        it.set(FOLDS=stage.folds)
        it.with_file(
            "constants", hex_words(*((memories.by_lane(f, stage.lanes).T, bits) for f in factors))
        )


@_configure.register
def _embedding(stage: Embedding, it: Instance) -> None:
    it.set_lanes()
    rows, grid = len(stage.op.weights.values), stage.op.weights.grid
    by_fold = memories.embedding_codes(stage).reshape(rows, stage.folds, -1).swapaxes(0, 1)
    del it.parameters["IN_SIGNED"]
    it.set(FOLDS=stage.folds, ROWS=rows, CODE_BITS=grid.bits, STEP=grid.step, OFFSET=grid.offset)
    it.with_file("weights", hex_words((by_fold.reshape(-1, stage.lanes), grid.bits)))
