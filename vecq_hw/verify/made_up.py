"""Inputs and codes that excite what samples leave alone.

A pixel that is black in every sample, or a channel that never fires, hides any fault behind it.
So each quantizer is also made to pass on codes from all of its range, whatever it was given.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array
from vecq_hw.ir.edges import EXACT
from vecq_hw.ir.source import Probe
from vecq_hw.sim import fast, float_math, plain
from vecq_hw.verify.comparison import model_order

#: Where the search for an input's steps may start. Some functions take only positive values.
_FAR_ENDS = np.array([-(2.0**40), 2.0**40, 2.0**-40, -(2.0**-40), -1, 1], np.float32)
#: Tensors are computed again, rather than kept, beyond this many values.
_KEPT_VALUES = 1 << 24


def looked_up(graph: ir.Graph, probes: Sequence[Probe]) -> set[ir.Tensor]:
    """The codes that pick a row of an embedding, or an entry of a table that is no quantizer's."""
    codes = {*graph.inputs, *(probe.tensor for probe in probes)}
    return {
        node.inputs[0]
        for node in graph.nodes
        if isinstance(node.op, ir.Embedding)
        or (isinstance(node.op, ir.Table) and node.inputs[0] in codes and node.output not in codes)
    }


def sample_count(indices: set[ir.Tensor], codes_each: int) -> tuple[int, int]:
    """How many inputs to make up at a time, and how often, so that `indices` take every value."""
    count = min(max((1 << 16) // max(codes_each, 1), 4), 48)
    needed = max((math.ceil((x.hi - x.lo + 1) / x.pixels) for x in indices), default=1)
    count = max(count, min(needed + 2, (1 << 22) // max(codes_each, 1)))
    return count, math.ceil(needed / (count - 2))


def inputs(
    graph: ir.Graph, sample: Mapping[str, Array], count: int, part: int, indices: set[ir.Tensor]
) -> dict[str, Array]:
    """Model inputs at the steps of their quantizers, and past both ends. `sample` is valid."""
    random = np.random.default_rng(part)
    found: dict[str, list[Array]] = {name: [] for name in sample}
    for edge, tensor in zip(graph.input_edges, graph.inputs, strict=True):
        order = model_order(edge, tensor)
        start = np.empty(tensor.shape, np.float32)
        start.flat[order] = sample[edge.name]
        x = codes(tensor, count, random, part if tensor in indices else None)
        if edge.rounding != EXACT:
            x = _at_steps(edge, tensor, start, x, random)
        elif edge.steps:
            x = np.broadcast_to(start, x.shape)
        found[edge.name].append(x.reshape(count, -1)[:, order])
    # An input with several quantizers serves them in turn, where it suits them all.
    result = {
        name: np.stack([made[i % len(made)][i] for i in range(count)])
        for name, made in found.items()
    }
    for edge, tensor in zip(graph.input_edges, graph.inputs, strict=True):
        if len(found[edge.name]) > 1:
            refused = _is_refused(edge, tensor, result[edge.name])
            result[edge.name] = np.where(refused, sample[edge.name], result[edge.name])
    return result


def of_type(x: Array, dtype: np.dtype[np.generic]) -> Array:
    """The nearest values that an input of a boolean or an integer type can hold."""
    if dtype.kind not in "biu":
        return x
    lo, hi = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype.name).min, np.iinfo(dtype.name).max)
    return x if x.dtype.kind != "f" else np.rint(x).clip(max(lo, -(2**24)), min(hi, 2**24))


def _is_refused(edge: ir.InputEdge, tensor: ir.Tensor, x: Array) -> Array:
    """Which values lie outside the domain of the edge's functions, or are no valid token."""
    order, laid_out = model_order(edge, tensor), np.empty((len(x), tensor.size), np.float32)
    laid_out[:, order] = x
    y = float_math.run_steps(edge.steps, laid_out.reshape(-1, *tensor.shape))
    refused = y != np.rint(y).clip(tensor.lo, tensor.hi) if edge.rounding == EXACT else np.isnan(y)
    return np.asarray(refused.reshape(len(x), -1)[:, order])


def codes(tensor: ir.Tensor, count: int, random: np.random.Generator, part: int | None) -> Array:
    """All highest, all lowest, and then random ones, of which some have many zeros.

    With a `part`, each channel instead takes the next of all its values, in random order.
    """
    x = np.empty((count, *tensor.shape), ir.dtype_for(tensor.lo, tensor.hi))
    x[0], x[1] = tensor.hi, tensor.lo
    if part is not None:
        each = (count - 2) * tensor.pixels
        values = (np.arange(each) + part * each) % (tensor.hi - tensor.lo + 1) + tensor.lo
        columns = np.broadcast_to(values[:, None], (each, tensor.channels))
        x[2:] = random.permuted(columns, axis=0).reshape(x[2:].shape)
        return x
    x[2:] = random.integers(tensor.lo, tensor.hi, x[2:].shape, x.dtype, endpoint=True)
    for i in range(5, count, 2):
        x[i][random.random(tensor.shape) > 0.5 ** (i // 2 % 6)] = min(max(0, tensor.lo), tensor.hi)
    return x


def _at_steps(
    edge: ir.InputEdge, tensor: ir.Tensor, start: Array, wanted: Array, random: np.random.Generator
) -> Array:
    """For each of the `wanted` codes, the first or the last float that has it."""

    def code(x: Array) -> Array:
        return float_math.round_codes(float_math.run_steps(edge.steps, x), edge.rounding)

    # The step below the code, or that above. The outer codes have only one.
    level = np.clip(wanted + random.integers(2, size=wanted.shape), tensor.lo + 1, tensor.hi)
    # The first two lie where the code would be out of range, but for the quantizer's limits.
    wanted = wanted.astype(np.int64)
    level[0] = wanted[0] = tensor.hi + 2
    level[1] = wanted[1] = tensor.lo - 1
    near = np.broadcast_to(start, level.shape)
    side, far = code(near) >= level, near
    for end in _FAR_ENDS[::-1]:
        there = code(np.full((1, *start.shape), end))
        far = np.where(~np.isnan(there) & ((there >= level) != side), end, far)
    a, b = _ranks(near), _ranks(far)
    for _ in range(32):
        middle = (a + b) >> 1
        same = (code(_floats(middle)) >= level) == side
        a, b = np.where(same, middle, a), np.where(same, b, middle)
    x = _floats(np.where((wanted >= level) == side, a, b))
    return np.where(np.isnan(code(x)), near, x)


def _ranks(x: Array) -> Array:
    """Numbers float32 values in order."""
    bits = np.array(x, np.float32).view(np.int32).astype(np.int64)
    return np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def _floats(ranks: Array) -> Array:
    return np.copysign(np.abs(ranks).astype(np.int32).view(np.float32), ranks, dtype=np.float32)


class ForcedRun:
    """A run of a graph in which the quantizers pass on made-up codes. It computes on demand.

    `seed` is the number of the part, and in a loop's body that of the turn.
    """

    def __init__(
        self,
        graph: ir.Graph,
        given: Sequence[Array],
        probes: Sequence[Probe],
        seed: tuple[int, ...],
        outer: ForcedRun | None = None,
    ) -> None:
        self.probes, self.seed, self.count = probes, seed, len(given[0])
        self.indices = looked_up(graph, probes)
        self.writers = {node.output: node for node in graph.nodes}
        self._inputs = dict(zip(graph.inputs, given, strict=True))
        self._computed: dict[ir.Tensor, Array] = {}
        self._turns: dict[ir.Node, list[ForcedRun]] = {}
        self._kernel: Callable[[ir.Node], fast.FastSimulator] = (
            outer._kernel if outer else functools.cache(_kernel)
        )
        #: For each tensor, the first quantizer whose codes it holds. A later one changes nothing.
        self.owners = {probe.tensor: probe for probe in reversed(probes)}

    def is_forced(self, tensor: ir.Tensor) -> bool:
        """A quantizer that needed no node has no tensor of its own to fill."""
        owner, node = self.owners.get(tensor), self.writers.get(tensor)
        return bool(
            owner and node and isinstance(node.op, ir.Pointwise) and node.name == owner.node
        )

    def __getitem__(self, tensor: ir.Tensor) -> Array:
        """What the readers of `tensor` get."""
        if not self.is_forced(tensor):
            return self.computed(tensor)
        random = np.random.default_rng((*self.seed, self.probes.index(self.owners[tensor])))
        return codes(tensor, self.count, random, self.seed[0] if tensor in self.indices else None)

    def computed(self, tensor: ir.Tensor) -> Array:
        """What its writer gives."""
        if tensor in self._inputs:
            return self._inputs[tensor]
        if tensor not in self._computed:
            node = self.writers[tensor]
            if isinstance(node.op, ir.Scan):
                y = self._scan(node)
            else:
                (y,) = self._kernel(node).run([self[x] for x in node.inputs])
            if sum(x.size for x in self._computed.values()) > _KEPT_VALUES:
                self._computed = dict([*self._computed.items()][-2:])
            self._computed[tensor] = y
        return self._computed[tensor]

    def holding(self, probe: Probe, turn: int | None) -> ForcedRun:
        """This run, or that of a loop's body in one of its turns."""
        for node in self.writers.values() if turn is not None else ():
            if isinstance(node.op, ir.Scan) and _holds(node.op.body, probe.tensor):
                if node not in self._turns:
                    self._scan(node)
                return self._turns[node][turn or 0]
        return self

    def _scan(self, node: ir.Node) -> Array:
        assert isinstance(node.op, ir.Scan)
        body = node.op.body
        turns: list[ForcedRun] = []

        def step(values: list[Array]) -> list[Array]:
            turns.append(ForcedRun(body, values, self.probes, (*self.seed, len(turns)), self))
            return [turns[-1][y] for y in body.outputs]

        self._turns[node] = turns
        return plain.scan(node.op, self[node.inputs[0]], step).reshape(-1, *node.output.shape)


def _holds(body: ir.Graph, tensor: ir.Tensor) -> bool:
    return tensor in body.inputs or any(node.output == tensor for node in body.nodes)


def _kernel(node: ir.Node) -> fast.FastSimulator:
    return fast.FastSimulator(ir.Graph(node.inputs, (node,), (node.output,), (), ()))
