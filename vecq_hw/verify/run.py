"""Runs every comparison: on the samples, chunk by chunk, and then on made-up inputs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vecq_hw import engines, ir
from vecq_hw._files import StrPath
from vecq_hw.data.description import DataDescription
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.source import Probe, Source
from vecq_hw.reference import Rounding
from vecq_hw.sim import edges
from vecq_hw.sim.inputs import ModelInputs
from vecq_hw.sim.trace import CodeRecorder
from vecq_hw.verify import made_up, scores
from vecq_hw.verify.comparison import Batch, OtherShapeError, Pairing, names
from vecq_hw.verify.device import DeviceCheck
from vecq_hw.verify.engine import EngineCheck
from vecq_hw.verify.live import TorchCheck
from vecq_hw.verify.result import Difference, QuantizerCheck, Verification
from vecq_hw.verify.spread import Spread
from vecq_hw.verify.staircases import StaircaseCheck

if TYPE_CHECKING:
    from vecq_hw.device import Device
    from vecq_hw.hardware import Plan


def verify(
    graph: ir.Graph | StrPath,
    x: Any,
    labels: Any = None,
    engine: str = "numpy",
    *,
    model: Any = None,
    plan: Plan | None = None,
    progress: engines.Progress | None = None,
    regression: bool | None = None,
    port: Device | StrPath | None = None,
) -> Verification:
    """Check that `graph` computes what its QONNX file says, in exact arithmetic.

    Every code is compared on the samples and on made-up inputs, and every staircase at its steps.

    Args:
        graph: What `compile_qonnx` gave, or the path of a QONNX file to compile.
        x: The samples, as `simulate` takes them.
        labels: Class numbers, or the targets of a regression model, to score the first output by.
        engine: "c", "hls" or "verilog" also builds the code that `generate` writes, which must
            equal numpy on every bit.
        model: The quantized torch model that was exported, to compare weights and codes with.
        plan: The hardware plan for "hls" or "verilog", if not the default one.
        progress: Called with the number of samples just done.
        regression: Whether `labels` are targets. By default the file's data description says.
        port: A serial port's name, or a `vecq_hw.device.Device`. The board or firmware behind it
            takes the place of an engine.

    Returns:
        The verdict, with the first difference, the counts for each quantizer and the scores.

    Raises:
        VecQError: The samples, labels or model do not fit the graph, an engine cannot be built,
            or the device does not answer or holds another model.

    Example:
        >>> result = verify(vecq_hw.compile_qonnx("model.onnx"), x, labels, engine="c")
        >>> assert result.passed, result.difference
    """
    if isinstance(graph, str | os.PathLike):
        from vecq_hw.compiler import compile_qonnx

        graph = compile_qonnx(graph)
    if port is None:
        check = EngineCheck(graph, engine, plan)
        return _verify(graph, x, labels, check, model, progress, regression)
    with engines.connected(graph, port, engine, plan) as device:
        on_device = DeviceCheck(graph, device, progress)
        return on_device.completed(_verify(graph, x, labels, on_device, model, None, regression))


def _verify(
    graph: ir.Graph,
    x: Any,
    labels: Any,
    engine_check: EngineCheck,
    model: Any,
    progress: engines.Progress | None,
    regression: bool | None,
) -> Verification:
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
    checks = _Checks(graph, graph.source, samples, engine_check, model)
    try:
        for chunk in samples.chunks(checks.values_each):
            tally.add(chunk, {run: ys[0] for run, ys in checks.on_samples(chunk).items()})
            if progress:
                progress(chunk.stop - chunk.start)
        tally.write_to(checks.result)
        checks.beyond_samples()
    except OtherShapeError as error:
        checks.note([error.difference])
    samples.warn_of_saturation()
    return checks.result


class _Checks:
    def __init__(
        self, graph: ir.Graph, source: Source, samples: ModelInputs, engine: EngineCheck, model: Any
    ) -> None:
        self.graph, self.samples, self.engine, self.model = graph, samples, engine, model
        self.pairing = Pairing(graph, source)
        self.recorder = CodeRecorder(graph, self.pairing.probes)
        self.counts = {p: QuantizerCheck(*names(p), p.tensor.bits) for p in self.pairing.probes}
        self.result = Verification(
            samples.count,
            engine.engine,
            [self.counts[probe] for probe in source.probes],
            graph.inexact,
            checked_torch=model is not None,
        )
        # Every step of a loop has a fixed cost, which larger chunks share out.
        self.values_each = self.recorder.size // (16 if any(p.looped for p in source.probes) else 2)

    def note(self, found: Iterable[Difference | None]) -> None:
        """Keep the first difference. Once there is one, no more are looked for."""
        self.result.difference = self.result.difference or next(filter(None, found), None)

    def on_samples(self, chunk: slice) -> dict[str, list[Array]]:
        """Compare, and give the outputs of each run when it keeps its own codes."""
        graph, result, pairing = self.graph, self.result, self.pairing
        batch = Batch(chunk.start, chunk.stop - chunk.start)
        input_codes = self.samples.codes(chunk)
        inputs = {name: x[chunk] for name, x in self.samples.arrays.items()}
        codes = self.recorder(input_codes)
        # What `simulate` gives is checked, and it fuses ops that a trace keeps apart.
        simulated = engines.runner(graph, "numpy")(input_codes)
        ours = self._decoded(simulated)
        live = self._live(inputs, batch)

        def check(rounding: Rounding) -> Array | None:
            if (probe := pairing.probe(rounding.key)) is None:
                return None
            given, counts = _in_turn(codes, probe, rounding), self.counts[probe]
            wrong, first = pairing.check_codes(probe, rounding, given, batch)
            counts.bits = min(counts.bits, ir.bits_for(rounding.lo, rounding.hi))
            counts.values, counts.wrong = counts.values + given.size, counts.wrong + wrong
            self.note([first])
            if live:
                live.note(probe, rounding, given)
            return pairing.in_runs(probe, given, rounding)

        exact = pairing.reference.evaluate(inputs, hook=check)
        self.note(pairing.check_outputs(ours, exact, batch))
        outputs = {"float": self._float_run(inputs, codes, batch)}
        gaps = (np.abs(a - b).max() for a, b in zip(ours, outputs["float"], strict=True))
        result.largest_output_gap = max(result.largest_output_gap, *map(float, gaps))
        if live:
            found = live.differences(ours, exact)
            outputs["torch"] = live.own_outputs()
            if not chunk.start:
                result.weights_compared, in_weights = live.weights()
                self.note(in_weights)
            self.note(found)
        outputs["integer"] = ours
        if result.engine != "numpy":
            theirs = self.engine.run(input_codes)
            outputs[result.engine] = self._decoded(theirs)
            result.engine_mismatches += sum(
                int((a != b).sum()) for a, b in zip(simulated, theirs, strict=True)
            )
            floats = self.samples.floats(chunk)
            self.note(self.engine.differences(floats, input_codes, simulated, theirs, batch))
        return outputs

    def beyond_samples(self) -> None:
        indices = made_up.looked_up(self.graph, self.pairing.probes)
        count, parts = made_up.sample_count(indices, self.recorder.size)
        sample = {name: x[0] for name, x in self.samples.arrays.items()}
        for part in range(parts):
            if not self.result.passed:
                return
            inputs = made_up.inputs(self.graph, sample, count, part, indices)
            for port in self.pairing.reference.graph.inputs:
                if port.name in inputs:
                    inputs[port.name] = made_up.of_type(inputs[port.name], port.dtype)
            floats = [inputs[edge.name] for edge in self.graph.input_edges]
            codes = list(map(edges.encode, self.graph.input_edges, self.graph.inputs, floats))
            self._on_made_up(inputs, codes, part)
            if self.result.engine != "numpy" and not part:
                # Simulated hardware is slow, and may have been given few samples for that reason.
                batch = Batch(None, min(count, 3 * self.samples.count))
                floats, codes = ([x[: batch.count] for x in xs] for xs in (floats, codes))
                ours, theirs = engines.runner(self.graph, "numpy")(codes), self.engine.run(codes)
                self.note(self.engine.differences(floats, codes, ours, theirs, batch))

    def _on_made_up(self, inputs: Mapping[str, Array], codes: Sequence[Array], part: int) -> None:
        pairing, batch = self.pairing, Batch(None, len(codes[0]))
        whole = made_up.ForcedRun(self.graph, codes, pairing.probes, (part,))
        live = self._live(inputs, batch)

        def check(rounding: Rounding) -> Array | None:
            if (probe := pairing.probe(rounding.key)) is None:
                return None
            run, tensor = whole.holding(probe, rounding.turn), probe.tensor
            given = run[tensor]
            computed = run.computed(tensor) if run.owners[tensor] is probe else given
            given, computed = (
                x.reshape(len(x), -1).take(probe.index, axis=1) for x in (given, computed)
            )
            self.note([pairing.check_codes(probe, rounding, computed, batch)[1]])
            # A loop's first step starts from constant states, and all later ones are alike.
            if (rounding.turn or 0) < 2:
                staircases = StaircaseCheck(pairing, run, probe, rounding)
                self.note(staircases.differences())
                self.counts[probe].steps = max(self.counts[probe].steps, staircases.steps)
            if live:
                live.note(probe, rounding, given)
            return pairing.in_runs(probe, given, rounding)

        exact = pairing.reference.evaluate(inputs, hook=check)
        ours = self._decoded([whole[y] for y in self.graph.outputs])
        self.note(pairing.check_outputs(ours, exact, batch))
        if live:
            found = live.differences(ours, exact)
            # Where the model kept its own codes, all that follows differs for good reason.
            self.note(found if live.paired_all else ())

    def _float_run(
        self, inputs: Mapping[str, Array], codes: Mapping[str, Array], batch: Batch
    ) -> list[Array]:
        """The outputs in float32. On the way, count where it rounds otherwise, or clips."""
        pairing, moved = self.pairing, np.zeros(batch.count, bool)

        def count(rounding: Rounding) -> Array | None:
            if (probe := pairing.probe(rounding.key)) is None:
                return None
            given, counts = _in_turn(codes, probe, rounding), self.counts[probe]
            differs = pairing.by_sample(probe, rounding.codes(), batch.count) != given
            moved[differs.reshape(batch.count, -1).any(axis=1)] = True
            counts.on_boundary += int(np.count_nonzero(differs))
            if counts.bits > 1:
                x = pairing.by_sample(probe, rounding.steps.data, batch.count)  # type: ignore[attr-defined]
                counts.saturated += int(np.count_nonzero(x > rounding.hi + 0.5))
                if not rounding.rectifies:
                    counts.saturated += int(np.count_nonzero(x < rounding.lo - 0.5))
                counts.spread = counts.spread or Spread()
                counts.spread.add(x, given, rounding.lo, rounding.hi, rectifies=rounding.rectifies)
            return pairing.in_runs(probe, given, rounding)

        outputs = pairing.reference.run(inputs, float32=True, hook=count)
        if moved.any():  # elsewhere it took our codes of its own accord
            free = pairing.reference.run(
                {name: x[moved] for name, x in inputs.items()}, float32=True
            )
            outputs = {name: np.array(y) for name, y in outputs.items()}
            for name, y in outputs.items():
                y[moved] = free[name]
        return [outputs[edge.name].reshape(-1, *edge.shape) for edge in self.graph.output_edges]

    def _live(self, inputs: Mapping[str, Array], batch: Batch) -> TorchCheck | None:
        return None if self.model is None else TorchCheck(self.pairing, self.model, inputs, batch)

    def _decoded(self, codes: Sequence[Array]) -> list[Array]:
        outputs = map(edges.decode, self.graph.output_edges, codes)
        return [y if y.dtype.kind == "f" else y.astype(np.float64) for y in outputs]


def _in_turn(codes: Mapping[str, Array], probe: Probe, rounding: Rounding) -> Array:
    return codes[probe.output] if rounding.turn is None else codes[probe.output][:, rounding.turn]
