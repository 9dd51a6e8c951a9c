"""Lowers ONNX nodes one by one. Each module here has a table of handlers, by operator."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import onnx

from vecq_hw.compiler.lowering import (
    constants,
    elementwise,
    finn,
    movement,
    normalizing,
    qdq,
    quantizers,
    ranking,
    recurrence,
    resizing,
    weight_layers,
    windows,
)
from vecq_hw.compiler.reading.lookahead import (
    QDQ,
    REARRANGING,
    bound_for_outputs,
    constants_first,
    quantizers_ahead,
)
from vecq_hw.compiler.reading.nodes import QUANT_DOMAIN, blamed_on
from vecq_hw.compiler.reading.normalize import reads
from vecq_hw.compiler.tensors import batch
from vecq_hw.compiler.tensors.context import Context, Handler
from vecq_hw.compiler.tensors.values import Constant, Normalized, UnquantizedInputError, Value
from vecq_hw.errors import VecQError
from vecq_hw.ir.types import InvalidGraphError

_REFUSALS = {
    **{
        name: (f"ONNX's {name} computes in float", "convert the torch model with vecq_hw.quantize")
        for name in ("LSTM", "GRU", "RNN")
    },
    "QuantLSTMCell": (
        "Brevitas's LSTM cell has no standard form",
        "use the integer form of VecQLSTM",
    ),
    "FloatQuant": ("it quantizes to minifloats", "use an integer quantizer"),
}


@contextmanager
def at_node(cx: Context, node: onnx.NodeProto) -> Iterator[None]:
    """Whatever goes wrong within is a refusal that names `node`."""
    cx.node = node
    with blamed_on(node), np.errstate(all="ignore"):
        try:
            yield
        except UnquantizedInputError as error:
            raise UnquantizedInputError(error.input_name, node.name) from None
        except InvalidGraphError as error:
            wide = "62 bits" in str(error)
            fix = "put a quantizer before it" if wide else "check its shapes and attributes"
            raise cx.refusal(str(error), fix) from None


def lower_graph(cx: Context, graph: onnx.GraphProto) -> None:
    """Give every tensor of `graph` a value. Its inputs have theirs already."""
    for tensor in graph.initializer:
        if tensor.name not in cx.values:
            cx.values[tensor.name] = constants.read_tensor(tensor)
    cx.ahead, cx.bound_for_outputs = quantizers_ahead(graph), bound_for_outputs(graph)
    for node in constants_first(graph):
        if all(name in cx.values for name in node.output):
            continue  # a constant that an earlier attempt folded
        with at_node(cx, node):
            results = zip(node.output, _lower_node(cx), strict=False)
            cx.values.update((name, value) for name, value in results if name)
            batch.track(cx)
    for output in graph.output:
        if output.name not in cx.values:
            raise VecQError(f"No node writes the output {output.name!r}. Export the model again.")


def _stays_in_floats(cx: Context, softmax: Normalized) -> bool:
    """Whether the node at hand leaves a Softmax to the output edge, or has no need of it."""
    if cx.node.op_type in QDQ | {"Concat"}:
        return cx.node.output[0] in cx.bound_for_outputs
    return cx.node.op_type in REARRANGING or ranking.ranks_logits(cx, softmax)


def _lower_node(cx: Context) -> list[Value]:
    node = cx.node
    operands = []
    for name in reads(node):
        if name not in cx.values:
            raise cx.refusal(
                f"it reads {name!r}, an output that is not supported", "remove that use"
            )
        operands.append(value := cx.values[name])
        if isinstance(value, Normalized) and not _stays_in_floats(cx, value):
            there = replace(cx, node=onnx.NodeProto(name=value.node))
            interpolated = normalizing.softmax_in_integers(there, value)
            cx = replace(cx, values=cx.values | {name: interpolated})
    handler = HANDLERS.get(node.op_type) if node.domain in ("", QUANT_DOMAIN) else None
    constant = all(isinstance(value, Constant) for value in operands)
    if constant and not node.domain and node.op_type not in movement.HANDLERS:
        handler = constants.fold
    if handler is None:
        unknown = f"the operator {node.domain and node.domain + '.'}{node.op_type} is not supported"
        fix = "replace it with one that docs/compiler.md lists, or move it out of the model"
        raise cx.refusal(*_REFUSALS.get(node.op_type, (unknown, fix)))
    result = handler(cx)
    results = result if isinstance(result, list) else [result]
    for value in results:
        cx.check_size(value.shape)
    return results


HANDLERS: dict[str, Handler] = {
    **elementwise.HANDLERS,
    **weight_layers.HANDLERS,
    **movement.HANDLERS,
    **finn.HANDLERS,
    **normalizing.HANDLERS,
    **ranking.HANDLERS,
    **qdq.HANDLERS,
    **quantizers.HANDLERS,
    **resizing.HANDLERS,
    **windows.HANDLERS,
    "Scan": functools.partial(recurrence.scan, lower_graph=lower_graph),
}
