"""From a graph and its foldings to a design: stages joined by forks and width converters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from vecq_hw import ir
from vecq_hw.hardware import fifos
from vecq_hw.hardware.lowering import Folding, lower, pixel_stream
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.hardware.stages.circuit import Circuit, can_unroll, lower_unrolled
from vecq_hw.hardware.stages.design import Scan
from vecq_hw.hardware.stages.plumbing import Convert, Drain, Fork, Input, Output
from vecq_hw.hardware.streams import Port, Stream

#: By the name of a port or of a node's output. A Scan's name prefixes those of its body.
Foldings = Mapping[str, Folding]


def origins(graph: ir.Graph) -> dict[ir.Tensor, ir.Tensor]:
    """For each tensor, the one whose stream carries it: a Reshape needs no hardware."""
    found = {x: x for x in graph.inputs}
    for node in graph.nodes:
        reshape = isinstance(node.op, ir.Reshape)
        found[node.output] = found[node.inputs[0]] if reshape else node.output
    return found


def input_stage(name: str, label: str, x: ir.Tensor, lanes: int) -> Stage:
    port = Port(name, x, lanes)
    return Input(name, label, (), (Stream(x, port.layout),), port)


def output_stage(name: str, label: str, y: ir.Tensor, lanes: int) -> Stage:
    port = Port(name, y, lanes)
    return Output(name, label, (Stream(y, port.layout),), (), port)


def node_stages(node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    """The chain of stages for any node but a Scan or a Reshape."""
    if folding.unrolled and can_unroll(node):
        return lower_unrolled(node, name, folding)
    return lower(node.op, node, name, folding)


def scan_stage(node: ir.Node, op: ir.Scan, name: str, foldings: Foldings) -> Stage:
    lanes = foldings[name].pe
    body = wire(op.body, foldings, f"{name}_", lanes)
    body.latency = fifos.CycleModel(body).latency()
    source, result = pixel_stream(node.inputs[0], lanes), pixel_stream(node.output, lanes)
    return Scan(name, node.name, (source,), (result,), op, body)


def wire(graph: ir.Graph, foldings: Foldings, prefix: str = "", port_lanes: int = 0) -> Design:
    """The design, with its FIFOs not yet sized. A Scan's body has `port_lanes` on every port."""
    wiring = _Wiring(graph)
    for i, (x, edge) in enumerate(zip(graph.inputs, graph.input_edges, strict=True)):
        name = f"{prefix}in{i}"
        wiring.add([input_stage(name, edge.name, x, port_lanes or foldings[name].pe)], (), x)
    for node in graph.nodes:
        name = prefix + node.output.name
        if isinstance(node.op, ir.Scan):
            wiring.add([scan_stage(node, node.op, name, foldings)], node.inputs, node.output)
        elif not isinstance(node.op, ir.Reshape):
            wiring.add(node_stages(node, name, foldings[name]), node.inputs, node.output)
    for i, (y, end) in enumerate(zip(graph.outputs, graph.output_edges, strict=True)):
        name = f"{prefix}out{i}"
        wiring.add([output_stage(name, end.name, y, port_lanes or foldings[name].pe)], (y,), None)
    return wiring.design


class _Wiring:
    def __init__(self, graph: ir.Graph) -> None:
        self.design = Design()
        self.origin = origins(graph)
        read = [x for n in graph.nodes if not isinstance(n.op, ir.Reshape) for x in n.inputs]
        self.readers = Counter(self.origin[x] for x in [*read, *graph.outputs])
        self.unread: dict[ir.Tensor, list[Stream]] = {}
        self.circuits: dict[ir.Tensor, Circuit] = {}

    def add(self, chain: list[Stage], inputs: tuple[ir.Tensor, ...], y: ir.Tensor | None) -> None:
        first = chain[0]
        if isinstance(first, Circuit) and y and self._fuse(first, self.origin[inputs[0]], y):
            return
        first.inputs = tuple(self._feed(first, i, x) for i, x in enumerate(inputs))
        for stage in chain:
            self._append(stage)
        if y is not None:
            self.unread[y] = self._share(chain[-1], self.readers[y])
            if isinstance(chain[-1], Circuit) and self.readers[y] == 1:
                self.circuits[y] = chain[-1]

    def _fuse(self, reader: Circuit, x: ir.Tensor, y: ir.Tensor) -> bool:
        """Make `reader` part of the circuit that feeds it alone, if there is one."""
        writer = self.circuits.get(x)
        if writer is None or not writer.can_precede(reader):
            return False
        reader.outputs[0].name = writer.outputs[0].name
        writer.nodes, writer.outputs = writer.nodes + reader.nodes, reader.outputs
        self.unread[y] = self._share(writer, self.readers[y])
        if self.readers[y] == 1:
            self.circuits[y] = writer
        return True

    def _append(self, stage: Stage) -> tuple[Stream, ...]:
        suffixes = ("a", "b") if isinstance(stage, Fork) else ("out",)
        for stream, suffix in zip(stage.outputs, suffixes, strict=False):
            stream.name = f"{stage.name}_{suffix}"
        self.design.stages.append(stage)
        return stage.outputs

    def _feed(self, reader: Stage, index: int, x: ir.Tensor) -> Stream:
        given, wanted = self.unread[self.origin[x]].pop(0), reader.inputs[index]
        if given.layout == wanted.layout:
            return given
        name = f"{reader.name}_convert{index or ''}"
        return self._append(Convert(name, reader.label, (given,), (wanted,)))[0]

    def _share(self, writer: Stage, readers: int) -> list[Stream]:
        streams = list(writer.outputs)
        if not readers:
            self._append(Drain(f"{writer.name}_drain", writer.label, writer.outputs, ()))
        for i in range(readers - 1):
            x = streams.pop()
            copies = Stream(x.tensor, x.layout), Stream(x.tensor, x.layout)
            name = f"{writer.name}_fork{i or ''}"
            streams += self._append(Fork(name, writer.label, (x,), copies))
        return streams
