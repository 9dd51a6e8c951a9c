"""Scan."""

from __future__ import annotations

import numpy as np

from vecq_hw.reference.model import FileGraph
from vecq_hw.reference.moves import joined, moved, reshaped, taken
from vecq_hw.reference.operators.call import NodeCall, array_of, operator
from vecq_hw.reference.values import (
    QuantizerOutput,
    Real,
    ScaledIntegers,
    Single,
    Stored,
    with_rank,
)


@operator("Scan")
def _scan(call: NodeCall) -> list[Real]:
    body: FileGraph = call.get("body")
    count = len(call.inputs) - call.get("num_scan_inputs")
    sequences = call.operands[count:]
    axes = [call.axis(a, count + i) for i, a in enumerate(_setting(call, "input_axes"))]
    backward = _setting(call, "input_directions")
    length, runs = sequences[0].shape[axes[0]], max(x.shape[0] for x in sequences)
    sequences = [x if x.varying else _for_each_run(x, runs, call.float32) for x in sequences]
    # One step from states that are given is no loop, and its quantizers have no turn.
    is_loop = length > 1 or not all(
        x.varying or _is_handed_on(body, i) for i, x in enumerate(call.operands[:count])
    )
    states = [
        x if x.varying or _is_handed_on(body, i) else _for_each_run(x, runs, call.float32)
        for i, x in enumerate(call.operands[:count])
    ]
    emitted = []
    for turn in range(length):
        slices = [
            _slice(x, axis, length - 1 - turn if back else turn)
            for x, axis, back in zip(sequences, axes, backward, strict=True)
        ]
        results = call.run_body(body, [*states, *slices], turn if is_loop else None)
        states = results[:count]
        emitted.append(results[count:])
    settings = (_setting(call, "output_axes"), _setting(call, "output_directions"))
    stacks = zip(zip(*emitted, strict=True), *settings, strict=False)
    return [*states, *(_stacked(list(ys[::-1] if back else ys), axis) for ys, axis, back in stacks)]


def _setting(call: NodeCall, name: str) -> list[int]:
    count = call.get("num_scan_inputs") if name.startswith("input") else len(call.node.outputs)
    return list(call.get(f"scan_{name}", [0] * count))


def _is_handed_on(body: FileGraph, i: int) -> bool:
    """Whether a state never changes, as when it carries the weights."""
    name, writers = body.outputs[i], body.writers
    while name in writers and writers[name].kind == "Identity":
        name = writers[name].inputs[0]
    return name == body.inputs[i].name


def _for_each_run(x: Real, runs: int, float32: bool) -> Real:
    if float32:
        return Single(np.broadcast_to(array_of(x), (runs, *x.dims)), track=False)
    values = x.data if isinstance(x, Stored) else x.exact(np.arange(x.floats.size)).values
    return Stored(np.broadcast_to(values.reshape(x.shape), (runs, *x.dims)), varying=True)


def _slice(x: Real, axis: int, place: int) -> Real:
    if x.grid and x.grid.scale.shape[axis] == 1:
        scale = taken(x.grid.scale, np.array(0), axis)
        return QuantizerOutput(
            ScaledIntegers(x.grid.codes.take(place, axis), scale, x.grid.magnitude), x.varying
        )
    return moved(x, lambda a: a[(slice(None),) * axis + (place,)])


def _stacked(steps: list[Real], axis: int) -> Real:
    dims = list(steps[0].dims)
    axis %= len(dims) + 1
    dims.insert(axis, 1)
    grids = [x.grid for x in steps if x.grid and x.grid.scale.floats.size == 1]
    scales = {grid.scale.exact(np.zeros(1, int)).values[0] for grid in grids}
    if len(grids) < len(steps) or len(scales) > 1:
        return joined([reshaped(x, dims) for x in steps], axis + 1)
    codes = np.stack([grid.codes for grid in grids], axis + 1)
    most = max(grid.magnitude for grid in grids)
    return QuantizerOutput(
        ScaledIntegers(codes, with_rank(grids[0].scale, codes.ndim), most), steps[0].varying
    )
