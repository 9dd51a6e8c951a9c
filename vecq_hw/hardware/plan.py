"""A hardware plan: a design, the choices that it came from, and its figures."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from vecq_hw import ir
from vecq_hw.errors import VecQError
from vecq_hw.hardware import fifos, resources, stages, wiring
from vecq_hw.hardware.families import FAMILIES
from vecq_hw.hardware.lowering import MAX_UNROLL, Folding, has_two_forms, is_depthwise
from vecq_hw.hardware.parts import Part, as_stored
from vecq_hw.hardware.resources import Resources
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.hardware.streams import MAX_WORD_BITS, Port

FORMAT, VERSION = "vecq-hw plan", 2
DEFAULT_CLOCK_MHZ = 100.0
FORMS = ("multiply", "thresholds")
_MAX_SEARCH_LEVELS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """`foldings` has an entry for each key of `choices(graph)`; `fifo_depths` overrides depths."""

    graph: ir.Graph
    foldings: Mapping[str, Folding]
    clock_mhz: float = DEFAULT_CLOCK_MHZ
    part: Part | None = None
    fifo_depths: Mapping[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<hardware plan: {len(self.design.stages)} stages, {self.cycles:,} cycles a frame>"

    @cached_property
    def _sized(self) -> tuple[Design, list[str]]:
        design = wiring.wire(self.graph, self.foldings)
        for stage in design.walk():
            _check(stage)
        for region in [design, *(s.body for s in design.walk() if isinstance(s, stages.Scan))]:
            model = fifos.CycleModel(region)
            region.latency = model.latency()
            model.size_fifos()
        streams = {y.name: y for stage in design.walk() for y in stage.outputs}
        notes = []
        for name, depth in self.fifo_depths.items():
            if name not in streams:
                raise VecQError(f"The plan has no FIFO {name!r}. Remove it from fifo_depths.")
            if depth < streams[name].depth:
                notes.append(
                    f"FIFO {name} is {depth} deep where the cycle model asks for "
                    f"{streams[name].depth}: the design may be slower than planned, or deadlock."
                )
            streams[name].depth = depth
        return design, notes

    @property
    def design(self) -> Design:
        return self._sized[0]

    @property
    def inputs(self) -> list[Port]:
        return [stage.port for stage in self.design.inputs]

    @property
    def outputs(self) -> list[Port]:
        return [stage.port for stage in self.design.outputs]

    @property
    def cycles(self) -> int:
        """Cycles from one frame to the next."""
        return self.design.cycles

    @property
    def fps(self) -> float:
        return self.clock_mhz * 1e6 / self.cycles

    @property
    def bottleneck(self) -> Stage:
        return max(self.design.stages, key=lambda s: (s.cycles, isinstance(s, stages.Mac)))

    @property
    def weight_bits(self) -> int:
        return sum(stage.weight_bits for stage in self.design.walk())

    @property
    def resources(self) -> Resources:
        """An estimate, FIFOs included."""
        return estimate(self.design)

    @property
    def warnings(self) -> list[str]:
        notes, part, used = list(self._sized[1]), self.part, self.resources
        if part is None:
            return notes
        held = part.brams * FAMILIES[part.family].bram_bits
        if self.weight_bits > held:
            notes.append(
                f"The weights do not fit the {part.board}: they take {self.weight_bits:,} bits, "
                f"and its block RAM holds {held:,}. Use fewer bits a weight, "
                "a smaller network or a larger part."
            )
        for key, unit in (("luts", "LUTs"), ("dsps", "DSPs"), ("brams", "block RAMs")):
            need, have = getattr(used, key), getattr(part, key)
            if need > have:
                most, layer = max(
                    (getattr(_with_fifos(s), key), s.label) for s in self.design.walk()
                )
                notes.append(
                    f"The design needs an estimated {need:,.0f} {unit}, and the {part.board} has "
                    f"{have:,}. Layer {layer!r} takes the most, {most:,.0f}."
                )
        return notes

    def check_graph(self, graph: ir.Graph) -> Plan:
        """A plan holds its graph's weights, so it must not stand in for another graph."""
        if graph is not self.graph and graph.nodes != self.graph.nodes:
            raise VecQError("The plan was made for another graph. Call make_plan or read_plan.")
        return self

    def figures(self) -> dict[str, Any]:
        """Everything that the plan predicts, as plain data. A stage counts the FIFOs it writes."""
        rows = [_row(stage) for stage in self.design.walk()]
        return {
            "part": self.part and self.part.board,
            "clock_mhz": self.clock_mhz,
            "cycles": self.cycles,
            "fps": round(self.fps, 3),
            "latency_cycles": self.design.latency,
            "bottleneck": {"stage": self.bottleneck.name, "node": self.bottleneck.label},
            **{key: sum(row[key] for row in rows) for key in _SUMMED},
            "warnings": self.warnings,
            "stages": rows,
        }

    def to_json(self) -> str:
        """The plan as `read_plan` takes it, with one line for each folding and each stage."""
        figures = self.figures()
        folding = {
            name: {"node": label} | _entry(self.foldings[name], keys)
            for name, label, keys in choices(self.graph)
        }
        head = {"format": FORMAT, "version": VERSION}
        head |= {key: figures.pop(key) for key in ("part", "clock_mhz")}
        head["part"] = self.part and as_stored(self.part)
        body = {"folding": folding, "fifo_depths": dict(self.fifo_depths), "figures": figures}
        return _layout(head | body) + "\n"


