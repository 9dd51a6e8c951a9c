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
    def __init__(self, width, activation):
        super().__init__()
        first, second = block(width, width, activation), block(width, width, nn.Identity)
        self.body = nn.Sequential(*first, *second)
        self.activation = activation()

    def forward(self, x):
        return self.activation(x + self.body(x))


def block(inputs, outputs, activation):
    return nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), activation()


def network(activation, width):
    return nn.Sequential(
        *block(3, width, activation),
        Residual(width, activation),
        nn.AvgPool2d(2),
        *block(width, 2 * width, activation),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(2 * width, 10),
    )


def export(path, activation, width, weight_bits, act_bits):
    torch.manual_seed(0)
    model, x = network(activation, width), torch.randn(8, 3, 8, 8)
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
    for width in (8, 16, 32):
        channels = None
        for activation in (nn.ReLU, nn.LeakyReLU, nn.SiLU):
            for weight_bits, act_bits in ((8, 8), (8, 12), (8, 16), (16, 16)):
                name = f"{activation.__name__} {width} W{weight_bits}A{act_bits}.onnx"
                if not (path := Path(folder) / name).exists():
                    export(path, activation, width, weight_bits, act_bits)
                channels = measure(path, channels)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else scratch)
