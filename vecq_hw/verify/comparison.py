"""Lines the integer graph up with the reference, and compares their codes and outputs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.ir.source import FIRST_ROUNDING, Probe, Source
from vecq_hw.reference import FLOAT32, Precision, Reference, Rounding
from vecq_hw.reference.values import Real
from vecq_hw.verify.result import Difference

#: An output is rounded to float32 once. Before that the contract allows it an error of 1/1024 of
#: a float32 run's own; the reference's bound on that is given a factor of two.
_LAST_BIT = 2.0**-23
_OUTPUT = Precision(FLOAT32.unit / 512)


@dataclass(frozen=True)
class Batch:
    """Whose values are compared: the samples from `start` on, or made-up inputs if that is None."""

    start: int | None
    count: int

    def first_difference(
        self, names: tuple[str, str], against: str, wrong: Array, ours: Array, theirs: Array
    ) -> Difference:
        where = tuple(np.argwhere(wrong)[0].tolist())
        values = float(ours[where]), float(theirs[where])
        if self.start is None:
            return Difference(*names, None, where[1:], against, *values, "made-up inputs")
        return Difference(*names, self.start + where[0], where[1:], against, *values)


class Pairing:
    """The graph and its file. The compiler says only where each quantizer's codes are to be found.

    That is a claim like any other: codes that are looked for in the wrong place are wrong codes.
    """

    def __init__(self, graph: ir.Graph, source: Source) -> None:
        self.graph, self.source = graph, source
        self.reference = Reference(source.content, source.input_formats)
        stated = [
            _input_probe(edge, tensor)
            for edge, tensor in zip(graph.input_edges, graph.inputs, strict=True)
            if edge.name in source.input_formats
        ]
        self.probes = (*stated, *source.probes)
        self._by_output = {probe.output: probe for probe in self.probes}

    def probe(self, key: tuple[str, bool]) -> Probe | None:
        """For the `key` of a rounding."""
        output, preliminary = key
        return self._by_output.get(output + FIRST_ROUNDING * preliminary)

    def slack(self, probe: Probe) -> float:
        """The bound, in steps, of which `graph.inexact` warns users."""
        return self.source.error_bounds.get(("Node", probe.node), 0)

    def by_sample(self, probe: Probe, x: Array, count: int) -> Array:
        """From the reference's runs to (samples, *shape at batch 1)."""
        before = math.prod(probe.index.shape[: probe.batch_axis])
        grouped = x.reshape(len(x), before, self.reference.batch, -1).swapaxes(1, 2)
        return grouped.reshape(-1, *probe.index.shape)[:count]

    def in_runs(self, probe: Probe, codes: Array, rounding: Rounding) -> Array:
        """The way back."""
        runs = self.reference.in_runs(codes)
        before = math.prod(probe.index.shape[: probe.batch_axis])
        return (
            runs.reshape(*runs.shape[:2], before, -1).swapaxes(1, 2).reshape(rounding.steps.shape)
        )

    def position_in_runs(self, probe: Probe, sample: Array, element: Array) -> Array:
        """Where `in_runs` puts these flat elements of these samples."""
        batch, after = self.reference.batch, math.prod(probe.index.shape[probe.batch_axis :])
        (run, member), (outer, inner) = np.divmod(sample, batch), np.divmod(element, after)
        return np.asarray(run * batch * probe.index.size + (outer * batch + member) * after + inner)

    def check_codes(
        self, probe: Probe, rounding: Rounding, ours: Array, batch: Batch
    ) -> tuple[int, Difference | None]:
        """How many of `ours` are wrong, and the first. They are (samples, *shape at batch 1)."""
        if math.prod(rounding.steps.dims) != probe.index.size * self.reference.batch:
            sizes = probe.index.size, math.prod(rounding.steps.dims) / self.reference.batch
            raise OtherShapeError(Difference(*names(probe), None, (), "exact", *sizes, "shapes"))
        bounds = rounding.allowed(self.slack(probe))
        least, most = (self.by_sample(probe, x, batch.count) for x in bounds)
        wrong = ours != least if bounds[0] is bounds[1] else (ours < least) | (ours > most)
        if not wrong.any():
            return 0, None
        arrays = (
            as_indexed(probe, x, rounding.turn) for x in (wrong, ours, ours.clip(least, most))
        )
        return int(wrong.sum()), batch.first_difference(names(probe), "exact", *arrays)

    def check_outputs(
        self, ours: Sequence[Array], exact: Mapping[str, Real], batch: Batch
    ) -> Iterator[Difference]:
        right = [
            self.reference.by_sample(exact[edge.name].floats, batch.count)
            for edge in self.graph.output_edges
        ]
        return self.compare_outputs(ours, right, exact, _OUTPUT, "exact", batch)

    def compare_outputs(
        self,
        ours: Sequence[Array],
        theirs: Sequence[Array],
        exact: Mapping[str, Real],
        precision: Precision,
        against: str,
        batch: Batch,
    ) -> Iterator[Difference]:
        """Outputs are floats, and may differ by the error of a run in `precision`."""
        layers = self.source.output_layers
        for edge, layer, y, other in zip(
            self.graph.output_edges, layers, ours, theirs, strict=True
        ):
            title, value = (layer or edge.name, edge.name), exact[edge.name]
            if y.size != other.size:
                sizes = y[0].size, other[0].size
                yield Difference(*title, None, (), against, *sizes, "shapes")
                continue
            error = np.broadcast_to(value.bounds(precision).error, value.shape)
            margin = self.reference.by_sample(error, batch.count).reshape(y.shape)
            margin = margin + self.source.error_bounds.get(("Output", edge.name), 0)
            other = other.reshape(y.shape)
            margin = np.fmax(margin + _LAST_BIT * np.abs(other), np.finfo(np.float32).tiny)
            wrong = ~(np.abs(y - other) <= margin) & (y != other.astype(np.float32))
            if wrong.any():
                yield batch.first_difference(title, against, wrong, y, other)


class OtherShapeError(Exception):
    """A quantizer of the graph has another size than in the file, so no more can be compared."""

    def __init__(self, difference: Difference) -> None:
        super().__init__(difference)
        self.difference = difference


def names(probe: Probe) -> tuple[str, str]:
    return probe.layer or probe.node, probe.node


def as_indexed(probe: Probe, x: Array, turn: int | None) -> Array:
    """(samples, *shape at batch 1) as users would index it, with a loop's step second."""
    if turn is not None:
        steps = np.zeros((len(x), turn + 1, *x.shape[1:]), x.dtype)
        steps[:, turn] = x
        x = steps
    return probe.without_batch_axis(x)


def model_order(edge: ir.InputEdge, tensor: ir.Tensor) -> Array:
    """Shaped like one sample of a model input: each value's flat position in `tensor`."""
    positions = np.arange(tensor.size).reshape(tensor.shape)
    return (positions.transpose(2, 0, 1) if edge.channels_first else positions).reshape(edge.shape)


def _input_probe(edge: ir.InputEdge, tensor: ir.Tensor) -> Probe:
    return Probe(edge.name, None, edge.name, tensor, model_order(edge, tensor)[None])
