"""Published networks on real parts: the plan, and then Verilator's cycles and Yosys's counts.

python -m benchmarks.fpga_parts [NAME ...] [--simulate] [--synthesize] [--frames 3]

The simulation compares every output with the integer simulator's. Synthesis goes stage by stage.
Builds and counts are cached, so a run can resume. The exit status is 1 if a plan does not fit.
"""

import argparse
import sys
from collections import Counter

import numpy as np

from benchmarks import fpga_networks as networks
from benchmarks.verilog_stages import counts_by_instance
from vecq_hw.backends import common
from vecq_hw.backends.verilog.simulation import Bench
from vecq_hw.hardware import Part, fitting, make_plan
from vecq_hw.hardware.resources import UNITS
from vecq_hw.sim import fast

PYNQ = {"part": "PYNQ-Z2", "clock_mhz": 100}
ZCU104 = {"part": "ZCU104", "clock_mhz": 185, "load_weights": True}
SMALL = Part("a small part", "none", luts=20_000, dsps=100, brams=20, urams=4, family="xcup")
#: The network, its bits per weight and per activation, and what its plan must do.
DESIGNS = {
    "block": (networks.separable_block, 4, 4, {"fps": 1_500, **ZCU104, "part": SMALL}),
    "cnv-w1a1": (networks.cnv, 1, 1, {"fps": 10_000, **PYNQ}),
    "cnv-w2a2": (networks.cnv, 2, 2, {"fps": 4_000, **PYNQ}),
    "mobilenet-v1": (networks.mobilenet_v1, 4, 4, {"fps": 900, **ZCU104}),
    "mobilenet-v2": (networks.mobilenet_v2, 2, 4, {"fps": 400, **ZCU104}),
    "resnet-18": (networks.resnet18, 2, 4, {"fps": 100, **ZCU104}),
}


def simulate(plan, frames):
    codes = common.bench_vectors(plan.graph, frames)
    expected = fast.FastSimulator(plan.graph)(codes)
    assert len(np.unique(expected[0], axis=0)) > 1, "the outputs do not depend on the inputs"
    run = Bench(plan).run(codes)
    np.testing.assert_equal(run.outputs, expected)
    gaps = np.diff(run.frame_ends)
    print(
        f"  simulated: {frames} frames exact, {gaps.tolist()} cycles apart, "
        f"{plan.clock_mhz * 1e6 / gaps.max():,.0f} frames/s, latency {run.figures['latency']:,.0f}",
        flush=True,
    )


def synthesize(plan):
    total = Counter()
    for counts in counts_by_instance(plan).values():
        total.update(counts)
    for key, unit in UNITS.items():
        guess = getattr(plan.resources, key)
        error = f", {guess / total[key] - 1:+.1%}" if total[key] else ""
        print(f"  synthesized: {total[key]:,g} {unit} (estimate {guess:,.1f}{error})", flush=True)
    print(f"  synthesized: {total['flip_flops']:,g} flip-flops", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(DESIGNS))
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--synthesize", action="store_true")
    parser.add_argument("--frames", type=int, default=3, choices=range(2, 17), metavar="2..16")
    options = parser.parse_args()
    if unknown := set(options.names) - set(DESIGNS):
        parser.error(f"no design {unknown.pop()!r}; choose from {', '.join(DESIGNS)}")
    all_fit = True
    for name in options.names or DESIGNS:
        build, weight_bits, act_bits, goal = DESIGNS[name]
        plan = make_plan(build(weight_bits, act_bits), target="verilog", **goal)
        used = ", ".join(f"{getattr(plan.resources, k):,g} {unit}" for k, unit in UNITS.items())
        verdict = "fits" if fitting.fits(plan) else " ".join(plan.shortages) or "is tight"
        print(f"{name}: {plan.cycles:,} cycles, {plan.fps:,.0f} frames/s; {used}; {verdict}")
        sys.stdout.flush()
        all_fit &= fitting.fits(plan)
        if options.simulate:
            simulate(plan, options.frames)
        if options.synthesize:
            synthesize(plan)
    sys.exit(not all_fit)


if __name__ == "__main__":
    main()
