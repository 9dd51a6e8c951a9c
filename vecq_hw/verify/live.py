"""Compares the integer graph with the torch model that it was exported from, layer by layer."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.lowering.inputs import element_type
from vecq_hw.compiler.reading.normalize import model_inputs
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.source import Probe, Source
from vecq_hw.verify import comparison
from vecq_hw.verify.result import Difference


class _Exchange:
    """Checks the codes of each torch quantizer, and hands back ours.

    A QONNX file does not say which module wrote a node. So a call is paired with the quantizer of
    its shape that it agrees with best, and among equals with the next one in the file.
    """

    def __init__(
        self, source: Source, codes: Mapping[str, Array], steps: Mapping[str, Array], start: int
    ) -> None:
        self.source, self.codes, self.steps, self.start = source, codes, steps, start
        self.calls: Counter[Probe] = Counter()
        self.found: list[Difference] = []

    def __call__(self, theirs: Array) -> Array:
        fitting = [
            p for p in self.source.probes if self._batch(p, self.codes).shape == theirs.shape
        ]
        if not fitting:
            return theirs
        probe = min(fitting, key=lambda p: self._distance(p, theirs))
        ours, steps = self._batch(probe, self.codes), self._batch(probe, self.steps)
        self.calls[probe] += 1
        wrong = comparison.unexplained(
            probe, self.source.roundings[probe.output], ours, theirs, steps
        )
        if wrong.any():
            names = probe.layer or probe.node, probe.node
            self.found.append(
                comparison.first_difference(names, "torch", self.start, wrong, ours, theirs)
            )
        return ours

    def _distance(self, probe: Probe, theirs: Array) -> tuple[float, bool]:
        length = self.codes[probe.output].shape[1] if probe.looped else 1
        gap = np.abs(self._batch(probe, self.codes) - theirs).sum()
        return float(gap), self.calls[probe] >= length

    def _batch(self, probe: Probe, arrays: Mapping[str, Array]) -> Array:
        x = probe.without_batch_axis(arrays[probe.output])
        return x[:, min(self.calls[probe], x.shape[1] - 1)] if probe.looped else x


def compare(
    graph: ir.Graph,
    model: Any,
    inputs: Mapping[str, Array],
    traces: tuple[Mapping[str, Array], Mapping[str, Array]],
    ours: list[Array],
    start: int,
) -> tuple[list[Array], list[Difference]]:
    """The model's own outputs, and its differences when it is fed our codes.

    `traces` are the codes of each quantizer, and the float32 values that they were rounded from.
    """
    from vecq_hw.export.replay import replay  # whoever holds a model has imported torch already

    assert graph.source
    arrays = [
        inputs[x.name].astype(element_type(x))
        for x in model_inputs(graph.source.model.graph)
        if x.name in inputs
    ]
    exchange = _Exchange(graph.source, *traces, start)
    free, forced = replay(model, arrays), replay(model, arrays, exchange)
    if [y.shape for y in free] != [y.shape for y in ours]:
        raise VecQError(
            f"The torch model gives outputs of shape {[y.shape for y in free]}, and the graph "
            f"{[y.shape for y in ours]}. Pass the model that was exported."
        )
    return free, [*exchange.found, *comparison.check_outputs(graph, ours, forced, "torch", start)]
