"""The flash and RAM of generated C, in all and layer by layer."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.backends.c import structs
from vecq_hw.backends.c.model import Layer, Model
from vecq_hw.backends.c.schedule import Buffer


@dataclass(frozen=True)
class Footprint:
    """The bytes that a generated model takes, apart from code and stack."""

    #: Flash: packed weights, and multipliers, thresholds and tables.
    weight_bytes: int
    constant_bytes: int
    #: RAM: the arena, and the caller's input and output codes.
    arena_bytes: int
    io_bytes: int
    #: The most bytes alive in the arena at once, scratch included.
    live_bytes: int


@dataclass(frozen=True)
class LayerMemory:
    """The bytes of one kernel call, with the nodes that are fused into it."""

    #: The name of its first node.
    name: str
    kernel: str
    #: Flash.
    weight_bytes: int
    constant_bytes: int
    #: RAM: all that is alive in the arena while it runs, and the scratch among that.
    live_bytes: int
    scratch_bytes: int


def footprint(graph: ir.Graph) -> Footprint:
    """The flash and RAM that `generate(graph, "c", ...)` takes on any processor.

    Args:
        graph: What `compile_qonnx` gave.

    Returns:
        The bytes of weights, other constants, arena, and inputs and outputs. Code and stack depend
        on the compiler: the project's make target for each core measures them.

    Raises:
        UnsupportedError: C has no kernel for a node.

    Example:
        >>> sizes = footprint(vecq_hw.compile_qonnx("model.onnx"))
        >>> ram = sizes.arena_bytes + sizes.io_bytes
    """
    return footprint_of(Model(graph))


def footprint_of(model: Model) -> Footprint:
    layers, graph = layers_of(model), model.graph
    return Footprint(
        sum(layer.weight_bytes for layer in layers),
        sum(layer.constant_bytes for layer in layers),
        model.arena.size,
        sum(Buffer.holding(tensor).size for tensor in (*graph.inputs, *graph.outputs)),
        model.arena.live,
    )


def layers_of(model: Model) -> list[LayerMemory]:
    """The flash and RAM of each kernel call, in running order."""
    return [
        LayerMemory(
            step.name, layer.kernel, *_flash(layer), alive, step.scratch.size if step.scratch else 0
        )
        for (step, layer), alive in zip(model.layers.items(), model.arena.alive, strict=True)
    ]


def _flash(layer: Layer) -> tuple[int, int]:
    weights = layer.struct["weights"]["words"].nbytes if "weights" in layer.struct else 0
    return weights, sum(array.nbytes for _, array in structs.arrays(layer.struct, "")) - weights
