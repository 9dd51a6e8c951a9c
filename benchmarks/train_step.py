"""Time and peak memory of a W2A8 LeNet-5 training step, as ratios to the float step.

python -m benchmarks.train_step [--steps 20] [--threads 2] [--cpu-time]
"""

from __future__ import annotations

import argparse
import functools
import statistics
import time
from collections.abc import Callable

import brevitas.nn as qnn
import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

import vecq_hw

BATCH = 128


def lenet5(stock_brevitas: bool = False, collecting_steps: int = 300) -> nn.Sequential:
    """Brevitas measures its activations' ranges for `collecting_steps`, and then learns them."""
    conv, linear, relu = nn.Conv2d, nn.Linear, nn.ReLU
    first: list[nn.Module] = []
    options = {}
    if stock_brevitas:
        conv, linear = qnn.QuantConv2d, qnn.QuantLinear
        relu = functools.partial(qnn.QuantReLU, collect_stats_steps=collecting_steps)
        first = [qnn.QuantIdentity(collect_stats_steps=collecting_steps)]
        options = {"weight_bit_width": 2}
    return nn.Sequential(
        *first,
        *(conv(1, 32, 5, padding=2, **options), nn.BatchNorm2d(32), relu(), nn.MaxPool2d(2)),
        *(conv(32, 64, 5, padding=2, **options), nn.BatchNorm2d(64), relu(), nn.MaxPool2d(2)),
        *(nn.Flatten(), linear(64 * 7 * 7, 512, **options), relu(), linear(512, 10, **options)),
    )


class Trainer:
    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
        self.x, self.y = torch.rand(BATCH, 1, 28, 28), torch.randint(10, (BATCH,))

    def step(self) -> None:
        nn.functional.cross_entropy(self.model(self.x), self.y).backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

    def seconds(self, clock: Callable[[], float]) -> float:
        start = clock()
        self.step()
        return clock() - start

    def peak_bytes(self) -> int:
        """Weights and momentum, plus the most that the allocator holds during a step."""
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
            self.step()
        events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
        held = peak = 0
        for event in sorted(events, key=lambda e: e.start_ns()):
            held += event.nbytes()
            peak = max(peak, held)
        return peak + 2 * sum(p.nbytes for p in self.model.parameters())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    example = torch.rand(1, 1, 28, 28)
    trainers = {
        "float": Trainer(lenet5()),
        "VecQ W2, float activations": Trainer(vecq_hw.quantize(lenet5(), example, 2, None)),
        "VecQ W2A8": Trainer(vecq_hw.quantize(lenet5(), example, 2, 8)),
        "VecQ W2A4": Trainer(vecq_hw.quantize(lenet5(), example, 2, 4)),
        "Brevitas W2A8, collecting": Trainer(lenet5(stock_brevitas=True)),
        "Brevitas W2A8, afterwards": Trainer(lenet5(stock_brevitas=True, collecting_steps=1)),
    }
    clock = time.process_time if options.cpu_time else time.perf_counter
    # The models take turns, so that a change in the machine's load meets all of them.
    rounds = [[t.seconds(clock) for t in trainers.values()] for _ in range(options.steps + 2)]
    times = [statistics.median(column) for column in zip(*rounds[2:], strict=True)]
    peaks = [trainer.peak_bytes() for trainer in trainers.values()]
    print(f"{'':28}{'ms':>8}{'x float':>9}{'peak MB':>9}{'x float':>9}")
    for name, seconds, peak in zip(trainers, times, peaks, strict=True):
        print(
            f"{name:28}{seconds * 1e3:8.1f}{seconds / times[0]:9.2f}"
            f"{peak / 1e6:9.1f}{peak / peaks[0]:9.2f}"
        )


if __name__ == "__main__":
    main()
