"""For each stage of a plan: the kernel to call, its constants and its memories."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.hls.circuit_functions import circuit_lines
from vecq_hw.backends.hls.cpp import ConstantArray, ap_type, bank_bits, binding, place_type
from vecq_hw.backends.hls.loading import loading_function
from vecq_hw.errors import UnsupportedError
from vecq_hw.hardware import memories, packets
from vecq_hw.hardware.lowering import MAX_UNROLL
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.hardware.stages.circuit import Circuit
from vecq_hw.hardware.stages.design import Scan
from vecq_hw.hardware.stages.lanewise import Add, Embedding, Mul
from vecq_hw.hardware.stages.line_buffers import LineBuffer, Resample, Window
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.matmul import MatMul
from vecq_hw.hardware.stages.patches import Patches
from vecq_hw.hardware.stages.plumbing import AtPort, Concat, Convert, Drain, Fork
from vecq_hw.hardware.stages.pool import Pool
from vecq_hw.hardware.stages.requantizers import Piecewise, Rescale, Table, Threshold
from vecq_hw.ir import Array


@dataclass
class Kernel:
    """`members` are the lines of the stage's config struct."""

    stage: Stage
    header: str
    call: str
    members: list[str] = field(default_factory=list)
    memories: list[ConstantArray] = field(default_factory=list)
    #: The pragmas that put its constant memories and the FIFOs that it writes in their places.
    bindings: list[str] = field(default_factory=list)
    #: The lines of the function that it calls, if that is generated.
    function: list[str] = field(default_factory=list)

    def with_buffers(self, *roles: str) -> Kernel:
        """Tell it where to place the memories that it declares for itself."""
        for role in roles:
            place = place_type(self.stage.places.get(role))
            self.members.append(f"using {role.title()}Place = {place};")
        return self

    def with_products(self) -> Kernel:
        """Tell it whether to multiply in DSPs or in LUTs."""
        where = "InDsps" if self.stage.structure().dsps else "InLuts"
        self.members.append(f"using Products = vecq::{where};")
        return self


def kernels_of(design: Design) -> dict[Stage, Kernel]:
    """The kernel of every stage, with those of a Scan's body before the Scan's."""
    found: dict[Stage, Kernel] = {}
    for stage in design.stages:
        if isinstance(stage, Scan):
            found |= kernels_of(stage.body) | _body_ends(stage.body)
        _check_unrolling(stage)
        found[stage] = _kernel(stage)
        if stage.loads:
            call, function = loading_function(stage)
            members = [*found[stage].members, _constant("PACKETS", packets.packet_count(stage))]
            found[stage] = Kernel(stage, found[stage].header, call, members, function=function)
    for stage, kernel in found.items():
        kernel.bindings = [binding(m.name, "rom_1p", m.place) for m in kernel.memories if m.place]
        kernel.bindings += [
            binding(y.name, "fifo", p) for y in stage.outputs for p in y.places.values()
        ]
    return found


def _check_unrolling(stage: Stage) -> None:
    if (lanes := math.prod(stage.parallelism)) > MAX_UNROLL:
        raise stage.refusal(
            f"has {lanes:,} lanes, and Vitis HLS copes with {MAX_UNROLL:,}",
            "Choose a smaller folding, or the verilog target",
        )


@singledispatch
def _kernel(stage: Stage) -> Kernel:
    """Each kind of stage registers its own."""
    cause = f"the HLS back end has no kernel for {type(stage).__name__}"
    raise UnsupportedError(stage.label, cause, "use the c back end")


@_kernel.register
def _whole_words(stage: Fork | Drain) -> Kernel:
    return _call(stage, "plumbing", stage.kind, BEATS=stage.cycles)


@_kernel.register
def _concat(stage: Concat) -> Kernel:
    a, b = stage.beats
    return _call(stage, "plumbing", "concat", BEATS=stage.cycles, A_BEATS=a, B_BEATS=b)


@_kernel.register
def _pool(stage: Pool) -> Kernel:
    shape = _sizes(stage) | _pairs(KERNEL=stage.kernel, STRIDE=stage.stride)
    kernel = _call(stage, "pool", "pool", MAX=stage.reduction == "max", **shape)
    return kernel.with_buffers("down", "across")


def _call(
    stage: Stage, header: str, function: str, *roms: ConstantArray, **constants: int
) -> Kernel:
    arguments = [stream.name for stream in stage.inputs + stage.outputs] + [m.name for m in roms]
    if isinstance(stage, AtPort):
        arguments.insert(len(stage.inputs), stage.name)
    call = f"vecq::{function}<{stage.name}_config>({', '.join(arguments)})"
    members = [_constant(name, value) for name, value in constants.items()]
    return Kernel(stage, f"{header}.hpp", call, members, list(roms))


def _constant(name: str, value: int) -> str:
    if isinstance(value, bool):
        return f"static constexpr bool {name} = {str(value).lower()};"
    return f"static constexpr {'int' if abs(value) < 1 << 30 else 'long long'} {name} = {value};"


