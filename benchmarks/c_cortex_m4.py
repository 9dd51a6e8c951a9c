"""Instructions, flash and RAM of generated C on the Cortex-M4 and other cores, under QEMU.

python -m benchmarks.c_cortex_m4 [--networks cnn kws resnet8 MODEL.onnx ...] [--bits 2 4 8]
    [--act-bits 8] [--cores cortex-m4 rv32] [--flags=-O2 ...] [--layers]

benchmarks/c_networks.py has the networks' names, and `--networks family` takes all of its family.
The counts hardly depend on the values of weights and inputs, so calibration data is synthetic.
"""

import argparse
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import vecq_hw
from benchmarks import common
from vecq_hw._files import write_files
from vecq_hw.backends import c
from vecq_hw.backends.common import bench_vectors, run_tool

CORES = (
    "cortex-m0plus",
    "cortex-m3",
    "cortex-m4",
    "cortex-m55",
    "rv32",
    "cortex-a9",
    "cortex-a53",
    "cortex-a76",
)
#: Millions of instructions of CMSIS-NN 99f736a on the first four cores, with int8 weights. They
#: were counted in the same way, at -Ofast, through its wrappers and with no interpreter.
CMSIS_NN = {"cnn": (85.3, 36.5, 25.1, 3.64), "kws": (29.0, 10.5, 7.68, 1.78)}

EACH_LAYER = """
#include <stdio.h>
#include "cores/count.h"
#define VQ_LAYER(call) do { uint32_t ticks = VQ_TICKS; call; ticks = VQ_TICKS - ticks; \\
    printf("layer %lu\\n", vq_instructions(ticks)); } while (0)
"""


@dataclass(frozen=True)
class Build:
    instructions: int
    code: int
    constants: int
    ram: int
    stack: int


def make(graph, core, flags, header=""):
    """What the project's own target prints, which also checks one sample against numpy."""
    with tempfile.TemporaryDirectory() as folder:
        write_files(folder, c.render(graph, vectors=bench_vectors(graph, 1)) | {"extra.h": header})
        options = [
            f"{family}_CFLAGS={flags} -include extra.h" for family in ("ARM", "ARM64", "RISCV")
        ]
        return run_tool(["make", "-s", core, *options], Path(folder), f"make {core}")


def measure(graph, core="cortex-m4", flags="-O2"):
    text = make(graph, core, flags)
    names = ("instructions:", "code", "constants", "RAM:", "stack")
    return Build(*(int(re.search(rf"{name} (\d+)", text)[1]) for name in names))


def layer_instructions(graph, core="cortex-m4", flags="-O2"):
    """For each kernel call, with what is fused into it."""
    return list(map(int, re.findall(r"^layer (\d+)", make(graph, core, flags, EACH_LAYER), re.M)))


def compiled(name, bits, act_bits=8):
    from torch import nn

    from benchmarks.c_networks import NETWORKS

    layers, shape = NETWORKS[name]
    x = np.random.default_rng(0).standard_normal((16, *shape), np.float32)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = common.seeded(lambda: nn.Sequential(*layers()), x)
        path = common.export_quantized(model, x, f"{folder}/m.onnx", bits, act_bits)
        return vecq_hw.compile_qonnx(path)


def report(name, graph, options):
    memory = c.footprint(graph)
    print(
        f"  {graph.macs:,} MACs; weights {memory.weight_bytes:,} bytes "
        f"({8 * memory.weight_bytes / graph.weight_bits - 1:+.2%} over k bits each), "
        f"arena {memory.arena_bytes:,}"
    )
    peer = dict(zip(CORES, CMSIS_NN.get(name, ()), strict=False))
    for core in options.cores:
        for flags in options.flags or ["-O2"]:
            build = measure(graph, core, flags)
            millions = build.instructions / 1e6
            print(
                f"  {core:14}{flags}: {millions:7.3f} M instructions, "
                f"{build.instructions / graph.macs:.3f} per MAC"
                + (f", {millions / peer[core]:.2f} x CMSIS-NN" if core in peer else "")
                + f"; flash {build.code + build.constants:,} (code {build.code:,}), "
                f"RAM {build.ram:,} (stack {build.stack})",
                flush=True,
            )
            if options.layers:
                print("   ", *(f"{count:,}" for count in layer_instructions(graph, core, flags)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=["cnn", "kws", "resnet8"])
    parser.add_argument("--bits", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--act-bits", type=int, default=8)
    parser.add_argument("--cores", nargs="+", choices=CORES, default=CORES)
    parser.add_argument("--flags", action="append", help="compiler flags; repeat to compare")
    parser.add_argument("--layers", action="store_true", help="also count each layer")
    options = parser.parse_args()
    from benchmarks.c_networks import FAMILY, NETWORKS

    for name in FAMILY if options.networks == ["family"] else options.networks:
        if name not in NETWORKS:
            print(name)
            report(name, vecq_hw.compile_qonnx(name), options)
            continue
        for bits in options.bits:
            print(f"{name} W{bits}A{options.act_bits}")
            report(name, compiled(name, bits, options.act_bits), options)


if __name__ == "__main__":
    main()
