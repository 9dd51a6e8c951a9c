"""A hardware plan: a design, the choices that it came from, and its figures."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from vecq_hw import ir
from vecq_hw.errors import VecQError
from vecq_hw.hardware import fifos, packets, placement, wiring
from vecq_hw.hardware.loadable import loadable
from vecq_hw.hardware.lowering import FORMS, MAX_SEARCH_LEVELS, Folding, folding_options
from vecq_hw.hardware.own_thresholds import with_own_thresholds
from vecq_hw.hardware.parts import Part, as_stored
from vecq_hw.hardware.resources import UNITS, Resources
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.hardware.stages.circuit import Circuit, can_unroll
from vecq_hw.hardware.stages.design import Scan
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.streams import MIN_DEPTH, Port

FORMAT, VERSION = "vecq-hw plan", 2
DEFAULT_CLOCK_MHZ = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """`foldings` has an entry for each key of `choices`; `fifo_depths` overrides depths."""

    graph: ir.Graph
    foldings: Mapping[str, Folding]
    clock_mhz: float = DEFAULT_CLOCK_MHZ
    part: Part | None = None
    fifo_depths: Mapping[str, int] = field(default_factory=dict)
    load_weights: bool = False
    #: Whether each channel has thresholds of its own where the graph shares them.
    own_thresholds: bool = False

    def __repr__(self) -> str:
        return f"<hardware plan: {len(self.design.stages)} stages, {self.cycles:,} cycles a frame>"

    @cached_property
    def built_graph(self) -> ir.Graph:
        """The graph with the ops and ranges that the design has."""
        if self.load_weights:
            return loadable(self.graph)
        if self.own_thresholds:
            return with_own_thresholds(self.graph, MAX_SEARCH_LEVELS)
        return self.graph

    @cached_property
    def _sized(self) -> tuple[Design, list[str]]:
        design = wiring.wire(self.built_graph, self.foldings)
        for stage in design.walk():
            stage.check()
        for region in [design, *(s.body for s in design.walk() if isinstance(s, Scan))]:
            model = fifos.CycleModel(region)
            region.latency = model.latency()
            model.size_fifos()
        _join_ports_to_circuits(design)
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
            streams[name].depth, streams[name].direct = depth, False
        return design, notes

    @cached_property
    def _used(self) -> dict[Stage, Resources]:
        return placement.place_memories(self._sized[0], self.part)

    @property
    def design(self) -> Design:
        """The stages, with their FIFOs sized and their memories placed."""
        self._used  # noqa: B018
        return self._sized[0]

    @property
    def inputs(self) -> list[Port]:
        return [stage.port for stage in self.design.inputs]

    @property
    def outputs(self) -> list[Port]:
        return [stage.port for stage in self.design.outputs]

    @property
    def weight_port(self) -> Port | None:
        """The input that takes `pack_weights(plan)` once after each reset, if there is one."""
        return packets.port_for(self.design.loading) if self.load_weights else None

    @property
    def ports(self) -> list[Port]:
        """All AXI4-Stream ports of the top."""
        return [*self.inputs, *self.outputs, *filter(None, [self.weight_port])]

    @property
    def cycles(self) -> int:
        """Cycles from one frame to the next."""
        return self.design.cycles

    @property
    def fps(self) -> float:
        return self.clock_mhz * 1e6 / self.cycles

    @property
    def bottleneck(self) -> Stage:
        return max(self.design.stages, key=lambda s: (s.cycles, isinstance(s, Mac)))

    @property
    def weight_bits(self) -> int:
        return sum(stage.weight_bits for stage in self.design.walk())

    @property
    def resources(self) -> Resources:
        """An estimate, FIFOs included."""
        return sum(self._used.values(), Resources())

    @property
    def shortages(self) -> list[str]:
        """A sentence for each resource that the part lacks. It is empty if the design fits."""
        part, used, notes = self.part, self.resources, []
        if part is None:
            return []
        room = placement.room_in(part)
        held = part.brams * placement.family_of(part).bram_bits
        short = used.beyond(Resources(part.luts, part.dsps, room.brams, part.urams))
        if short and self.weight_bits > held and not (self.design.loading and part.urams):
            notes.append(
                f"The weights do not fit the {part.board}: they take {self.weight_bits:,} bits, "
                f"and its block RAM holds {held:,}. Use fewer bits per weight, "
                "a smaller network or a larger part."
                + (" With load_weights they can also lie in its UltraRAM." if part.urams else "")
            )
        for key in short:
            most, layer = max((getattr(its, key), s.label) for s, its in self._used.items())
            kept = key == "brams" and used.brams <= part.brams
            notes.append(
                f"The design needs an estimated {getattr(used, key):,.0f} {UNITS[key]}, and the "
                f"{part.board} has {getattr(part, key):,}"
                f"{f', of which the DMA takes {part.brams - room.brams:g}' * kept}. "
                f"Layer {layer!r} takes the most, {most:,.0f}."
            )
        return notes

    @property
    def warnings(self) -> list[str]:
        return self._sized[1] + self.shortages

    def check_graph(self, graph: ir.Graph) -> Plan:
        """A plan holds its graph's weights, so it must not stand in for another graph."""
        if graph is not self.graph and graph.nodes != self.graph.nodes:
            raise VecQError("The plan was made for another graph. Call make_plan or read_plan.")
        return self

    def figures(self) -> dict[str, Any]:
        """Everything that the plan predicts, as plain data. A stage counts the FIFOs it writes."""
        rows = [_row(stage, used) for stage, used in self._used.items()]
        return {
            "part": self.part and self.part.board,
            "clock_mhz": self.clock_mhz,
            "cycles": self.cycles,
            "fps": round(self.fps, 3),
            "latency_cycles": self.design.latency,
            "bottleneck": {"stage": self.bottleneck.name, "node": self.bottleneck.label},
            "available": self.part and {key: getattr(self.part, key) for key in UNITS},
            **{key: sum(row[key] for row in rows) for key in _SUMMED},
            "warnings": self.warnings,
            "stages": rows,
        }

    def to_json(self) -> str:
        """The plan as `read_plan` takes it, with one line for each folding and each stage."""
        figures = self.figures()
        by_name = {stage.name: stage for stage in self.design.walk()}
        folding = {
            name: {"node": label} | _entry(self.foldings[name], by_name.get(name), keys)
            for name, label, keys in choices(self.built_graph)
        }
        head = {"format": FORMAT, "version": VERSION}
        head |= {key: figures.pop(key) for key in ("part", "clock_mhz")}
        head["part"] = self.part and as_stored(self.part)
        head |= {"load_weights": self.load_weights, "own_thresholds": self.own_thresholds}
        body = {"folding": folding, "fifo_depths": dict(self.fifo_depths), "figures": figures}
        return _layout(head | body) + "\n"