def _pairs(**pairs: tuple[int, ...]) -> dict[str, int]:
    return {f"{name}_{axis}": v[i] for name, v in pairs.items() for i, axis in enumerate("YX")}


def _sizes(stage: LineBuffer | Pool) -> dict[str, int]:
    names = ("HEIGHT", "WIDTH", "OUT_HEIGHT", "OUT_WIDTH", "PIXEL_BEATS")
    sizes = dict(zip(names, (*stage.size, *stage.out_size, stage.pixel_beats), strict=True))
    if isinstance(stage, Pool):
        del sizes["OUT_HEIGHT"]
        return sizes
    sizes |= {"ROWS": stage.rows, "STEPS": stage.cycles, "LOAD_PACE": stage.load_pace}
    return sizes | {"READ_DISTANCE": stage.read_distance()}


def _grid(weights: ir.Weights) -> dict[str, int]:
    grid = weights.grid
    coding = {"WEIGHT_BITS": grid.bits, "STEP": grid.step, "OFFSET": grid.offset}
    return coding | {"BANK_BITS": bank_bits(grid.bits)}


def _weights(stage: Mac | Embedding, codes: Array) -> list[ConstantArray]:
    bits = stage.op.weights.grid.bits
    return ConstantArray.pieces_of(f"{stage.name}_weights", codes, bits, stage.places["weights"])


@_kernel.register
def _port(stage: AtPort) -> Kernel:
    function, port = "to_axis" if stage.inputs else "from_axis", stage.port
    return _call(stage, "axis", function, VALUES=port.tensor.size, SLOT_BITS=port.slot_bits)


@_kernel.register
def _convert(stage: Convert) -> Kernel:
    x, y = stage.inputs[0].layout, stage.outputs[0].layout
    runs = {"IN_RUN_A": x.runs[0], "IN_RUN_B": x.runs[-1], "OUT_RUN": y.runs[0]}
    unit = math.gcd(x.lanes, y.lanes, *runs.values())
    return _call(stage, "plumbing", "convert", **runs, UNIT=unit, STEPS=stage.cycles)


@_kernel.register
def _window(stage: Window) -> Kernel:
    w = stage.window
    shape = _pairs(KERNEL=w.kernel, STRIDE=w.stride, DILATION=w.dilation, PAD=w.padding)
    shape |= {"PAD_VALUE": w.pad_value, "GROUPS": stage.groups}
    kernel = _call(stage, "line_buffer", "sliding_window", **_sizes(stage), **shape)
    return kernel.with_buffers("ring")


@_kernel.register
def _circuit(stage: Circuit) -> Kernel:
    kernel = _call(stage, "circuit", "circuit", BEATS=stage.cycles)
    kernel.members += circuit_lines(stage)
    return kernel


@_kernel.register
def _patches(stage: Patches) -> Kernel:
    w = stage.window
    shape = _pairs(SIZE=stage.size, EXTENT=(stage.extent(0), stage.extent(1)))
    shape |= _pairs(KERNEL=w.kernel, STRIDE=w.stride, DILATION=w.dilation, PAD=w.padding)
    kernel = _call(
        stage, "patches", "patches", PIXEL_BEATS=stage.pixel_beats, PAD_VALUE=w.pad_value, **shape
    )
    return kernel.with_buffers("down", "across")


@_kernel.register
def _resample(stage: Resample) -> Kernel:
    rows, columns = stage.row_taps, stage.column_taps
    taps = _pairs(TAPS=(rows.index.shape[1] if rows else 1, columns.index.shape[1]))
    kernel = _call(stage, "line_buffer", "resample", **_sizes(stage), **taps, FILL=stage.fill)
    kernel = kernel.with_buffers("ring").with_products()

    def look_up(result: str, name: str, table: Array) -> None:
        kernel.memories.append(rom := ConstantArray(f"{stage.name}_{name}", np.atleast_2d(table.T)))
        tap, index = (", int tap", "tap") if table.ndim > 1 else ("", "0")
        value = f"static_cast<{result}>({rom.name}[{index}][at])"
        kernel.members.append(f"static {result} {name}(int at{tap}) {{ return {value}; }}")

    look_up("int", "column", columns.index)
    look_up("long long", "column_weight", columns.weight)
    if rows is None:
        kernel.members += [
            "static int slot(int at, int) { return at % ROWS; }",
            "static long long row_weight(int, int) { return 1; }",
            "static int rows_needed(int at) { return at < HEIGHT ? at + 1 : +HEIGHT; }",
        ]
    else:
        look_up("int", "slot", rows.index % stage.rows)
        look_up("long long", "row_weight", rows.weight)
        look_up("int", "rows_needed", np.append(stage.rows_needed, [stage.size[0]] * 3))
    return kernel


@_kernel.register
def _mac(stage: Mac) -> Kernel:
    weights, codes = stage.op.weights, memories.weight_codes(stage)
    kernel = _call(
        stage,
        "mac_array",
        "mac_array",
        *_weights(stage, codes),
        PIXELS=stage.cycles // stage.depth,
        GROUPS=stage.group_folds,
        TAPS=stage.taps,
        CHANNELS=stage.group_inputs,
        OUT_FOLDS=stage.out_folds,
        DEPTHWISE=stage.depthwise,
        PER_DSP=stage.per_dsp,
        FIELD_BITS=stage.field_bits * (stage.per_dsp > 1),
        **_grid(weights),
    )
    return kernel.with_buffers("replay").with_products()


