"""Runs every comparison, chunk by chunk."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vecq_hw import engines, ir
from vecq_hw.data.description import DataDescription
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.source import Source
from vecq_hw.sim import edges
from vecq_hw.sim.inputs import ModelInputs
from vecq_hw.sim.trace import CodeRecorder
from vecq_hw.verify import comparison, live, scores
from vecq_hw.verify.engine import locate
from vecq_hw.verify.reference import Reference
from vecq_hw.verify.result import Difference, QuantizerCheck, Verification

if TYPE_CHECKING:
    from vecq_hw.hardware import Plan


def verify(
    graph: ir.Graph,
    x: Any,
    labels: Any = None,
    engine: str = "numpy",
    *,
    model: Any = None,
    plan: Plan | None = None,
    progress: engines.Progress | None = None,
    regression: bool | None = None,
) -> Verification:
    """Check `graph` on the samples `x` against a float32 run of its QONNX file, layer by layer.

    Another `engine` must also equal numpy on every bit. `model`, the quantized torch model that
    was exported, is compared layer by layer as well.
    """
    run = engines.runner(graph, engine, plan)
    if graph.source is None:
        raise VecQError("This graph has no QONNX model to compare with. Use compile_qonnx.")
    samples = ModelInputs(graph, x)
    if not samples.count:
        raise VecQError("The input has no samples, so there is nothing to verify.")
    first, description = graph.output_edges[0], DataDescription.of(graph)
    tally: scores.ClassScores | scores.RegressionScores
    if description.regression if regression is None else regression:
        tally = scores.RegressionScores(first, labels, samples.count, description.label_columns)
    else:
        tally = scores.ClassScores(first, labels, samples.count)
    checks = [
        QuantizerCheck(
            p.layer or p.node, p.node, min(p.tensor.bits, graph.source.roundings[p.output].bits)
        )
        for p in graph.source.probes
    ]
    result = Verification(
        samples.count, engine, checks, graph.inexact, checked_torch=model is not None
    )
    tracer = CodeRecorder(graph, graph.source.probes)
    comparison = _Comparison(
        graph, graph.source, samples, result, run, tracer, Reference(graph.source), model
    )
    for chunk in samples.chunks(tracer.size // 2):
        tally.add(chunk, {run: ys[0] for run, ys in comparison.compare(chunk).items()})
        if progress:
            progress(chunk.stop - chunk.start)
    tally.write_to(result)
    samples.warn_of_saturation()
    return result


@dataclass
class _Comparison:
    graph: ir.Graph
    source: Source
    samples: ModelInputs
    result: Verification
    engine: engines.Runner
    tracer: CodeRecorder
    reference: Reference
    model: Any

    def compare(self, chunk: slice) -> dict[str, list[Array]]:
        """Note differences in the result, and give the free-running outputs of each run."""
        graph, result = self.graph, self.result
        input_codes = self.samples.codes(chunk)
        codes = self.tracer(input_codes)
        # What `simulate` gives is checked, and it fuses ops that a trace keeps apart.
        simulated = engines.runner(graph, "numpy")(input_codes)
        ours = list(map(edges.decode, graph.output_edges, simulated))
        inputs = self._inputs(chunk, input_codes)
        everyone = range(chunk.stop - chunk.start)
        floats, steps = self._float_run(inputs, codes, everyone, force=True)
        found, moved = comparison.check_quantizers(
            self.source, result.quantizers, codes, steps, chunk.start
        )
        found += comparison.check_outputs(graph, ours, floats, "float32", chunk.start)
        if moved.any():  # elsewhere the float run took our codes of its own accord
            free, _ = self._float_run(inputs, codes, np.flatnonzero(moved).tolist(), force=False)
            for y, part in zip(floats, free, strict=True):
                y[moved] = part
        gap = max(float(np.abs(a - b).max()) for a, b in zip(ours, floats, strict=True))
        result.largest_output_gap = max(result.largest_output_gap, gap)
        outputs = {"float": floats}
        if self.model is not None:
            outputs["torch"], more = live.compare(
                graph, self.model, inputs, (codes, steps), ours, chunk.start
            )
            found += more
        outputs["integer"] = ours
        if result.engine != "numpy":
            theirs = self.engine(input_codes)
            outputs[result.engine] = list(map(edges.decode, graph.output_edges, theirs))
            result.engine_mismatches += sum(
                int((a != b).sum()) for a, b in zip(simulated, theirs, strict=True)
            )
            if result.passed and not found:
                found += self._engine_difference(input_codes, simulated, theirs, chunk.start)
        result.difference = result.difference or next(iter(found), None)
        return outputs

    def _inputs(self, chunk: slice, codes: list[Array]) -> dict[str, Array]:
        """An input with a stated format reaches the float run in that format too."""
        inputs = {name: x[chunk] for name, x in self.samples.arrays.items()}
        for edge, x in zip(self.graph.input_edges, codes, strict=True):
            if scale := self.source.input_scales.get(edge.name):
                inputs[edge.name] = edges.decode(
                    ir.OutputEdge(edge.name, edge.shape, edge.channels_first, scale), x
                )
        return inputs

    def _float_run(
        self,
        inputs: dict[str, Array],
        codes: dict[str, Array],
        which: range | list[int],
        force: bool,
    ) -> tuple[list[Array], dict[str, Array]]:
        runs = [
            self.reference.run(
                {name: x[i : i + 1] for name, x in inputs.items()},
                {name: x[i].astype(np.float32) for name, x in codes.items()},
                force,
            )
            for i in which
        ]
        outputs = [
            np.stack([ys[i] for ys, _ in runs]).reshape(len(runs), *edge.shape).astype(np.float32)
            for i, edge in enumerate(self.graph.output_edges)
        ]
        return outputs, {name: np.stack([steps[name] for _, steps in runs]) for name in codes}

    def _engine_difference(
        self, codes: list[Array], ours: list[Array], theirs: list[Array], start: int
    ) -> Iterator[Difference]:
        engine = self.result.engine
        for edge, a, b in zip(self.graph.output_edges, ours, theirs, strict=True):
            if (a != b).any():
                found = comparison.first_difference(
                    (edge.name, edge.name), engine, start, a != b, a, b
                )
                i = found.sample - start
                yield locate(self.graph, engine, [x[i : i + 1] for x in codes], found)
                return
