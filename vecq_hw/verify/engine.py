"""Holds an engine to the numpy simulator, and finds the first node at which it leaves it."""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from vecq_hw import engines, ir
from vecq_hw.ir import Array
from vecq_hw.sim import edges
from vecq_hw.verify.comparison import Batch
from vecq_hw.verify.result import Difference

if TYPE_CHECKING:
    from vecq_hw.hardware import Plan

#: The C library's exp and tanh may differ from numpy's in their last bit, ahead of float32's.
_DECODING_ERROR = 2.0**-22
#: The kernels for Arm's DSP instructions run on this many samples, and on the made-up inputs.
_TUNED_SAMPLES = 64


class EngineCheck:
    """The code that `generate` writes for `engine`, built and ready to run."""

    def __init__(self, graph: ir.Graph, engine: str, plan: Plan | None = None) -> None:
        self.graph, self.engine = graph, engine
        self.run = engines.generated_runner(graph, engine, plan)

    def differences(
        self,
        inputs: Sequence[Array],
        codes: Sequence[Array],
        ours: Sequence[Array],
        theirs: Sequence[Array],
        batch: Batch,
    ) -> Iterator[Difference]:
        """`inputs` have the `codes`, for which numpy gave `ours` and the engine `theirs`."""
        yield from self._in_outputs(codes, ours, theirs, batch)
        yield from self._in_edges(inputs, codes, ours, batch)
        has_layers = any(isinstance(node.op, ir.Conv) for node in self.graph.walk())
        if self.engine == "c" and has_layers and not batch.start:
            codes, ours = ([x[:_TUNED_SAMPLES] for x in arrays] for arrays in (codes, ours))
            yield from self._tuned._in_outputs(codes, ours, self._tuned.run(codes), batch)

    @cached_property
    def _tuned(self) -> EngineCheck:
        return EngineCheck(self.graph, engines.TUNED_C)

    def _in_outputs(
        self, codes: Sequence[Array], ours: Sequence[Array], theirs: Sequence[Array], batch: Batch
    ) -> Iterator[Difference]:
        for edge, a, b in zip(self.graph.output_edges, ours, theirs, strict=True):
            if (a != b).any():
                found = batch.first_difference((edge.name, edge.name), self.engine, a != b, a, b)
                i = np.argwhere(a != b)[0, 0]
                yield self._located([x[i : i + 1] for x in codes], found)

    def _in_edges(
        self,
        inputs: Sequence[Array],
        codes: Sequence[Array],
        outputs: Sequence[Array],
        batch: Batch,
    ) -> Iterator[Difference]:
        """A C project has its own helpers from floats to input codes, and from output codes."""
        encode, decode = getattr(self.run, "encode", None), getattr(self.run, "decode", None)
        if not encode or not decode:
            return
        for edge, a, b in zip(self.graph.input_edges, codes, encode(inputs), strict=True):
            if (a != b).any():
                yield batch.first_difference((edge.name, "encode"), self.engine, a != b, a, b)
        for end, y, b in zip(self.graph.output_edges, outputs, decode(outputs), strict=True):
            a = edges.decode(end, y).astype(np.float32)
            floor = 2.0**-48 * np.abs(a).max() + np.finfo(np.float32).tiny
            wrong = (a != b) & ~(np.abs(a - b) <= _DECODING_ERROR * np.abs(a) + floor)
            if wrong.any():
                yield batch.first_difference((end.name, "decode"), self.engine, wrong, a, b)

    def _located(self, codes: Sequence[Array], at_output: Difference) -> Difference:
        """Bisect over the graph's first nodes, on the one sample of `codes`.

        Each cut keeps every tensor that is still needed, so a wrong value cannot hide. A fault
        that only the whole design shows stays reported at the output.
        """
        graph, found = self.graph, {}

        def differs(count: int) -> bool:
            needed = {*graph.outputs, *(x for node in graph.nodes[count:] for x in node.inputs)}
            ends = [node for node in graph.nodes[:count] if node.output in needed]
            part = graph.up_to(*(node.output for node in ends))
            results = (
                engines.generated_runner(part, name)(codes) for name in ("numpy", self.engine)
            )
            for node, a, b in zip(ends, *results, strict=True):
                if (a != b).any():
                    title = node.name, node.name
                    found[count] = Batch(0, 1).first_difference(title, self.engine, a != b, a, b)
                    return True
            return False

        count = 1 + bisect.bisect_left(range(1, len(graph.nodes) + 1), True, key=differs)
        first = found.get(count, at_output)
        return replace(first, sample=at_output.sample, found_on=at_output.found_on)
