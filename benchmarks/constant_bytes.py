"""Bytes of multipliers, thresholds and tables per channel in generated C, and the compile time."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch
from torch import nn

import vecq_hw
from vecq_hw import ir
from vecq_hw.backends.c import footprint


class Residual(nn.Module):
    def __init__(self, activation):
        super().__init__()
        self.body = nn.Sequential(*block(16, 16, activation), *block(16, 16, nn.Identity))
        self.activation = activation()

    def forward(self, x):
        return self.activation(x + self.body(x))


def block(inputs, outputs, activation):
    return nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), activation()


def network(activation):
    return nn.Sequential(
        *block(3, 16, activation),
        Residual(activation),
        nn.AvgPool2d(2),
        *block(16, 32, activation),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(32, 10),
    )


def export(path, activation, weight_bits, act_bits):
    torch.manual_seed(0)
    model, x = network(activation), torch.randn(8, 3, 8, 8)
    model(x)
    quantized = vecq_hw.quantize(model, x[:1], weight_bits=weight_bits, act_bits=act_bits)
    vecq_hw.calibrate(quantized, [x])
    vecq_hw.export_qonnx(quantized, x[:1], path)


def measure(path, channels):
    """`channels` are those that the ReLU network requantizes. A curve adds steps, not channels."""
    start = time.process_time()
    graph = vecq_hw.compile_qonnx(path)
    seconds = time.process_time() - start
    requantized = (n.output.channels for n in graph.nodes if isinstance(n.op, ir.Pointwise))
    channels = channels or sum(requantized)
    size = footprint(graph).constant_bytes
    print(f"| {path.stem} | {size:,} | {size / channels:,.0f} | {seconds:.2f} |")
    return channels


def main(folder):
    """Files that are in `folder` already are measured as they are."""
    warnings.simplefilter("ignore")
    print("| Model | Bytes | Per channel | CPU seconds |\n|---|---|---|---|")
    channels = None
    for activation in (nn.ReLU, nn.LeakyReLU, nn.SiLU):
        for weight_bits, act_bits in ((8, 8), (8, 12), (8, 16), (16, 16)):
            path = Path(folder) / f"{activation.__name__} W{weight_bits}A{act_bits}.onnx"
            if not path.exists():
                export(path, activation, weight_bits, act_bits)
            channels = measure(path, channels)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else scratch)
