"""For each stage of a plan: the kernel to call, its constants and its memories."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.hls.cpp import Memory, ap_type
from vecq_hw.hardware import memories, stages
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.ir import Array


@dataclass
class Kernel:
    """`members` are the lines of the stage's config struct."""

    header: str
    call: str
    members: list[str] = field(default_factory=list)
    memories: list[Memory] = field(default_factory=list)


def kernels_of(design: Design) -> dict[Stage, Kernel]:
    """The kernel of every stage, with those of a Scan's body before the Scan's."""
    found: dict[Stage, Kernel] = {}
    for stage in design.stages:
        if isinstance(stage, stages.Scan):
            found |= kernels_of(stage.body) | _body_ends(stage.body)
        found[stage] = _kernel(stage)
    return found


def _kernel(stage: Stage) -> Kernel:
    match stage:
        case stages.Input() | stages.Output():
            return _port(stage)
        case stages.Fork() | stages.Drain():
            return _call(stage, "plumbing", stage.kind, BEATS=stage.cycles)
        case stages.Concat():
            a, b = stage.beats
            return _call(stage, "plumbing", "concat", BEATS=stage.cycles, A_BEATS=a, B_BEATS=b)
        case stages.Convert():
            return _convert(stage)
        case stages.Window():
            return _window(stage)
        case stages.Resample():
            return _resample(stage)
        case stages.Mac():
            return _mac(stage)
        case stages.Pool():
            shape = _sizes(stage) | _pairs(KERNEL=stage.kernel, STRIDE=stage.stride)
            return _call(stage, "pool", "pool", MAX=stage.reduction == "max", **shape)
        case stages.Lanewise():
            return _lanewise(stage)
        case stages.Scan():
            return _scan(stage)
    raise NotImplementedError(stage.kind)


def _call(stage: Stage, header: str, function: str, *roms: Memory, **constants: int) -> Kernel:
    arguments = [stream.name for stream in stage.inputs + stage.outputs] + [m.name for m in roms]
    if isinstance(stage, stages.Input | stages.Output):
        arguments.insert(len(stage.inputs), stage.name)
    call = f"vecq::{function}<{stage.name}_config>({', '.join(arguments)})"
    members = [_constant(name, value) for name, value in constants.items()]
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
    return sizes | {"ROWS": stage.rows, "STEPS": stage.cycles}


def _grid(weights: ir.Weights) -> dict[str, int]:
    grid = weights.grid
    return {"WEIGHT_BITS": grid.bits, "STEP": grid.step, "OFFSET": grid.offset}


def _port(stage: stages.Input | stages.Output) -> Kernel:
    function, port = "to_axis" if stage.inputs else "from_axis", stage.port
    return _call(stage, "axis", function, VALUES=port.tensor.size, SLOT_BITS=port.slot_bits)


def _convert(stage: stages.Convert) -> Kernel:
    x, y = stage.inputs[0].layout, stage.outputs[0].layout
    runs = {"IN_RUN_A": x.runs[0], "IN_RUN_B": x.runs[-1], "OUT_RUN": y.runs[0]}
    unit = math.gcd(x.lanes, y.lanes, *runs.values())
    return _call(stage, "plumbing", "convert", **runs, UNIT=unit, STEPS=stage.cycles)


def _window(stage: stages.Window) -> Kernel:
    w = stage.window
    shape = _pairs(KERNEL=w.kernel, STRIDE=w.stride, DILATION=w.dilation, PAD=w.padding)
    shape |= {"PAD_VALUE": w.pad_value, "GROUPS": stage.groups}
    return _call(stage, "line_buffer", "sliding_window", **_sizes(stage), **shape)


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


def _mac(stage: stages.Mac) -> Kernel:
    weights, codes = stage.op.weights, memories.weight_codes(stage)
    return _call(
        stage,
        "mac_array",
        "mac_array",
        Memory.of_codes(f"{stage.name}_weights", codes, weights.grid.bits),
        PIXELS=stage.cycles // stage.depth,
        GROUPS=stage.group_folds,
        TAPS=stage.op.window.taps,
        CHANNELS=stage.group_inputs,
        OUT_FOLDS=stage.out_folds,
        DEPTHWISE=stage.depthwise,
        **_grid(weights),
    )


def _lanewise(stage: stages.Lanewise) -> Kernel:
    x, y = stage.inputs[0].tensor, stage.outputs[0].tensor

    def call(function: str, *roms: Memory, **constants: int) -> Kernel:
        return _call(stage, "lanewise", function, *roms, BEATS=stage.cycles, **constants)

    def by_lane(name: str, values: Array) -> Memory:
        return Memory(f"{stage.name}_{name}", memories.by_lane(values, stage.lanes))

    match stage:
        case stages.Rescale(op=op):
            roms = [by_lane("multipliers", op.multiplier), by_lane("addends", op.addend)]
            kernel = call("rescale", *roms, SHIFT=op.shift, LO=op.lo, HI=op.hi)
            kernel.members.append(f"using Sum = {ap_type(*op.sum_range(x))};")
            return kernel
        case stages.Piecewise():
            tables = stage.constants | dict(
                zip(("high", "low"), stage.op.addend_words, strict=True)
            )
            names = ("start", "factor", "high", "low", "tie", "shift", "limit")
            roms = [by_lane(name, tables[name]) for name in names]
            kernel = call("piecewise", *roms, PIECES=stage.pieces, SHIFT=stage.least_shift)
            factors = ap_type(int(tables["factor"].min()), int(tables["factor"].max()))
            kernel.members += [
                f"using Factor = {factors};",
                f"using Sum = ap_int<{stage.sum_bits}>;",
            ]
            return kernel
        case stages.Threshold():
            levels, falls = memories.search_levels(stage)
            roms = [Memory(f"{stage.name}_level{i}", level) for i, level in enumerate(levels)]
            roms.insert(0, Memory(f"{stage.name}_falls", falls))
            return call("threshold", *roms, LO=y.lo, TOP=y.lo + stage.op.thresholds.shape[1])
        case stages.Table():
            values = stage.op.values
            return call("table", by_lane("values", values), FIRST=x.lo, ENTRIES=values.shape[1])
        case stages.Add():
            return call("add", by_lane("left", stage.op.left), by_lane("right", stage.op.right))
        case stages.Embedding():
            weights, codes = stage.op.weights, memories.embedding_codes(stage)
            rom = Memory.of_codes(f"{stage.name}_weights", codes, weights.grid.bits)
            return call("embedding", rom, FOLDS=stage.folds, **_grid(weights))
    return call("multiply")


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
