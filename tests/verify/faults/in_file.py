"""What a faulty export might write. A fault is an edit of the file; the torch model stays."""

import functools
import tempfile
import warnings

import numpy as np
import onnx
import torch
from torch import nn

import vecq_hw
from tests.verify.faults.models import at, attribute, operand


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(2, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1)
        self.hidden, self.last = nn.Linear(36, 8), nn.Linear(8, 3)

    def forward(self, x):
        x = self.second(self.first(x).relu()).relu()
        return self.last(self.hidden(nn.functional.max_pool2d(x, 2).flatten(1)).relu())


@functools.cache
def exported():
    """The torch model, its file, and samples whose second channel is black and the first dim."""
    torch.manual_seed(0)
    x = torch.rand(64, 2, 6, 6)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = vecq_hw.quantize(Network(), x[:1], weight_bits=4, act_bits=8)
        vecq_hw.calibrate(model, [x])
        vecq_hw.export_qonnx(model, x[:1], f"{folder}/model.onnx")
        file = onnx.load(f"{folder}/model.onnx")
    return model, file, x[:2].numpy() * np.float32([0.3, 0])[:, None, None]


def after(layer, kind, edit, *arguments, **options):
    """An edit of the first node of that kind after a layer."""

    def edit_there(model):
        nodes = list(model.graph.node)
        start = [node.name for node in nodes].index(layer)
        name = next(
            node.name for node in nodes[start:] if node.op_type == kind and _varies(model, node)
        )
        edit(name, *arguments, **options)(model)

    return edit_there


def _varies(model, node):
    return node.input[0] not in {tensor.name for tensor in model.graph.initializer}


FAULTS = {}
for layer in ("first", "second", "hidden", "last"):
    for position in (0, 10, 17, -1):
        FAULTS[f"weight {position} of {layer}"] = operand(layer, [1, 0], at(position, np.negative))
    FAULTS[f"weight scale of {layer}"] = operand(layer, [1, 1], lambda s: s * (1 + 2.0**-16))
    FAULTS[f"order of the weights of {layer}"] = operand(layer, [1, 0], lambda w: w[:, ::-1])
FAULTS["bias of last"] = operand("last", [2], lambda b: b + 4e-6)
for layer in ("first", "second", "hidden"):
    FAULTS[f"bias of {layer}"] = operand(layer, [2], lambda b: b + 2e-4)
    FAULTS[f"rounding after {layer}"] = after(layer, "Quant", attribute, rounding_mode="FLOOR")
    FAULTS[f"limit after {layer}"] = after(layer, "Quant", attribute, narrow=1)
    FAULTS[f"scale after {layer}"] = after(layer, "Quant", operand, [1], lambda s: s * 1.001)
for layer in ("first", "second"):
    FAULTS[f"padding of {layer}"] = attribute(layer, pads=[2, 1, 0, 1])
FAULTS["pool's kernel"] = after("second", "MaxPool", attribute, kernel_shape=[1, 2])