def choices(graph: ir.Graph, prefix: str = "") -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """The name, label and settings of each port and node that has a folding."""
    if not prefix:
        yield from ((f"in{i}", e.name, ("lanes",)) for i, e in enumerate(graph.input_edges))
    for node in graph.nodes:
        name = prefix + node.output.name
        if not isinstance(node.op, ir.Reshape):
            unrolled = ("unrolled",) if not prefix and can_unroll(node) else ()
            yield name, node.name, folding_options(node.op, node).settings + unrolled
        if isinstance(node.op, ir.Scan):
            yield from choices(node.op.body, f"{name}_")
    if not prefix:
        yield from ((f"out{i}", e.name, ("lanes",)) for i, e in enumerate(graph.output_edges))


def estimate(design: Design, part: Part | None = None) -> Resources:
    """With the FIFOs as deep as they are now."""
    return sum(placement.place_memories(design, part).values(), Resources())


def _join_ports_to_circuits(design: Design) -> None:
    """A port gives or takes a beat whenever a circuit is ready, so no FIFO need lie between."""
    circuits = [stage for stage in design.stages if isinstance(stage, Circuit)]
    at_ports = {x for port in (*design.inputs, *design.outputs) for x in port.inputs + port.outputs}
    for stream in at_ports.intersection(x for c in circuits for x in c.inputs + c.outputs):
        stream.depth, stream.direct = MIN_DEPTH, True


_SUMMED = (
    "weight_bits",
    "memory_bits",
    "estimated_luts",
    "estimated_dsps",
    "estimated_brams",
    "estimated_urams",
)


def _row(stage: Stage, used: Resources) -> dict[str, Any]:
    places = stage.places | {y.name: y.places["fifo"] for y in stage.outputs if y.places}
    folding = " x ".join(map(str, stage.parallelism))
    return {
        "stage": stage.name,
        "node": stage.label,
        "kind": stage.kind,
        "folding": "unrolled" if isinstance(stage, Circuit) else folding,
        "cycles": stage.cycles,
        "fifos": {y.name: y.depth for y in stage.outputs if not y.direct},
        "weight_bits": stage.weight_bits,
        "memory_bits": stage.memory_bits
        + sum(y.depth * y.width for y in stage.outputs if not y.direct),
        "estimated_luts": round(used.luts),
        "estimated_dsps": round(used.dsps),
        "estimated_brams": float(used.brams),
        "estimated_urams": round(used.urams),
        "memories": {role: place.kind for role, place in places.items()},
    }


def _entry(folding: Folding, stage: Stage | None, keys: tuple[str, ...]) -> dict[str, Any]:
    values: dict[str, int | str] = {
        "lanes": folding.pe,
        "pe": folding.pe,
        "simd": folding.simd,
        "form": FORMS[folding.thresholds],
        "unrolled": folding.unrolled,
    }
    values |= stage.settings if stage else {}
    return {key: values[key] for key in keys if key in values}


def _layout(value: Any, indent: str = "") -> str:
    """JSON in which each record of a node stays on one line."""
    if not isinstance(value, dict | list) or not value or "node" in value:
        return json.dumps(value)
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + json.dumps(v) for v in value) + f"\n{indent}]"
    lines = (f"{inner}{json.dumps(key)}: {_layout(v, inner)}" for key, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
