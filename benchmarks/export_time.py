"""CPU time of `export_qonnx` against depth, and its time and memory on EfficientNet-Lite0.

The second part needs the package efficientnet-lite-pytorch.
"""

import functools
import resource
import tempfile
import time
from pathlib import Path

import torch
from efficientnet_lite_pytorch import EfficientNet
from torch import nn

import vecq_hw
from benchmarks.common import best_seconds

DEPTHS = (12, 40, 120)


def exporter(model, x, path):
    quantized = vecq_hw.quantize(model, x[:1], weight_bits=4)
    vecq_hw.calibrate(quantized, [x], batch_norm=True)
    return functools.partial(vecq_hw.export_qonnx, quantized, x[:1], path)


def chain(depth):
    layers = [(nn.Conv2d(8, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU()) for _ in range(depth)]
    return nn.Sequential(*(nn.Sequential(*layer) for layer in layers))


def main():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        runs = {depth: exporter(chain(depth), torch.rand(4, 8, 8, 8), path) for depth in DEPTHS}
        seconds = best_seconds(runs, rounds=2, clock=time.process_time)
        for depth, taken in seconds.items():
            print(f"{depth:4} layers: {taken:5.2f} s, {taken / seconds[DEPTHS[0]]:4.1f} x")
        model = EfficientNet.from_name("efficientnet-lite0", drop_connect_rate=0)
        run = exporter(model, torch.rand(2, 3, 224, 224), path)
        taken = best_seconds({"export": run}, rounds=1, clock=time.process_time)["export"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"EfficientNet-Lite0: {taken:.1f} s; the whole process peaked at {peak:.2f} GiB")


if __name__ == "__main__":
    main()
