"""LUTs of the 8 x 16 MAC array on k-bit VecQ codes, against the same array on k + 1 bits.

A tool that knows no half-integer grid must store VecQ's odd weights in k + 1 bits of two's
complement. Both arrays run a 256 x 256 dense layer, whose weights are in block RAM.
"""

import argparse
import dataclasses

import numpy as np

from benchmarks.verilog_stages import counts_by_instance
from vecq_hw import ir
from vecq_hw.backends.verilog.synthesis import yosys_version
from vecq_hw.hardware import make_plan
from vecq_hw.hardware.lowering import Folding

SHAPE = (256, 1, 1, 256)


def array_counts(weights, act_bits, family):
    builder = ir.Builder()
    x = builder.input((1, 1, SHAPE[-1]), 0, (1 << act_bits) - 1)
    y = builder.add("dense", ir.Conv(ir.Weights(weights)), x)
    plan = make_plan(builder.finish(y))
    # No DSPs on either side, so that LUTs tell the whole cost.
    foldings = {"in0": Folding(16), y.name: Folding(8, 16, per_dsp=0), "out0": Folding(8)}
    return counts_by_instance(dataclasses.replace(plan, foldings=foldings), family)[y.name]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", default="xilinx", choices=("xilinx", "ecp5", "ice40"))
    parser.add_argument("cases", nargs="*", default=["W2A4", "W1A4", "W4A4", "W2A8"])
    options = parser.parse_args()
    random = np.random.default_rng(0)
    print(yosys_version())
    print("case   VecQ LUTs  BRAMs   two's complement LUTs  BRAMs   fewer LUTs")
    for case in options.cases:
        bits, act_bits = map(int, case[1:].split("A"))
        odd = 2 * random.integers(0, 1 << bits, SHAPE) + 1 - (1 << bits)
        general = random.integers(-(1 << bits), 1 << bits, SHAPE)
        ours, theirs = (array_counts(w, act_bits, options.family) for w in (odd, general))
        print(
            f"{case:6} {ours['luts']:9.0f} {ours['brams']:6.1f} {theirs['luts']:23.0f} "
            f"{theirs['brams']:6.1f} {1 - ours['luts'] / theirs['luts']:12.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
