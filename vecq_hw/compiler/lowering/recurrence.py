"""Scan: a loop over time whose states are quantized at every step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np
import onnx

from vecq_hw import ir
from vecq_hw.compiler.algebra import exact
from vecq_hw.compiler.lowering.constants import read_tensor
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation, Constant, Value
from vecq_hw.ir import Array

_FIX = "export it from the integer form of VecQLSTM"


def scan(cx: Context, lower_graph: Callable[[Context, onnx.GraphProto], None]) -> list[Value]:
    body: onnx.GraphProto = cx.attribute("body")
    count = len(cx.node.input) - 1
    if cx.attribute("num_scan_inputs") != 1 or cx.opset < 9:
        raise cx.refusal("it does not scan exactly one input", _FIX)
    x = cx.activation(count)
    (axis,) = cx.attribute("scan_input_axes", [0])
    index = np.moveaxis(x.index, axis, 0)
    if index.ndim != 3 or index.shape[1] != 1:
        raise cx.refusal("its input is not one vector for each sample and step", _FIX)
    index = index[::-1] if any(cx.attribute("scan_input_directions", [])) else index
    x, form = linear.linearize(cx, layout.view(cx, replace(x, index=index), [0])[0])

    inner = Context(cx.opset, cx.batch, cx.metadata, findings=cx.findings, node=cx.node)
    inner.builder.prefix = f"{x.tensor.name}s{len(cx.builder.nodes)}t"
    local = {t.name for t in (*body.input, *body.initializer)}
    inner.values = {
        n: v for n, v in cx.values.items() if isinstance(v, Constant) and n not in local
    }
    pixel = inner.builder.input((1, 1, x.tensor.channels), x.tensor.lo, x.tensor.hi)
    step = replace(x, tensor=pixel, index=layout.positions((1, pixel.channels)), expr=form)
    inner.values[body.input[count].name] = step
    writers = {name: node for node in body.node for name in node.output}
    initial: dict[int, Array] = {}
    for i in range(count):
        name = body.input[i].name
        if _origin(writers, body.output[i].name) == name:
            inner.values[name] = cx.constant(i)
        else:
            inner.values[name], initial[i] = _state(cx, inner, body, i)
    first_probe = len(cx.findings.probes)
    lower_graph(inner, body)

    after = {i: inner.integer(inner.values[body.output[i].name]) for i in initial}
    for i, state in after.items():
        if not np.array_equal(state.index, layout.positions(state.shape)):
            raise cx.refusal(f"its state {i} is reordered after its quantizer", _FIX)
    results: list[Value] = []
    for position, output in enumerate(body.output):
        origin = _origin(writers, output.name)
        emitted = next(
            (i for i in initial if _origin(writers, body.output[i].name) == origin), None
        )
        if emitted is None:
            if position >= count:
                raise cx.refusal(f"its output {position} is not one of its states", _FIX)
            results.append(cx.constant(position))
            continue
        order = sorted(initial, key=lambda i: i != emitted)
        states = dict(zip(initial, inner.builder.inputs[1:], strict=True))
        builder = replace(inner.builder, inputs=[pixel, *(states[i] for i in order)])
        graph = builder.finish(*(after[i].tensor for i in order))
        op = ir.Scan(graph, tuple(initial[i] for i in order), last_only=position < count)
        tensor = cx.emit(op, x.tensor)
        index = layout.positions((1, tensor.channels))
        if position >= count:
            index = _sequence_index(cx, tensor, position - count)
        results.append(replace(after[emitted], tensor=tensor, index=index))
    probes = cx.findings.probes
    probes[first_probe:] = [replace(p, looped=True) for p in probes[first_probe:]]
    return results


def _origin(writers: dict[str, onnx.NodeProto], name: str) -> str:
    while name in writers and writers[name].op_type == "Identity":
        name = writers[name].input[0]
    return name


def _state(cx: Context, inner: Context, body: onnx.GraphProto, i: int) -> tuple[Activation, Array]:
    """A state as the body reads it, and its first codes. Its last quantizer fixes its grid."""
    writers = {name: node for node in body.node for name in node.output}

    def constant(name: str) -> Fraction:
        name = _origin(writers, name)
        stored = [t for t in body.initializer if t.name == name]
        stored += [a.t for a in writers[name].attribute] if name in writers else []
        value = read_tensor(stored[0]) if stored else inner.values.get(name)
        if not isinstance(value, Constant) or value.value.size != 1:
            raise cx.refusal(f"its state {i} has no constant, scalar scale and limits", _FIX)
        return Fraction(value.exact.item())

    scaling = writers.get(_origin(writers, body.output[i].name))
    rounding = writers.get(scaling.input[0]) if scaling and scaling.op_type == "Mul" else None
    if scaling is None or rounding is None or rounding.op_type != "RoundClip":
        raise cx.refusal(f"its state {i} stays in float", "give the LSTM state_bits=8")
    scale, lo, hi = map(constant, (scaling.input[1], *rounding.input[1:]))
    first = cx.constant(i).exact / scale
    if first.ndim != 2 or (first != first[0]).any() or not exact.is_integer(first):
        raise cx.refusal(f"its state {i} does not start from codes of its quantizer", _FIX)
    tensor = inner.builder.input((1, 1, first.shape[1]), int(lo), int(hi))
    gain = np.full(tensor.channels, scale, object)
    state = Activation.of_codes(tensor, layout.positions((1, tensor.channels)))
    return state.affine(gain, 0 * gain), exact.integers(first[0])


def _sequence_index(cx: Context, tensor: ir.Tensor, i: int) -> Array:
    count = len(cx.node.output)
    index = layout.positions((tensor.pixels, 1, tensor.channels))
    index = index[::-1] if cx.attribute("scan_output_directions", [0] * count)[i] else index
    return np.moveaxis(index, 0, cx.attribute("scan_output_axes", [0] * count)[i])
