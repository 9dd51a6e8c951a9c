"""The integer graph, its builder and its validator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from vecq_hw.ir.edges import InputEdge, OutputEdge
from vecq_hw.ir.ops import Op, Result
from vecq_hw.ir.types import LIMIT, Array, InvalidGraphError, Shape, Tensor, require

if TYPE_CHECKING:
    from vecq_hw.ir.source import Source


@dataclass(frozen=True, eq=False)
class Node:
    """`name` comes from the user's model: it can hold any text, and can repeat."""

    name: str
    op: Op
    inputs: tuple[Tensor, ...]
    output: Tensor

    @property
    def macs(self) -> int:
        return self.op.macs(self.inputs[0], self.output)


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Nodes in running order. Tensor names are unique, and are safe identifiers."""

    inputs: tuple[Tensor, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[Tensor, ...]
    input_edges: tuple[InputEdge, ...]
    output_edges: tuple[OutputEdge, ...]
    #: One sentence for each node that could not be made exact, with its bound.
    inexact: tuple[str, ...] = ()
    source: Source | None = None

    def __repr__(self) -> str:
        return f"<integer graph: {len(self.nodes)} nodes, {self.macs:,} MACs a sample>"

    @property
    def macs(self) -> int:
        return sum(node.macs for node in self.nodes)

    @property
    def weight_bits(self) -> int:
        return sum(node.op.weight_bits for node in self.walk())

    def walk(self) -> Iterator[Node]:
        """Every node, those inside a Scan included."""
        for node in self.nodes:
            yield node
            if isinstance(node.op, Scan):
                yield from node.op.body.walk()

    def readers(self, tensor: Tensor) -> list[Node]:
        return [node for node in self.nodes if tensor in node.inputs]

    def up_to(self, *outputs: Tensor) -> Graph:
        """The part of the graph that computes `outputs`, from the same inputs."""
        edges = tuple(OutputEdge(t.name, t.shape) for t in outputs)
        return Graph(self.inputs, live_nodes(self.nodes, outputs), outputs, self.input_edges, edges)


@dataclass(frozen=True, eq=False)
class Scan(Op):
    """Run `body` once for each pixel of the input, in order, carrying states.

    The body takes one pixel and the states, each of shape (1, 1, channels), and gives the next
    states. Each sample starts from `initial`. The result is the first state after every pixel,
    or after the last one alone.
    """

    body: Graph
    initial: tuple[Array, ...]
    last_only: bool = False

    def infer(self, *inputs: Tensor) -> Result:
        (x,) = inputs
        validate(self.body)
        pixel, *states = self.body.inputs
        require(pixel.shape == (1, 1, x.channels), "the body does not take one pixel")
        require(pixel.lo <= x.lo and x.hi <= pixel.hi, "the input exceeds the body's range")
        require(len(states) == len(self.initial) == len(self.body.outputs), "unequal state counts")
        for state, first, after in zip(states, self.initial, self.body.outputs, strict=True):
            require(state.shape == after.shape == (1, 1, len(first)), "a state changes shape")
            lo, hi = min(after.lo, first.min()), max(after.hi, first.max())
            require(state.lo <= lo and hi <= state.hi, "a state leaves its range")
        result = self.body.outputs[0]
        size = (1, 1) if self.last_only else x.shape[:2]
        return (*size, result.channels), result.lo, result.hi

    def macs(self, x: Tensor, y: Tensor) -> int:
        return x.pixels * self.body.macs


@dataclass
class Builder:
    """Builds a graph whose ranges all come from `Op.infer`."""

    prefix: str = "t"
    inputs: list[Tensor] = field(default_factory=list)
    nodes: list[Node] = field(default_factory=list)

    def input(self, shape: Shape, lo: int, hi: int) -> Tensor:
        self.inputs.append(self._tensor((shape, lo, hi)))
        return self.inputs[-1]

    def add(self, name: str, op: Op, *inputs: Tensor) -> Tensor:
        self.nodes.append(Node(name, op, inputs, self._tensor(op.infer(*inputs))))
        return self.nodes[-1].output

    def finish(self, *outputs: Tensor) -> Graph:
        """The graph that computes `outputs`, with edges that pass integers unchanged."""
        edges = tuple(InputEdge(t.name, t.shape) for t in self.inputs)
        return Graph(tuple(self.inputs), tuple(self.nodes), (), edges, ()).up_to(*outputs)

    def _tensor(self, result: Result) -> Tensor:
        (height, width, channels), lo, hi = result
        require(min(height, width, channels) > 0, "a tensor is empty")
        require(-LIMIT < lo <= hi < LIMIT, "a value needs over 62 bits")
        name = f"{self.prefix}{len(self.inputs) + len(self.nodes)}"
        return Tensor(name, (int(height), int(width), int(channels)), int(lo), int(hi))


def live_nodes(nodes: Sequence[Node], outputs: Sequence[Tensor]) -> tuple[Node, ...]:
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if node.output in needed:
            needed.update(node.inputs)
            kept.append(node)
    return tuple(reversed(kept))


def validate(graph: Graph) -> None:
    """Check the order of the nodes, and that every shape and range is the proven one."""
    known = {tensor.name: tensor for tensor in graph.inputs}
    for node in graph.nodes:
        y = node.output
        try:
            require(all(known.get(x.name) == x for x in node.inputs), "an input is not yet known")
            require(y.name not in known, "its output is written twice")
            require(node.op.infer(*node.inputs) == (y.shape, y.lo, y.hi), "unproven shape or range")
        except InvalidGraphError as error:
            raise InvalidGraphError(f"node {node.name!r}: {error}") from None
        known[y.name] = y
    require(all(known.get(y.name) == y for y in graph.outputs), "an output is never written")
    require(len(graph.inputs) == len(graph.input_edges), "an input has no edge")
    require(len(graph.outputs) == len(graph.output_edges), "an output has no edge")
