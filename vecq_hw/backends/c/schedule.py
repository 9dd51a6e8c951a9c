"""From the integer graph to a list of kernel calls on buffers, with fusion."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from vecq_hw import ir
from vecq_hw.backends.c.structs import storage
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array

_MAX_VALUES = 1 << 30


@dataclass(eq=False)
class Buffer:
    """Bytes for one sample: in the arena, or the caller's `port` (inputs first, then outputs)."""

    size: int
    port: int | None = None
    offset: int = 0

    @classmethod
    def holding(cls, tensor: ir.Tensor, port: int | None = None) -> Buffer:
        return cls(tensor.size * storage(tensor).itemsize, port)


@dataclass(frozen=True)
class Place:
    """`start` bytes into a buffer, and `advance` more for each turn of the loop around it."""

    buffer: Buffer
    start: int = 0
    advance: int = 0


@dataclass(frozen=True, eq=False)
class Fused:
    """A node, and those after it that its kernel computes too."""

    head: ir.Node
    result: ir.Tensor
    stage: ir.Node | None = None
    pool: ir.Window | None = None
    #: For each channel, whether the pool must pick the least sum.
    falling: Array | bool = False


@dataclass(frozen=True, eq=False)
class Copy:
    """The values of `source`, through `stage`, to the pixels and the type of `target`."""

    source: ir.Tensor
    target: ir.Tensor
    stage: ir.Node | None = None


@dataclass(frozen=True, eq=False)
class Fill:
    values: Array


@dataclass(eq=False)
class Step:
    name: str
    work: Fused | Copy | Fill
    inputs: tuple[Place, ...]
    output: Place
    scratch: Buffer | None = None


@dataclass(frozen=True, eq=False)
class Loop:
    name: str
    repeats: int
    steps: Sequence[Step | Loop]


def schedule(graph: ir.Graph) -> list[Step | Loop]:
    ports = {x: Buffer.holding(x, port) for port, x in enumerate(graph.inputs)}
    scope = _Scope(graph, ports).fill()
    for port, y in enumerate(graph.outputs, len(graph.inputs)):
        if scope.buffers[y].port is None:
            scope.buffers[y].port = port
        else:
            scope.copy("output", y, y, scope.place(y), Place(Buffer.holding(y, port)))
    return scope.steps


def calls(steps: Sequence[Step | Loop]) -> Iterator[Step]:
    for step in steps:
        if isinstance(step, Loop):
            yield from calls(step.steps)
        else:
            yield step


def is_depthwise(op: ir.Conv) -> bool:
    return op.groups == op.out_channels >= 4 and op.weights.values.shape[3] == 1


