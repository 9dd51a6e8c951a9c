"""Lays the network out from left to right: one box per layer, and arcs for what skips ahead."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from vecq_hw import ir
from vecq_hw.data.scores import Harm
from vecq_hw.report.summary import short_name

_WIDTH = 1120
_NARROWEST, _WIDEST = 14, 110
_SHORTEST, _TALLEST = 10, 64
_HIGHEST_ARC = 56
_LONGEST_LABEL = 22
_CHARACTER = 4.6  # the height that one character of a slanted label takes


@dataclass(eq=False)
class Box:
    """`kind` is "port", "weights", "pool" or "merge"."""

    name: str
    kind: str
    what: str
    tensor: ir.Tensor
    sources: list[Box] = field(default_factory=list)
    #: The names that blame may call it by: its own, and those of the quantizers that follow it.
    aliases: set[str] = field(default_factory=set)
    #: The places in the ranking of the quantizers here that are to blame.
    ranks: list[int] = field(default_factory=list)
    x: float = 0
    height: float = 0

    @property
    def label(self) -> str:
        name = short_name(self.name)
        return name if len(name) <= _LONGEST_LABEL else "…" + name[1 - _LONGEST_LABEL :]


@dataclass(frozen=True)
class Drawing:
    boxes: list[Box]
    #: SVG path data.
    links: list[str]
    box_width: float
    #: The line through the middle of the boxes, and the one on which their labels end.
    middle: float
    baseline: float
    width: float
    height: float


def draw(graph: ir.Graph, blamed: Sequence[Harm]) -> Drawing:
    boxes = _boxes(graph)
    for rank, harm in enumerate(blamed, 1):
        named = [box for box in boxes if box.name == harm.layer]
        for box in named[:1] or [box for box in boxes if _key(harm.layer) in box.aliases][-1:]:
            box.ranks.append(rank)
    pitch = min(max(_WIDTH / (len(boxes) + 2), _NARROWEST), _WIDEST)
    margin = max(len(box.label) * _CHARACTER - i * pitch for i, box in enumerate(boxes)) + 8
    largest = math.log(max(box.tensor.size for box in boxes) + 1)
    for index, box in enumerate(boxes):
        box.x = margin + (index + 0.5) * pitch
        box.height = _SHORTEST + (_TALLEST - _SHORTEST) * math.log(box.tensor.size) / largest
    pairs = [(source, box) for box in boxes for source in box.sources]
    skips = any(b.x - a.x > 1.5 * pitch for a, b in pairs)
    middle = _TALLEST / 2 + (_HIGHEST_ARC if skips else 4)
    baseline = middle + _TALLEST / 2 + (34 if blamed else 12)
    return Drawing(
        boxes,
        [_link(a, b, pitch, middle) for a, b in pairs],
        min(0.62 * pitch, 36),
        middle,
        baseline,
        margin + (len(boxes) + 0.5) * pitch,
        baseline + max(len(box.label) for box in boxes) * _CHARACTER + 12,
    )


def _boxes(graph: ir.Graph) -> list[Box]:
    """Steps that only rescale or move values belong to the box before them."""
    ports = zip(graph.input_edges, graph.inputs, strict=True)
    boxes = [Box(edge.name, "port", "input", x, aliases={_key(edge.name)}) for edge, x in ports]
    owners = {box.tensor: box for box in boxes}
    layers = {layer.output: layer.name for layer in (graph.source.layers if graph.source else ())}
    for node in graph.nodes:
        sources = list(dict.fromkeys(owners[x] for x in node.inputs))
        if kind := _kind(node.op, len(sources)):
            name, what = layers.get(node.output, node.name), type(node.op).__name__
            boxes.append(Box(name, kind, what, node.output, sources))
        box = owners[node.output] = boxes[-1] if kind else sources[0]
        inner = node.op.body.walk() if isinstance(node.op, ir.Scan) else ()
        box.aliases |= {_key(name) for name in (node.name, *(n.name for n in inner))}
    for probe in graph.source.probes if graph.source else ():
        # A quantizer that the operands of a sum share is named after the sum.
        readers = graph.readers(probe.tensor) if probe.node.endswith(".layer") else []
        if owner := owners.get(readers[0].output if readers else probe.tensor):
            owner.aliases.add(_key(probe.node))
    for edge, y in zip(graph.output_edges, graph.outputs, strict=True):
        boxes.append(Box(edge.name, "port", "output", y, [owners[y]]))
    return boxes


def _kind(op: ir.Op, sources: int) -> str | None:
    if isinstance(op, ir.Conv | ir.Embedding | ir.Scan):
        return "weights"
    return "merge" if sources > 1 else "pool" if isinstance(op, ir.Pool) else None


def _key(name: str) -> str:
    return short_name(name).replace(".", "_")


def _link(a: Box, b: Box, pitch: float, middle: float) -> str:
    span = (b.x - a.x) / pitch
    if span < 1.5:
        return f"M{a.x:.1f} {middle:.1f}H{b.x:.1f}"
    # A cubic curve rises three quarters of the way to its control points.
    peak = middle - _TALLEST / 2 - min(_HIGHEST_ARC - 4, 9 * math.log2(span) + 4)
    start, end = middle - a.height / 2, middle - b.height / 2
    top = (peak - (start + end) / 8) / 0.75
    return f"M{a.x:.1f} {start:.1f}C{a.x:.1f} {top:.1f} {b.x:.1f} {top:.1f} {b.x:.1f} {end:.1f}"
