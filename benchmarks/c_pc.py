"""The CPU time of one sample of generated C on this machine, with each set of kernels.

python -m benchmarks.c_pc [--networks resnet8 kws] [--bits 4] [--compilers gcc clang]
"""

import argparse
import ctypes
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.c_cortex_m4 import compiled
from vecq_hw._files import write_files
from vecq_hw.backends import c
from vecq_hw.backends.c.structs import storage
from vecq_hw.backends.common import bench_codes, run_tool

BUILDS = {
    "default": "",
    "portable": "-DVQ_KERNELS=VQ_PORTABLE",
    "portable, no vectors": "-DVQ_KERNELS=VQ_PORTABLE -DVQ_VECTORIZE=0",
    "plain": "-DVQ_KERNELS=VQ_PLAIN",
}


def checked_run(graph, folder, compiler, build):
    """A function that runs one sample."""
    path = folder / f"{compiler}-{build}.so"
    flags = f"-std=c99 -O2 -shared -fPIC {BUILDS[build]} model.c -o".split()
    run_tool([compiler, *flags, path], folder, "Compiling the project")
    (x,), (expected,) = bench_codes(graph, None)
    x = np.ascontiguousarray(x[0], storage(graph.inputs[0]))
    y = np.zeros(expected[0].shape, storage(graph.outputs[0]))
    arena = np.empty(c.footprint(graph).arena_bytes // 8 + 1, np.int64)
    run = partial(ctypes.CDLL(path).model_run, x.ctypes, y.ctypes, arena.ctypes)
    run()
    if not np.array_equal(y, expected[0]):
        raise SystemExit(f"The {build} kernels differ from numpy with {compiler}.")
    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=["resnet8", "kws"])
    parser.add_argument("--bits", type=int, default=4)
    parser.add_argument("--compilers", nargs="+", default=["gcc", "clang"])
    options = parser.parse_args()
    print("Milliseconds\n\n| Network | Compiler |", " | ".join(BUILDS), "|")
    for name in options.networks:
        graph = compiled(name, options.bits)
        with tempfile.TemporaryDirectory() as folder:
            write_files(folder, c.render(graph))
            for compiler in options.compilers:
                runs = {b: checked_run(graph, Path(folder), compiler, b) for b in BUILDS}
                best = common.best_seconds(runs, rounds=30, clock=time.process_time)
                cells = (f"{1e3 * seconds:.2f}" for seconds in best.values())
                print("|", " | ".join([name, compiler, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
