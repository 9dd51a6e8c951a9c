"""Carries torch's layer names through either ONNX exporter, as marker nodes on layer outputs."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from vecq_hw.export.watching import Mark, ModuleCall, is_layer

DOMAIN = "vecq_hw.export"
_OPERATOR = f"{DOMAIN}::Label"


class Label(NamedTuple):
    """What a marker says of its tensor."""

    mark: Mark
    #: Whether the node before the marker takes the module's name.
    names_node: bool
    #: The older exporter loses track of shapes after a resize, and neither knows QONNX's nodes.
    shape: list[int]

    @classmethod
    def parse(cls, text: str) -> Label:
        mark, *rest = json.loads(text)
        return cls(Mark(*mark), *rest)


class _Marker(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, label: str) -> Tensor:
        return x.clone()

    @staticmethod
    def symbolic(graph: Any, x: Any, label: str) -> Any:
        return graph.op(_OPERATOR, x, label_s=label).setType(x.type())


def labelled(call: ModuleCall) -> Any:
    """The output of `call`, with a marker on each new tensor while the model is being traced."""
    names_node = is_layer(call.name, call.module)

    def marked(mark: Mark, x: Tensor) -> Tensor:
        if any(x is given for given in call.inputs):
            return x
        label = json.dumps(Label(mark, names_node, [int(size) for size in x.shape]))
        if torch.jit.is_tracing():
            return _Marker.apply(x, label)
        if torch.compiler.is_exporting():
            return torch.onnx.ops.symbolic(
                _OPERATOR, (x,), {"label": label}, dtype=x.dtype, shape=x.shape, version=1
            )
        return x

    return call.replaced(marked)