@dataclass
class _Scope:
    """The steps of one graph: the model, or the body of a Scan."""

    graph: ir.Graph
    buffers: dict[ir.Tensor, Buffer]
    steps: list[Step | Loop] = field(default_factory=list)

    def fill(self) -> _Scope:
        absorbed: set[ir.Node] = set()
        for node in self.graph.nodes:
            _check_size(node)
            if node not in absorbed:
                absorbed.update(self._add(node))
        return self

    def place(self, tensor: ir.Tensor, start: int = 0, advance: int = 0) -> Place:
        """Where the tensor is; `start` and `advance` count values."""
        buffer = self.buffers.setdefault(tensor, Buffer.holding(tensor))
        width = storage(tensor).itemsize
        return Place(buffer, start * width, advance * width)

    def copy(self, name: str, x: ir.Tensor, y: ir.Tensor, source: Place, target: Place) -> None:
        self.steps.append(Step(name, Copy(x, y), (source,), target))

    def _add(self, node: ir.Node) -> list[ir.Node]:
        """Schedule the node, and return the later nodes that it absorbs."""
        x, y = node.inputs[0], node.output
        inputs = tuple(map(self.place, node.inputs))
        if isinstance(node.op, ir.Reshape):
            self.buffers[y] = self.buffers[x]
        elif isinstance(node.op, ir.Concat):
            for part, start in zip(node.inputs, (0, x.channels), strict=True):
                self.copy(node.name, part, y, self.place(part), self.place(y, start))
        elif isinstance(node.op, ir.Pointwise):
            self.steps.append(Step(node.name, Copy(x, y, node), inputs, self.place(y)))
        elif isinstance(node.op, ir.Scan):
            self._add_scan(node, node.op)
        else:
            followers = self._followers(node)
            fused = _fuse(node, followers)
            self.steps.append(Step(node.name, fused, inputs, self.place(fused.result)))
            return followers
        return []

    def _followers(self, head: ir.Node) -> list[ir.Node]:
        """At most one stage and, after a convolution, one pool, each the only reader."""
        chain: list[ir.Node] = []
        stage, pool = None, None
        while not isinstance(head.op, ir.Shuffle):  # the one kernel without an output stage
            last = (chain or [head])[-1].output
            readers = self.graph.readers(last)
            if len(readers) != 1 or last in self.graph.outputs:
                break
            (node,) = readers
            if stage is None and isinstance(node.op, ir.Pointwise):
                stage = node
            elif pool is None and _pools_sums(head.op, node.op) and _direction(stage) is not None:
                pool = node.op
            else:
                break
            chain.append(node)
        return chain

    def _add_scan(self, node: ir.Node, op: ir.Scan) -> None:
        x, y = node.inputs[0], node.output
        pixel, *states = op.body.inputs
        body = _Scope(op.body, {})
        for state, first in zip(states, op.initial, strict=True):
            fill = Fill(first.astype(storage(state)))
            self.steps.append(Step(node.name, fill, (), body.place(state)))
        body.copy(
            node.name, _like(x, pixel), pixel, self.place(x, 0, x.channels), body.place(pixel)
        )
        body.fill()

        results = [body.place(after) for after in op.body.outputs]
        if not op.last_only:
            one = _like(y, states[0])
            body.copy(node.name, one, one, results[0], self.place(y, 0, y.channels))
        held = [body.buffers[state] for state in states]
        for i, after in enumerate(op.body.outputs):
            if results[i].buffer in held:  # a state handed on as it is must not be overwritten yet
                source, results[i] = results[i], Place(Buffer.holding(after))
                body.copy(node.name, after, after, source, results[i])
        for state, after, result in zip(states, op.body.outputs, results, strict=True):
            body.copy(node.name, after, state, result, body.place(state))
        self.steps.append(Loop(node.name, x.pixels, body.steps))
        if op.last_only:
            self.copy(node.name, states[0], y, body.place(states[0]), self.place(y))


def _like(values: ir.Tensor, shape: ir.Tensor) -> ir.Tensor:
    return ir.Tensor(values.name, shape.shape, values.lo, values.hi)


def _pools_sums(head: ir.Op, op: ir.Op) -> bool:
    """Whether `op` is a max pool of 2 or 4 sums that computes none of them twice."""
    if not (isinstance(head, ir.Conv) and isinstance(op, ir.Pool)) or is_depthwise(head):
        return False
    window = op.window
    apart = all(k <= s for k, s in zip(window.kernel, window.stride, strict=True))
    dense = window.span == window.kernel and not any(window.padding)
    return op.kind == "max" and window.taps in (2, 4) and apart and dense


def _direction(stage: ir.Node | None) -> Array | int | None:
    """A pool can move ahead of a stage only if that rises or falls throughout."""
    if stage is None:
        return 1
    assert isinstance(stage.op, ir.Pointwise)
    return stage.op.direction(stage.inputs[0])


def _fuse(head: ir.Node, followers: Sequence[ir.Node]) -> Fused:
    stage, pool = None, None
    falling: Array | bool = False
    for node in followers:
        if not isinstance(node.op, ir.Pool):
            stage = node
            continue
        pool = node.op.window
        falling = np.asarray(_direction(stage)) < 0
    return Fused(head, [head, *followers][-1].output, stage, pool, falling)


def _check_size(node: ir.Node) -> None:
    if max(t.size for t in (*node.inputs, node.output)) > _MAX_VALUES:
        cause = f"a tensor holds over {_MAX_VALUES:,} values, which the C kernels cannot index"
        raise UnsupportedError(node.name, cause, "export the model for a smaller input")
