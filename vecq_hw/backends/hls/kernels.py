"""For each stage of a plan: the kernel to call, its constants and its memories."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import singledispatch

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.hls.circuit_functions import circuit_lines
from vecq_hw.backends.hls.cpp import Memory, ap_type, bank_bits, binding, place_type
from vecq_hw.backends.hls.loading import loading_function
from vecq_hw.errors import VecQError
from vecq_hw.hardware import memories, packets, stages, steps, structure
from vecq_hw.hardware.lowering import MAX_UNROLL
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.ir import Array

#: The memories that a kernel declares for itself.
_BUFFERS = {
    "mac_array": ("replay",),
    "matmul": ("matrix", "replay"),
    "patches": ("down", "across"),
    "pool": ("down", "across"),
    "resample": ("ring",),
    "sliding_window": ("ring",),
}
_MULTIPLYING = ("add", "mac_array", "matmul", "multiply", "piecewise", "resample", "rescale")


@dataclass
class Kernel:
    """`members` are the lines of the stage's config struct."""

    header: str
    call: str
    members: list[str] = field(default_factory=list)
    memories: list[Memory] = field(default_factory=list)
    #: The pragmas that put its constant memories and the FIFOs that it writes in their places.
    bindings: list[str] = field(default_factory=list)
    #: The lines of the function that it calls, if that is generated.
    function: list[str] = field(default_factory=list)


def kernels_of(design: Design) -> dict[Stage, Kernel]:
    """The kernel of every stage, with those of a Scan's body before the Scan's."""
    found: dict[Stage, Kernel] = {}
    for stage in design.stages:
        if isinstance(stage, stages.Scan):
            found |= kernels_of(stage.body) | _body_ends(stage.body)
        _check_unrolling(stage)
        found[stage] = _kernel(stage)
        if stage.loads:
            call, function = loading_function(stage)
            members = [*found[stage].members, _constant("PACKETS", packets.packet_count(stage))]
            found[stage] = Kernel(found[stage].header, call, members, function=function)
    for stage, kernel in found.items():
        kernel.bindings = [binding(m.name, "rom_1p", m.place) for m in kernel.memories if m.place]
        kernel.bindings += [
            binding(y.name, "fifo", p) for y in stage.outputs for p in y.places.values()
        ]
    return found


def _check_unrolling(stage: Stage) -> None:
    lanes = stage.pe * stage.simd if isinstance(stage, stages.Mac | stages.MatMul) else stage.lanes
    if lanes > MAX_UNROLL:
        raise VecQError(
            f"Stage {stage.name} ({stage.label!r}) has {lanes:,} lanes, and Vitis HLS copes with "
            f"{MAX_UNROLL:,}. Choose a smaller folding, or the verilog target."
        )


@singledispatch
def _kernel(stage: Stage) -> Kernel:
    """Each kind of stage registers its own."""
    raise NotImplementedError(stage.kind)


@_kernel.register
def _whole_words(stage: stages.Fork | stages.Drain) -> Kernel:
    return _call(stage, "plumbing", stage.kind, BEATS=stage.cycles)


@_kernel.register
def _concat(stage: stages.Concat) -> Kernel:
    a, b = stage.beats
    return _call(stage, "plumbing", "concat", BEATS=stage.cycles, A_BEATS=a, B_BEATS=b)


@_kernel.register
def _pool(stage: stages.Pool) -> Kernel:
    shape = _sizes(stage) | _pairs(KERNEL=stage.kernel, STRIDE=stage.stride)
    return _call(stage, "pool", "pool", MAX=stage.reduction == "max", **shape)


def _call(stage: Stage, header: str, function: str, *roms: Memory, **constants: int) -> Kernel:
    arguments = [stream.name for stream in stage.inputs + stage.outputs] + [m.name for m in roms]
    if isinstance(stage, stages.Input | stages.Output):
        arguments.insert(len(stage.inputs), stage.name)
    call = f"vecq::{function}<{stage.name}_config>({', '.join(arguments)})"
    members = [_constant(name, value) for name, value in constants.items()]
    for role in _BUFFERS.get(function, ()):
        members.append(f"using {role.title()}Place = {place_type(stage.places.get(role))};")
    if function in _MULTIPLYING:
        members.append(
            f"using Products = vecq::In{'Dsps' if structure.of_stage(stage).dsps else 'Luts'};"
        )
    return Kernel(f"{header}.hpp", call, members, list(roms))


