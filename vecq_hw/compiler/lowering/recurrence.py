"""Scan: a loop over time whose states are quantized at every step.

The integer Scan starts from constants, and gives only its first state. So a state that comes from
the data enters beside the first pixel, and several states leave side by side as one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import onnx

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.lowering.constants import read_tensor
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Constant, Value
from vecq_hw.errors import UnsupportedError
from vecq_hw.ir import Array

_FIX = "export it from the integer form of VecQLSTM, VecQGRU or VecQRNN"

_LowerGraph = Callable[[Context, onnx.GraphProto], None]


class _Grid(NamedTuple):
    scale: Fraction
    lo: int
    hi: int


@dataclass
class _Loop:
    """The Scan at hand. Its inputs are `count` states, and then the sequence."""

    cx: Context
    body: onnx.GraphProto
    count: int

    def __post_init__(self) -> None:
        self.writers = {name: node for node in self.body.node for name in node.output}
        self.results = [self._origin(output.name) for output in self.body.output]
        #: For each state that changes. The others, such as the weights, are only handed on.
        self.grids = {
            i: self._grid(i)
            for i in range(self.count)
            if self.results[i] != self.body.input[i].name
        }
        #: The states whose first values come from the data.
        self.given = [i for i in self.grids if not isinstance(self.cx.operand(i), Constant)]

    def constants(self) -> dict[str, Value]:
        """The values that the body starts with."""
        local = {t.name for t in (*self.body.input, *self.body.initializer)}
        values = self.cx.values.items()
        outer: dict[str, Value] = {
            name: x for name, x in values if isinstance(x, Constant) and name not in local
        }
        unchanged = (i for i in range(self.count) if i not in self.grids)
        return outer | {self.body.input[i].name: self.cx.constant(i) for i in unchanged}

    def outputs(self, of_state: Callable[[int, bool], Activation]) -> list[Value]:
        """`of_state(i, last_only)` is state i as (1, channels), or as (steps, 1, channels)."""
        cx, results = self.cx, list[Value]()
        for position, result in enumerate(self.results):
            i = next((i for i in self.grids if self.results[i] == result), None)
            if i is None and position >= self.count:
                raise cx.refusal(f"its output {position} is not one of its states", _FIX)
            if i is None:
                results.append(cx.constant(position))
            elif position >= self.count:
                y = of_state(i, False)
                results.append(replace(y, index=self._as_scanned(y.index, position - self.count)))
            else:
                results.append(self._in_format(of_state(i, True), i))
        return results

    def _as_scanned(self, index: Array, i: int) -> Array:
        default = [0] * len(self.results)
        index = index[::-1] if self.cx.attribute("scan_output_directions", default)[i] else index
        return np.moveaxis(index, 0, self.cx.attribute("scan_output_axes", default)[i])

    def _in_format(self, state: Activation, i: int) -> Activation:
        """A state that came in must leave in the same integer type, to be fed back."""
        grid = self.grids[i]
        if i not in self.given or state.tensor.signed == (grid.lo < 0):
            return state
        return replace(state, tensor=_clamped(self.cx, state.tensor, grid.lo, grid.hi))

    def _origin(self, name: str) -> str:
        while name in self.writers and self.writers[name].op_type == "Identity":
            name = self.writers[name].input[0]
        return name

    def _grid(self, i: int) -> _Grid:
        """A state's last quantizer fixes its grid."""
        cx, writers = self.cx, self.writers

        def constant(name: str) -> Fraction:
            name = self._origin(name)
            stored = [t for t in self.body.initializer if t.name == name]
            stored += [a.t for a in writers[name].attribute] if name in writers else []
            value = read_tensor(stored[0]) if stored else cx.values.get(name)
            if not isinstance(value, Constant) or value.value.size != 1:
                raise cx.refusal(f"its state {i} has no constant, scalar scale and limits", _FIX)
            return Fraction(value.exact.item())

        scaling = writers.get(self.results[i])
        rounding = writers.get(scaling.input[0]) if scaling and scaling.op_type == "Mul" else None
        if scaling is None or rounding is None or rounding.op_type != "RoundClip":
            raise cx.refusal(f"its state {i} stays in float", "give the layer state_bits=8")
        scale, lo, hi = map(constant, (scaling.input[1], *rounding.input[1:]))
        return _Grid(scale, int(lo), int(hi))

    def first_codes(self, i: int) -> Array:
        """Of a state that starts from a constant."""
        first = self.cx.constant(i).exact / self.grids[i].scale
        if first.ndim != 2 or (first != first[0]).any() or not exact.is_integer(first):
            raise self._off_grid(i)
        return exact.integers(first[0])

    def given_codes(self, i: int) -> ir.Tensor:
        """Of a state that starts from the data."""
        cx, grid = self.cx, self.grids[i]
        state, form = linear.linearize(cx, layout.view(cx, cx.activation(i), ())[0])
        fits = grid.lo <= min(state.tensor.lo, 0) and max(state.tensor.hi, 0) <= grid.hi
        if state.shape[:-1] != (1,) or not fits or (form.gain != grid.scale).any():
            raise self._off_grid(i)
        if form.offset.any():
            raise self._off_grid(i)
        return state.tensor

    def _off_grid(self, i: int) -> UnsupportedError:
        return self.cx.refusal(f"its state {i} does not start from codes of its quantizer", _FIX)