def choices(graph: ir.Graph, prefix: str = "") -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """The name, label and settings of each port and node that has a folding."""
    if not prefix:
        yield from ((f"in{i}", e.name, ("lanes",)) for i, e in enumerate(graph.input_edges))
    for node in graph.nodes:
        name = prefix + node.output.name
        if isinstance(node.op, ir.Conv):
            yield name, node.name, ("pe",) if is_depthwise(node.op) else ("pe", "simd")
        elif isinstance(node.op, ir.MatMul):
            yield name, node.name, ("pe", "simd")
        elif has_two_forms(node):
            yield name, node.name, ("lanes", "form")
        elif not isinstance(node.op, ir.Reshape):
            yield name, node.name, ("lanes",)
        if isinstance(node.op, ir.Scan):
            yield from choices(node.op.body, f"{name}_")
    if not prefix:
        yield from ((f"out{i}", e.name, ("lanes",)) for i, e in enumerate(graph.output_edges))


def estimate(design: Design) -> Resources:
    return sum(map(_with_fifos, design.walk()), Resources())


def _with_fifos(stage: Stage) -> Resources:
    return sum(map(resources.of_fifo, stage.outputs), resources.of_stage(stage))


def _check(stage: Stage) -> None:
    widths = [x.width for x in stage.inputs + stage.outputs]
    if isinstance(stage, stages.Input | stages.Output):
        widths.append(stage.port.width)
    unrolled = (
        stage.pe * stage.simd if isinstance(stage, stages.Mac | stages.MatMul) else stage.lanes
    )
    if max(widths) > MAX_WORD_BITS:
        cause = f"has a word of {max(widths):,} bits, and a stream holds {MAX_WORD_BITS:,}"
    elif unrolled > MAX_UNROLL:
        cause = f"has {unrolled:,} lanes, and synthesis copes with {MAX_UNROLL:,}"
    elif isinstance(stage, stages.Threshold) and stage.levels > _MAX_SEARCH_LEVELS:
        cause = f"would search over {1 << _MAX_SEARCH_LEVELS:,} thresholds a channel"
    else:
        return
    raise VecQError(f"Stage {stage.name} ({stage.label!r}) {cause}. Choose a smaller folding.")


_SUMMED = ("weight_bits", "memory_bits", "estimated_luts", "estimated_dsps", "estimated_brams")


def _row(stage: Stage) -> dict[str, Any]:
    used = _with_fifos(stage)
    mac = isinstance(stage, stages.Mac | stages.MatMul) and f"{stage.pe} x {stage.simd}"
    return {
        "stage": stage.name,
        "node": stage.label,
        "kind": stage.kind,
        "folding": mac or str(stage.lanes),
        "cycles": stage.cycles,
        "fifos": {y.name: y.depth for y in stage.outputs},
        "weight_bits": stage.weight_bits,
        "memory_bits": stage.memory_bits + sum(y.depth * y.width for y in stage.outputs),
        "estimated_luts": round(used.luts),
        "estimated_dsps": round(used.dsps),
        "estimated_brams": float(used.brams),
    }


def _entry(folding: Folding, keys: tuple[str, ...]) -> dict[str, Any]:
    form = FORMS[folding.thresholds]
    values = {"lanes": folding.pe, "pe": folding.pe, "simd": folding.simd, "form": form}
    return {key: values[key] for key in keys}


def _layout(value: Any, indent: str = "") -> str:
    """JSON in which each record of a node stays on one line."""
    if not isinstance(value, dict | list) or not value or "node" in value:
        return json.dumps(value)
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + json.dumps(v) for v in value) + f"\n{indent}]"
    lines = (f"{inner}{json.dumps(key)}: {_layout(v, inner)}" for key, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