def _constant(name: str, value: int) -> str:
    if isinstance(value, bool):
        return f"static constexpr bool {name} = {str(value).lower()};"
    return f"static constexpr {'int' if abs(value) < 1 << 30 else 'long long'} {name} = {value};"


def _pairs(**pairs: tuple[int, ...]) -> dict[str, int]:
    return {f"{name}_{axis}": v[i] for name, v in pairs.items() for i, axis in enumerate("YX")}


def _sizes(stage: stages.LineBuffer | stages.Pool) -> dict[str, int]:
    names = ("HEIGHT", "WIDTH", "OUT_HEIGHT", "OUT_WIDTH", "PIXEL_BEATS")
    sizes = dict(zip(names, (*stage.size, *stage.out_size, stage.pixel_beats), strict=True))
    if isinstance(stage, stages.Pool):
        del sizes["OUT_HEIGHT"]
        return sizes
    sizes |= {"ROWS": stage.rows, "STEPS": stage.cycles, "LOAD_PACE": stage.load_pace}
    return sizes | {"READ_DISTANCE": steps.read_distance(stage)}


def _grid(weights: ir.Weights) -> dict[str, int]:
    grid = weights.grid
    coding = {"WEIGHT_BITS": grid.bits, "STEP": grid.step, "OFFSET": grid.offset}
    return coding | {"BANK_BITS": bank_bits(grid.bits)}


def _weights(stage: stages.Mac | stages.Embedding, codes: Array) -> list[Memory]:
    bits = stage.op.weights.grid.bits
    return Memory.pieces_of(f"{stage.name}_weights", codes, bits, stage.places["weights"])


@_kernel.register
def _port(stage: stages.Input | stages.Output) -> Kernel:
    function, port = "to_axis" if stage.inputs else "from_axis", stage.port
    return _call(stage, "axis", function, VALUES=port.tensor.size, SLOT_BITS=port.slot_bits)


@_kernel.register
def _convert(stage: stages.Convert) -> Kernel:
    x, y = stage.inputs[0].layout, stage.outputs[0].layout
    runs = {"IN_RUN_A": x.runs[0], "IN_RUN_B": x.runs[-1], "OUT_RUN": y.runs[0]}
    unit = math.gcd(x.lanes, y.lanes, *runs.values())
    return _call(stage, "plumbing", "convert", **runs, UNIT=unit, STEPS=stage.cycles)


@_kernel.register
def _window(stage: stages.Window) -> Kernel:
    w = stage.window
    shape = _pairs(KERNEL=w.kernel, STRIDE=w.stride, DILATION=w.dilation, PAD=w.padding)
    shape |= {"PAD_VALUE": w.pad_value, "GROUPS": stage.groups}
    return _call(stage, "line_buffer", "sliding_window", **_sizes(stage), **shape)


@_kernel.register
def _circuit(stage: stages.Circuit) -> Kernel:
    kernel = _call(stage, "circuit", "circuit", BEATS=stage.cycles)
    kernel.members += circuit_lines(stage)
    return kernel


@_kernel.register
def _patches(stage: stages.Patches) -> Kernel:
    w = stage.window
    shape = _pairs(SIZE=stage.size, EXTENT=(stage.extent(0), stage.extent(1)))
    shape |= _pairs(KERNEL=w.kernel, STRIDE=w.stride, DILATION=w.dilation, PAD=w.padding)
    return _call(
        stage, "patches", "patches", PIXEL_BEATS=stage.pixel_beats, PAD_VALUE=w.pad_value, **shape
    )