def scan(cx: Context, lower_graph: _LowerGraph) -> list[Value]:
    if cx.attribute("num_scan_inputs") != 1 or cx.opset < 9:
        raise cx.refusal("it does not scan exactly one input", _FIX)
    loop = _Loop(cx, cx.attribute("body"), len(cx.node.input) - 1)
    x = cx.activation(loop.count)
    (axis,) = cx.attribute("scan_input_axes", [0])
    if cx.batch > 1 and cx.batch_axes.get(cx.node.input[-1]) == axis % len(x.shape):
        fix = "give the model its input with the batch first, and the layer batch_first=True"
        raise cx.refusal("it steps along the first axis of the input, which is the batch", fix)
    index = np.moveaxis(x.index, axis, 0)
    if index.ndim != 3 or index.shape[1] != 1:
        raise cx.refusal("its input is not one vector for each sample and step", _FIX)
    if len(index) == 1 and len(loop.given) == len(loop.grids):
        return _one_step(loop, replace(x, index=index[0]), lower_graph)
    index = index[::-1] if any(cx.attribute("scan_input_directions", [])) else index
    return _Steps(loop, replace(x, index=index), lower_graph).outputs()


def _one_step(loop: _Loop, x: Activation, lower_graph: _LowerGraph) -> list[Value]:
    """One step of a stream needs no loop, so every back end can run it."""
    cx, body = loop.cx, loop.body
    values = loop.constants() | {body.input[i].name: cx.activation(i) for i in loop.given}
    inner = replace(cx, values=values | {body.input[loop.count].name: x}, batch_axes={})
    lower_graph(inner, body)

    def of_state(i: int, last_only: bool) -> Activation:
        state = inner.integer(inner.values[body.output[i].name])
        return state if last_only else replace(state, index=state.index[None])

    return loop.outputs(of_state)


