"""The codes inside a graph, for `verify` and for dumps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.ir.source import Probe
from vecq_hw.sim import fast, plain
from vecq_hw.sim.inputs import ModelInputs


def layer_codes(graph: ir.Graph, x: Any) -> dict[str, Array]:
    """The codes of every activation quantizer on a batch, shaped as the ONNX model has them.

    Args:
        graph: What `compile_qonnx` gave.
        x: The samples, as `simulate` takes them.

    Returns:
        The codes by the quantizer's place and name, such as "03 relu1". Bipolar codes are 0 and 1.

    Raises:
        VecQError: If the samples do not fit the graph.

    Example:
        >>> codes = layer_codes(graph, x)
        >>> {len(array) for array in codes.values()} == {len(x)}
        True
    """
    probes = graph.source.probes if graph.source else ()
    samples, tracer = ModelInputs(graph, x), CodeRecorder(graph, probes)
    chunks = [tracer(samples.codes(chunk)) for chunk in samples.chunks(tracer.size)]
    return {
        f"{i:02} {p.node}": p.without_batch_axis(np.concatenate([c[p.output] for c in chunks]))
        for i, p in enumerate(probes if chunks else ())
    }


class CodeRecorder:
    """Runs a graph, and keeps the codes of every quantizer, shaped as the ONNX model has them."""

    def __init__(self, graph: ir.Graph, probes: Sequence[Probe]) -> None:
        self._probes = probes
        self._inner = {probe.tensor for probe in probes if probe.looped}
        self._scans = [node for node in graph.nodes if isinstance(node.op, ir.Scan)]
        outer = [probe.tensor for probe in probes if not probe.looped]
        self._kept = list(
            dict.fromkeys([*graph.inputs, *outer, *(n.inputs[0] for n in self._scans)])
        )
        self._program = fast.FastSimulator(graph.up_to(*self._kept))
        longest = max((node.inputs[0].pixels for node in self._scans), default=0)
        #: How many codes one sample has.
        self.size = sum(p.index.size * (longest if p.looped else 1) for p in probes)

    def __call__(self, codes: Sequence[Array]) -> dict[str, Array]:
        """By the name of each quantizer's output: (samples, [steps,] *shape at batch 1)."""
        values = dict(zip(self._kept, self._program(codes), strict=True))
        for node in self._scans:
            values |= self._steps(node, values[node.inputs[0]])
        found = {}
        for probe in self._probes:
            x = values[probe.tensor]
            found[probe.output] = x.reshape(*x.shape[:-3], -1).take(probe.index, axis=-1)
        return found

    def _steps(self, node: ir.Node, x: Array) -> dict[ir.Tensor, Array]:
        assert isinstance(node.op, ir.Scan)
        body = node.op.body
        wanted = [t for t in (*body.inputs, *(n.output for n in body.nodes)) if t in self._inner]
        program = fast.FastSimulator(body.up_to(*wanted, *body.outputs))
        history = []

        def step(values: list[Array]) -> list[Array]:
            history.append(program.run(values))
            return history[-1][len(wanted) :]

        plain.scan(node.op, x, step)
        return {t: np.stack([step[i] for step in history], axis=1) for i, t in enumerate(wanted)}
