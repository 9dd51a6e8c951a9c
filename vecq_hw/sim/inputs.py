"""Checks users' input arrays against a graph, and hands them out in chunks of codes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.errors import SaturationWarning, VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.edges import EXACT, SIGN
from vecq_hw.sim import edges

#: Values of the inputs and outputs in one chunk, which bounds the memory in use.
_CHUNK = 1 << 20


class ModelInputs:
    """A batch for each model input. The arrays are not copied, so they may be memory-mapped."""

    def __init__(self, graph: ir.Graph, x: Any) -> None:
        self.graph = graph
        shapes = {edge.name: edge.shape for edge in graph.input_edges}
        given = _by_name(list(shapes), x)
        self.arrays = {name: _batch(name, shape, given[name]) for name, shape in shapes.items()}
        counts = {name: len(array) for name, array in self.arrays.items()}
        if len(set(counts.values())) > 1:
            raise VecQError(f"The inputs differ in their number of samples: {counts}.")
        self.count = max(counts.values())
        self._clipped = np.zeros((len(graph.inputs), 2), np.int64)

    def chunks(self, values_each: int = 0) -> Iterator[slice]:
        ends = sum(t.size for t in (*self.graph.inputs, *self.graph.outputs))
        size = max(2, _CHUNK // max(ends, values_each))
        return (slice(i, min(i + size, self.count)) for i in range(0, self.count, size))

    def floats(self, chunk: slice) -> list[Array]:
        return [self.arrays[edge.name][chunk] for edge in self.graph.input_edges]

    def codes(self, chunk: slice) -> list[Array]:
        codes = []
        pairs = zip(self.graph.input_edges, self.graph.inputs, self.floats(chunk), strict=True)
        for tally, (edge, tensor, x) in zip(self._clipped, pairs, strict=True):
            if not np.isfinite(x).all():
                sample, *position = np.argwhere(~np.isfinite(x))[0].tolist()
                raise VecQError(
                    f"Input {edge.name!r} holds NaN or infinity, first in sample "
                    f"{chunk.start + sample} at {tuple(position)}. Remove or replace such values."
                )
            steps = edges.unrounded(edge, tensor, x)
            codes.append(edges.to_codes(edge, tensor, steps))
            if edge.rounding != EXACT:
                lo, hi = (-32, 32) if edge.rounding == SIGN else (tensor.lo - 1, tensor.hi + 1)
                tally += np.count_nonzero((steps < lo) | (steps > hi)), np.count_nonzero(x)
        return codes

    def warn_of_saturation(self) -> None:
        """Zeros do not count, since most pixels of many images are black at any scale."""
        for edge, (clipped, count) in zip(
            self.graph.input_edges, self._clipped.tolist(), strict=True
        ):
            if 2 * clipped > count > 0:
                x = self.arrays[edge.name]
                warnings.warn(
                    f"Input {edge.name!r} saturates the first quantizer: "
                    f"{min(clipped / count, 1):.0%} of its non-zero values are clipped. It runs "
                    f"from {x.min():g} to {x.max():g}. Scale it as in training; for example, "
                    "divide 0-255 pixels by 255.",
                    SaturationWarning,
                    stacklevel=3,
                )


def _by_name(names: list[str], x: Any) -> Mapping[str, Any]:
    if isinstance(x, Mapping):
        given = x
    elif len(names) == 1:
        given = {names[0]: x}
    else:
        in_order = isinstance(x, list | tuple) and len(x) == len(names)
        given = dict(zip(names, x, strict=True)) if in_order else {}
    if missing := [name for name in names if name not in given]:
        raise VecQError(f"Input {missing[0]!r} is missing. Give one array for each of {names}.")
    return given


def _batch(name: str, shape: tuple[int, ...], given: Any) -> Array:
    try:
        x = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
    except (ValueError, TypeError):
        x = np.asarray(None)
    if x.dtype.kind not in "biuf":
        raise VecQError(f"Input {name!r} is not an array of real numbers.")
    if x.shape[1:] == shape:
        return x
    if x.shape == shape:
        return x[None]
    fix = "Reshape or resize the samples."
    if len(shape) > 1 and x.shape[1:] == (*shape[1:], shape[0]):
        fix = "It looks channels last: use numpy.moveaxis(x, -1, 1)."
    elif len(shape) > 1 and x.shape[1:] == (shape[-1], *shape[:-1]):
        fix = "It looks channels first: use numpy.moveaxis(x, 1, -1)."
    elif math.prod(x.shape[1:]) == math.prod(shape):
        fix = f"If its values are in the model's order, reshape it to {(-1, *shape)}."
    wanted = ", ".join(map(str, shape))
    raise VecQError(f"Input {name!r} has shape {x.shape}, but the model takes (N, {wanted}). {fix}")
