"""Writes a C99 project: constants and wiring around the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from vecq_hw import __version__, ir
from vecq_hw.backends import common
from vecq_hw.backends.c import edges, headers, library, packing, structs
from vecq_hw.backends.c.memory import footprint_of
from vecq_hw.backends.c.model import Model
from vecq_hw.backends.c.schedule import Place, Step
from vecq_hw.backends.c.serial import serial_files
from vecq_hw.backends.c.structs import Struct, c_type, storage
from vecq_hw.backends.meaning import Meaning
from vecq_hw.ir import Array
from vecq_hw.ir.edges import Edge

TEMPLATES = library.FOLDER / "templates"


def render(
    graph: ir.Graph, *, name: str = "model", vectors: Sequence[Array] | None = None
) -> common.Files:
    """The project's files. `vectors` are the bench's codes, (samples, H, W, C) for each input."""
    common.check_name(name)
    model, meaning = Model(graph), Meaning.of(graph, name)
    vectors, expected = common.bench_codes(graph, vectors)
    inputs = [
        _Port(f"input{i}", x, edge, edges.encoder(edge, x), codes)
        for i, (x, edge, codes) in enumerate(
            zip(graph.inputs, graph.input_edges, vectors, strict=True)
        )
    ]
    outputs = [
        _Port(f"output{i}", y, edge, edges.decoder(edge, y), codes)
        for i, (y, edge, codes) in enumerate(
            zip(graph.outputs, graph.output_edges, expected, strict=True)
        )
    ]
    ports = [port.name for port in inputs + outputs]
    read = {place.buffer.port for step in model.layers for place in step.inputs}
    environment = common.templates(TEMPLATES)
    environment.filters |= {"literals": structs.literals, "c_type": c_type}
    environment.globals |= {
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "meaning": meaning,
        "inputs": inputs,
        "outputs": outputs,
        "unused": [port.name for i, port in enumerate(inputs) if i not in read],
        "steps": model.steps,
        "layers": model.layers,
        "headers": headers.defining(layer.function for layer in model.layers.values()),
        "footprint": footprint_of(model),
        "packed_widths": sum(set(map(packing.bits_of, model.packed.values()))),
        "sums": model.choice.sums,
        "has_halves": model.has_halves,
        "has_pieces": any(isinstance(node.op, ir.Piecewise) for node in graph.walk()),
        "arrays": structs.arrays,
        "initializer": structs.initializer,
        "arguments": lambda step, time: _arguments(step, model.layers[step].kernel, ports, time),
    }
    files: common.Files = {**library.sources("kernels"), **meaning.files}
    files |= serial_files(graph, name)
    for template in environment.list_templates(filter_func=lambda t: not t.startswith("_")):
        path = template.removesuffix(".j2").replace("model", name)
        files[path] = environment.get_template(template).render()
    return files


@dataclass(frozen=True)
class _Port:
    name: str
    tensor: ir.Tensor
    edge: Edge
    struct: Struct
    codes: Array

    @property
    def type(self) -> str:
        return c_type(storage(self.tensor))


def _arguments(step: Step, kernel: str, ports: Sequence[str], time: str) -> str:
    """What follows the parameters in a kernel's call, where `time` counts the loop's turns."""
    words = [_address(place, ports, time) for place in (*step.inputs, step.output)]
    if kernel == "conv":
        words.append(_address(Place(step.scratch), ports, time) if step.scratch else "NULL")
    return ", ".join(words)


def _address(place: Place, ports: Sequence[str], time: str) -> str:
    buffer = place.buffer
    turns = f" + {place.advance} * {time}" if place.advance else ""
    if buffer.port is None:
        return f"memory + {buffer.offset + place.start}{turns}"
    port = ports[buffer.port]
    if not (place.start or turns):
        return port
    const = "const " if port.startswith("input") else ""
    return f"({const}uint8_t *){port}" + (f" + {place.start}" if place.start else "") + turns
