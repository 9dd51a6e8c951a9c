"""What `verify` costs on a network of ImageNet's size: ResNet-18 at W2A8, untrained."""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import vecq_hw
from benchmarks import common
from vecq_hw.verify import verify


def resnet18():
    from torch import nn

    def layer(inputs, outputs, size, stride=1):
        convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
        return nn.Sequential(convolution, nn.BatchNorm2d(outputs))

    class Block(nn.Module):
        def __init__(self, inputs, outputs):
            super().__init__()
            stride = outputs // inputs
            self.first, self.second = layer(inputs, outputs, 3, stride), layer(outputs, outputs, 3)
            self.skip = layer(inputs, outputs, 1, stride) if stride > 1 else nn.Identity()

        def forward(self, x):
            return (self.second(self.first(x).relu()) + self.skip(x)).relu()

    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    stem = layer(3, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(512, 1000)
    return nn.Sequential(*stem, *map(Block, widths, widths[1:]), *head)


def images(count):
    return np.random.default_rng(0).normal(size=(count, 3, 224, 224)).astype(np.float32)


def measure(path):
    graph, marks = vecq_hw.compile_qonnx(path), [time.process_time()]
    result = verify(graph, images(6), progress=lambda _: marks.append(time.process_time()))
    beyond, later = time.process_time() - marks[-1], (marks[-1] - marks[1]) / 4
    steps = sum(check.steps for check in result.quantizers)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{result.difference or 'passed'}; {steps:,} steps; peak {peak:.0f} MiB")
    print(f"CPU seconds: first two images {marks[1] - marks[0]:.1f}, each further one {later:.2f}")
    print(f"CPU seconds: made-up inputs and steps {beyond:.1f}")


def main():
    if sys.argv[1:]:
        return measure(sys.argv[1])
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        model, x = common.seeded(resnet18, images(2)), images(2)
        path = common.export_quantized(model, x, Path(folder) / "model.onnx")
        # A process of its own shows the memory without torch's.
        return subprocess.run([sys.executable, "-m", __spec__.name, path], check=True)


if __name__ == "__main__":
    main()