class _Steps:
    """Lowers the body to a graph of its own. `x` is (steps, 1, channels), in running order."""

    def __init__(self, loop: _Loop, x: Activation, lower_graph: _LowerGraph) -> None:
        self.loop, cx, body = loop, loop.cx, loop.body
        x, form = linear.linearize(cx, layout.view(cx, x, [0])[0])
        given = {i: loop.given_codes(i) for i in loop.given}
        self.source = x.tensor
        for codes in given.values():
            self.source = cx.emit(ir.Concat(), self.source, _then_zeros(cx, codes, x.tensor.pixels))

        self.inner = inner = Context(
            cx.opset, cx.batch, cx.metadata, loop.constants(), findings=cx.findings, node=cx.node
        )
        inner.builder.prefix = f"{x.tensor.name}s{len(cx.builder.nodes)}t"
        source = self.source
        self.pixel = inner.builder.input((1, 1, source.channels), source.lo, source.hi)
        step, *firsts = _parts(inner, self.pixel, [x.tensor, *given.values()])
        inner.values[body.input[loop.count].name] = replace(
            x, tensor=step, index=layout.positions((1, step.channels)), expr=form
        )
        self.states: dict[int, ir.Tensor] = {}
        self.initial: dict[int, Array] = {}
        for i in loop.grids:
            first = firsts.pop(0) if i in given else None
            inner.values[body.input[i].name] = self._state(i, first)
        probes, start = cx.findings.probes, len(cx.findings.probes)
        lower_graph(inner, body)
        probes[start:] = [replace(probe, looped=True) for probe in probes[start:]]

        self.after = {i: inner.integer(inner.values[body.output[i].name]) for i in loop.grids}
        for i, state in self.after.items():
            if not np.array_equal(state.index, layout.positions(state.shape)):
                raise cx.refusal(f"its state {i} is reordered after its quantizer", _FIX)

    def _state(self, i: int, first: ir.Tensor | None) -> Activation:
        """As the body reads it. `first` holds given codes in the first step, and then zeros."""
        inner, (scale, lo, hi) = self.inner, self.loop.grids[i]
        self.initial[i] = np.zeros(first.channels, np.int64) if first else self.loop.first_codes(i)
        self.states[i] = tensor = inner.builder.input((1, 1, len(self.initial[i])), lo, hi)
        if first:
            ones = np.ones(tensor.channels, np.int64)
            tensor = _clamped(inner, inner.emit(ir.Add(ones, ones), tensor, first), lo, hi)
        gain = np.full(tensor.channels, scale, object)
        state = Activation.of_codes(tensor, layout.positions((1, tensor.channels)))
        return state.affine(gain, 0 * gain)

    def outputs(self) -> list[Value]:
        # Stored plans name the tensors of an LSTM with a constant start, so it keeps its form.
        apart = len(self.after) > 1 and not self.loop.given
        return self.loop.outputs(self._loop_for_each if apart else self._one_loop())

    def _loop_for_each(self, i: int, last_only: bool) -> Activation:
        order = sorted(self.after, key=lambda other: other != i)
        states = [(self.states[k], self.initial[k], self.after[k].tensor) for k in order]
        return self._result(i, self._emit(states, last_only), last_only)

    def _one_loop(self) -> Callable[[int, bool], Activation]:
        cx, inner = self.loop.cx, self.inner
        states = [(self.states[i], self.initial[i], y.tensor) for i, y in self.after.items()]
        joined, *others = parts = [after for _, _, after in states]
        for after in others:
            joined = inner.emit(ir.Concat(), joined, after)
        if others:  # a state that the body only writes
            unread = inner.builder.input(joined.shape, joined.lo, joined.hi)
            states.insert(0, (unread, np.full(joined.channels, joined.lo), joined))
        steps = self._emit(states, last_only=False)
        every = dict(zip(self.after, _parts(cx, steps, parts), strict=True))
        if not others:
            return lambda i, last_only: self._result(i, steps, last_only)
        final = cx.emit(_picking(np.array([steps.pixels - 1])), steps)
        last = dict(zip(self.after, _parts(cx, final, parts), strict=True))
        return lambda i, last_only: self._result(i, (last if last_only else every)[i], last_only)

    def _emit(self, states: list[tuple[ir.Tensor, Array, ir.Tensor]], last_only: bool) -> ir.Tensor:
        """Each state is the body's input, its first codes and the body's output."""
        before, initial, after = zip(*states, strict=True)
        graph = replace(self.inner.builder, inputs=[self.pixel, *before]).finish(*after)
        return self.loop.cx.emit(ir.Scan(graph, initial, last_only), self.source)

    def _result(self, i: int, tensor: ir.Tensor, last_only: bool) -> Activation:
        index = layout.positions((tensor.pixels, 1, tensor.channels))
        return replace(self.after[i], tensor=tensor, index=index[-1] if last_only else index)


def _picking(steps: Array) -> ir.Resample:
    return ir.Resample(ir.Taps.picking(np.array([0])), ir.Taps.picking(steps))


def _then_zeros(cx: Context, x: ir.Tensor, steps: int) -> ir.Tensor:
    return cx.emit(_picking(-np.arange(steps)), x) if steps > 1 else x


def _parts(cx: Context, x: ir.Tensor, parts: list[ir.Tensor]) -> list[ir.Tensor]:
    """Undo a Concat of `parts` on each pixel of `x`. Each gets its own range back."""
    if len(parts) == 1:
        return [x]
    found, start = [], 0
    for part in parts:
        channels, start = np.arange(start, start + part.channels), start + part.channels
        cut = cx.emit(ir.Shuffle(x.channels, channels, (*x.shape[:2], part.channels)), x)
        found.append(_clamped(cx, cut, min(part.lo, 0), max(part.hi, 0)))
    return found


def _clamped(cx: Context, x: ir.Tensor, lo: int, hi: int) -> ir.Tensor:
    ones = np.ones(x.channels, np.int64)
    return x if (x.lo, x.hi) == (lo, hi) else cx.emit(ir.Rescale(ones, 0 * ones, 0, lo, hi), x)
