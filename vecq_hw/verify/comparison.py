"""Compares integer codes with a float32 run that was fed the same codes at every quantizer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.ir.source import Probe, Rounding, Source
from vecq_hw.sim.edges import round_codes
from vecq_hw.verify.result import Difference, QuantizerCheck

_EPSILON = 2.0**-22


def rounded(x: Array, rounding: Rounding) -> Array:
    return round_codes(x, rounding.mode).clip(rounding.lo, rounding.hi)


def unexplained(
    probe: Probe, rounding: Rounding, codes: Array, other: Array, steps: Array
) -> Array:
    """Where `other` differs by more than one code, or `steps` is not next to that boundary."""
    differs = codes != other
    if differs.any():
        ours, theirs, x = (a[differs].astype(np.float64) for a in (codes, other, steps))
        margin = probe.tolerance + _EPSILON * np.abs(x)
        low, high = rounded(x - margin, rounding), rounded(x + margin, rounding)
        between = (low <= np.minimum(ours, theirs)) & (np.maximum(ours, theirs) <= high)
        differs[differs] = ~(between & (np.abs(ours - theirs) == 1))
    return np.asarray(differs)


def first_difference(
    names: tuple[str, str], against: str, start: int, wrong: Array, ours: Array, theirs: Array
) -> Difference:
    where = tuple(np.argwhere(wrong)[0].tolist())
    return Difference(
        *names, start + where[0], where[1:], against, float(ours[where]), float(theirs[where])
    )


def check_quantizers(
    source: Source,
    checks: Sequence[QuantizerCheck],
    codes: Mapping[str, Array],
    steps: Mapping[str, Array],
    start: int,
) -> tuple[list[Difference], Array]:
    """Add to `checks`; give the differences in layer order, and the samples with any other code."""
    found, moved = [], np.zeros(len(next(iter(codes.values()), ())), bool)
    for probe, check in zip(source.probes, checks, strict=True):
        rounding = source.roundings[probe.output]
        ours, x = (probe.without_batch_axis(a[probe.output]) for a in (codes, steps))
        theirs = rounded(x, rounding)
        wrong = unexplained(probe, rounding, ours, theirs, x)
        differs = ours != theirs
        moved |= differs.reshape(len(differs), -1).any(axis=1)
        check.values += ours.size
        check.wrong += int(np.count_nonzero(wrong))
        check.on_boundary += int(np.count_nonzero(differs) - np.count_nonzero(wrong))
        if check.bits > 1:
            check.saturated += int(np.count_nonzero(x > rounding.hi + 0.5))
            check.saturated += int(np.count_nonzero(x < rounding.lo - 0.5)) if rounding.lo else 0
        if wrong.any():
            first = first_difference(
                (check.layer, check.node), "float32", start, wrong, ours, theirs
            )
            found.append(replace(first, beyond_float32=probe.tolerance > 1))
    return found, moved


def check_outputs(
    graph: ir.Graph, ours: Sequence[Array], theirs: Sequence[Array], against: str, start: int
) -> Iterator[Difference]:
    """Outputs are floats, so they may differ by the rounding error of the last layer."""
    assert graph.source
    for edge, (layer, tolerance), y, other in zip(
        graph.output_edges, graph.source.output_checks, ours, theirs, strict=True
    ):
        # ONNX Runtime approximates exp and tanh to about this absolute error.
        margin = tolerance + _EPSILON * np.abs(y) + (2e-6 if edge.function else 0)
        wrong = ~(np.abs(y - other) <= margin)
        if wrong.any():
            yield first_difference((layer or edge.name, edge.name), against, start, wrong, y, other)
