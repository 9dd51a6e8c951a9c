"""Finds the first node at which an engine leaves the numpy simulator."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import replace

from vecq_hw import engines, ir
from vecq_hw.ir import Array
from vecq_hw.verify.comparison import first_difference
from vecq_hw.verify.result import Difference


def locate(
    graph: ir.Graph, engine: str, codes: Sequence[Array], at_output: Difference
) -> Difference:
    """Bisect over the graph's first nodes, on the one sample of `codes`.

    Each cut keeps every tensor that is still needed, so a wrong value cannot hide. A fault that
    only the whole design shows stays reported at the output.
    """
    found: dict[int, Difference] = {}

    def differs(count: int) -> bool:
        needed = {*graph.outputs, *(x for node in graph.nodes[count:] for x in node.inputs)}
        ends = [node for node in graph.nodes[:count] if node.output in needed]
        part = graph.up_to(*(node.output for node in ends))
        results = (engines.runner(part, name)(codes) for name in ("numpy", engine))
        for node, ours, theirs in zip(ends, *results, strict=True):
            if (ours != theirs).any():
                found[count] = first_difference(
                    (node.name, node.name), engine, 0, ours != theirs, ours, theirs
                )
                return True
        return False

    count = 1 + bisect.bisect_left(range(1, len(graph.nodes) + 1), True, key=differs)
    return replace(found.get(count, at_output), sample=at_output.sample)