@_kernel.register
def _resample(stage: stages.Resample) -> Kernel:
    rows, columns = stage.row_taps, stage.column_taps
    taps = _pairs(TAPS=(rows.index.shape[1] if rows else 1, columns.index.shape[1]))
    kernel = _call(stage, "line_buffer", "resample", **_sizes(stage), **taps, FILL=stage.fill)

    def look_up(result: str, name: str, table: Array) -> None:
        kernel.memories.append(rom := Memory(f"{stage.name}_{name}", np.atleast_2d(table.T)))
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
def _mac(stage: stages.Mac) -> Kernel:
    weights, codes = stage.op.weights, memories.weight_codes(stage)
    return _call(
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


@_kernel.register
def _matmul(stage: stages.MatMul) -> Kernel:
    shape = {"GROUPS": stage.op.groups, "TERMS": stage.terms, "RESULTS": stage.results}
    return _call(
        stage, "matmul", "matmul", PIXELS=stage.pixels, TRANSPOSED=stage.op.transposed, **shape
    )


def _lanewise(stage: Stage, function: str, tables: dict[str, Array], **constants: int) -> Kernel:
    """`tables` have a row for each channel, or one for all."""
    place = next(iter(stage.places.values()), None)
    roms = [
        Memory(
            f"{stage.name}_{k}", memories.by_lane(v, stage.lanes), place=place, long=k == "values"
        )
        for k, v in tables.items()
    ]
    return _call(stage, "lanewise", function, *roms, BEATS=stage.cycles, **constants)


@_kernel.register
def _rescale(stage: stages.Rescale) -> Kernel:
    op = stage.op
    tables = {"multipliers": op.multiplier, "addends": op.addend}
    kernel = _lanewise(stage, "rescale", tables, SHIFT=op.shift, LO=op.lo, HI=op.hi)
    kernel.members.append(f"using Sum = {ap_type(*op.sum_range(stage.inputs[0].tensor))};")
    return kernel


@_kernel.register
def _piecewise(stage: stages.Piecewise) -> Kernel:
    (high, low), factors = stage.op.addend_words, stage.op.multiplier
    given = stage.constants | {"high": high, "low": low}
    tables = {k: given[k] for k in ("start", "factor", "high", "low", "tie", "shift", "limit")}
    kernel = _lanewise(stage, "piecewise", tables, PIECES=stage.pieces, SHIFT=stage.least_shift)
    for i in (0, -1):  # starts and limits, as (lanes x entries, folds)
        rom = kernel.memories[i]
        kernel.memories[i] = replace(rom, values=np.vstack(list(rom.values.swapaxes(1, 2))))
    kernel.members.append(f"using Factor = {ap_type(int(factors.min()), int(factors.max()))};")
    kernel.members.append(f"using Sum = ap_int<{stage.sum_bits}>;")
    return kernel


@_kernel.register
def _threshold(stage: stages.Threshold) -> Kernel:
    levels, falls = memories.search_levels(stage)
    roms = [
        Memory(f"{stage.name}_level{i}", level, place=stage.places[f"level{i}"], long=True)
        for i, level in enumerate(levels)
    ]
    roms.insert(0, Memory(f"{stage.name}_falls", falls))
    lo = stage.outputs[0].tensor.lo
    top = lo + stage.op.thresholds.shape[1]
    return _call(stage, "lanewise", "threshold", *roms, BEATS=stage.cycles, LO=lo, TOP=top)


@_kernel.register
def _table(stage: stages.Table) -> Kernel:
    values, first = stage.op.values, stage.inputs[0].tensor.lo
    return _lanewise(stage, "table", {"values": values}, FIRST=first, ENTRIES=values.shape[1])


@_kernel.register
def _add(stage: stages.Add) -> Kernel:
    return _lanewise(stage, "add", {"left": stage.op.left, "right": stage.op.right})


@_kernel.register
def _mul(stage: stages.Mul) -> Kernel:
    return _lanewise(stage, "multiply", {})


@_kernel.register
def _embedding(stage: stages.Embedding) -> Kernel:
    weights, codes = stage.op.weights, memories.embedding_codes(stage)
    constants = {"BEATS": stage.cycles, "FOLDS": stage.folds, **_grid(weights)}
    return _call(stage, "lanewise", "embedding", *_weights(stage, codes), **constants)


@_kernel.register
def _scan(stage: stages.Scan) -> Kernel:
    initial = [
        Memory(f"{stage.name}_initial{i}", memories.by_lane(values, stage.lanes))
        for i, values in enumerate(stage.op.initial)
    ]
    call = f"{stage.name}_scan({stage.inputs[0].name}, {stage.outputs[0].name})"
    return Kernel("state.hpp", call, memories=initial)


def _body_ends(body: Design) -> dict[Stage, Kernel]:
    """In place of ports, a body reads its pixel from a stream and keeps its states in arrays."""
    pixel, *states = body.inputs
    ends: dict[Stage, Kernel] = {pixel: _call(pixel, "plumbing", "forward", BEATS=pixel.cycles)}
    for state in states:
        call = f"vecq::read_state({state.name}, {state.outputs[0].name})"
        ends[state] = Kernel("state.hpp", call)
    for result in body.outputs:
        call = f"vecq::write_state({result.inputs[0].name}, {result.name})"
        ends[result] = Kernel("state.hpp", call)
    return ends