@_kernel.register
def _matmul(stage: MatMul) -> Kernel:
    shape = {"GROUPS": stage.op.groups, "TERMS": stage.terms, "RESULTS": stage.results}
    kernel = _call(
        stage, "matmul", "matmul", PIXELS=stage.pixels, TRANSPOSED=stage.op.transposed, **shape
    )
    return kernel.with_buffers("matrix", "replay").with_products()


def _lanewise(stage: Stage, function: str, tables: dict[str, Array], **constants: int) -> Kernel:
    """`tables` have a row for each channel, or one for all."""
    place = next(iter(stage.places.values()), None)
    roms = []
    for name, table in tables.items():
        values = memories.by_lane(table, stage.lanes)
        constants["FOLDS"] = values.shape[1]
        if name in ("start", "limit"):  # all entries are read at once, so each has a row
            values = np.vstack(list(values.swapaxes(1, 2)))
        roms.append(
            ConstantArray.of_lanes(f"{stage.name}_{name}", values, place, long=name == "values")
        )
    return _call(stage, "lanewise", function, *roms, BEATS=stage.cycles, **constants)


@_kernel.register
def _rescale(stage: Rescale) -> Kernel:
    op = stage.op
    tables = {"multipliers": op.multiplier, "addends": op.addend}
    kernel = _lanewise(stage, "rescale", tables, SHIFT=op.shift, LO=op.lo, HI=op.hi).with_products()
    kernel.members.append(f"using Sum = {ap_type(*op.sum_range(stage.inputs[0].tensor))};")
    return kernel


@_kernel.register
def _piecewise(stage: Piecewise) -> Kernel:
    (high, low), factors = stage.op.addend_words, stage.op.multiplier
    given = stage.constants | {"high": high, "low": low}
    tables = {k: given[k] for k in ("start", "factor", "high", "low", "tie", "shift", "limit")}
    kernel = _lanewise(stage, "piecewise", tables, PIECES=stage.pieces, SHIFT=stage.least_shift)
    kernel = kernel.with_products()
    kernel.members.append(f"using Factor = {ap_type(int(factors.min()), int(factors.max()))};")
    kernel.members.append(f"using Sum = ap_int<{stage.sum_bits}>;")
    return kernel


@_kernel.register
def _threshold(stage: Threshold) -> Kernel:
    levels, falls = memories.search_levels(stage)
    roms = [
        ConstantArray.of_lanes(
            f"{stage.name}_level{i}", level, stage.places[f"level{i}"], long=True
        )
        for i, level in enumerate(levels)
    ]
    roms.insert(0, ConstantArray(f"{stage.name}_falls", falls))
    lo = stage.outputs[0].tensor.lo
    top = lo + stage.op.thresholds.shape[1]
    return _call(stage, "lanewise", "threshold", *roms, BEATS=stage.cycles, LO=lo, TOP=top)


@_kernel.register
def _table(stage: Table) -> Kernel:
    values, first = stage.op.values, stage.inputs[0].tensor.lo
    return _lanewise(stage, "table", {"values": values}, FIRST=first, ENTRIES=values.shape[1])


@_kernel.register
def _add(stage: Add) -> Kernel:
    return _lanewise(stage, "add", {"left": stage.op.left, "right": stage.op.right}).with_products()


@_kernel.register
def _mul(stage: Mul) -> Kernel:
    return _lanewise(stage, "multiply", {}).with_products()


@_kernel.register
def _embedding(stage: Embedding) -> Kernel:
    weights, codes = stage.op.weights, memories.embedding_codes(stage)
    constants = {"BEATS": stage.cycles, "FOLDS": stage.folds, **_grid(weights)}
    return _call(stage, "lanewise", "embedding", *_weights(stage, codes), **constants)


@_kernel.register
def _scan(stage: Scan) -> Kernel:
    initial = [
        ConstantArray(f"{stage.name}_initial{i}", memories.by_lane(values, stage.lanes))
        for i, values in enumerate(stage.op.initial)
    ]
    call = f"{stage.name}_scan({stage.inputs[0].name}, {stage.outputs[0].name})"
    return Kernel(stage, "state.hpp", call, memories=initial)


def _body_ends(body: Design) -> dict[Stage, Kernel]:
    """In place of ports, a body reads its pixel from a stream and keeps its states in arrays."""
    pixel, *states = body.inputs
    ends: dict[Stage, Kernel] = {pixel: _call(pixel, "plumbing", "forward", BEATS=pixel.cycles)}
    for state in states:
        call = f"vecq::read_state({state.name}, {state.outputs[0].name})"
        ends[state] = Kernel(state, "state.hpp", call)
    for result in body.outputs:
        call = f"vecq::write_state({result.inputs[0].name}, {result.name})"
        ends[result] = Kernel(result, "state.hpp", call)
    return ends
