"""Published networks on real parts: the plan, and then Verilator's cycles and Yosys's counts.

python -m benchmarks.fpga_parts [NAME ...] [--simulate] [--synthesize] [--frames 2] [--models DIR]

The simulation compares every output with the integer simulator's. Synthesis goes stage by stage.
Builds and counts are cached, so a run can resume. The exit status is 1 if a design does not fit.
"""

import argparse
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import vecq_hw
from benchmarks.fpga_networks import export_cnv, export_imagenet, images
from benchmarks.verilog_stages import counts_by_instance
from vecq_hw.backends.verilog.simulation import Bench
from vecq_hw.hardware import fitting, make_plan
from vecq_hw.hardware.placement import room_in
from vecq_hw.hardware.resources import UNITS, Resources
from vecq_hw.sim import edges, fast

PYNQ = {"part": "PYNQ-Z2", "clock_mhz": 100}
ZCU104 = {"part": "ZCU104", "clock_mhz": 185, "load_weights": True}
#: What writes the network to a path, and what its plan must do.
DESIGNS = {
    "cnv-w1a1": (partial(export_cnv, 1), {"fps": 10_000, **PYNQ}),
    "cnv-w2a2": (partial(export_cnv, 2), {"fps": 4_000, **PYNQ}),
    "mobilenet-v1": (partial(export_imagenet, "mobilenet_v1", 4, 4), {"fps": 950, **ZCU104}),
    "mobilenet-v2": (partial(export_imagenet, "mobilenet_v2", 2, 4), {"fps": 420, **ZCU104}),
    "resnet-18": (partial(export_imagenet, "resnet18", 2, 4), {"fps": 105, **ZCU104}),
}


def planned(name, folder):
    (export, goal), path = DESIGNS[name], folder / f"{name}.onnx"
    if not path.exists():
        export(path)
    return make_plan(vecq_hw.compile_qonnx(path), target="verilog", **goal)


def simulate(plan, frames):
    (edge,), (x,) = plan.graph.input_edges, plan.graph.inputs
    codes = [edges.encode(edge, x, images(frames, x.shape[0]))]
    expected = fast.FastSimulator(plan.graph)(codes)
    assert len(np.unique(expected[0], axis=0)) > 1, "the outputs do not depend on the inputs"
    run = Bench(plan, unrolled=plan.design.latency + frames * plan.cycles > 1e6).run(codes)
    np.testing.assert_equal(run.outputs, expected)
    gaps = np.diff(run.frame_ends)
    rates = plan.clock_mhz * 1e6 / gaps
    print(
        f"  simulated: {frames} frames exact, {gaps.tolist()} cycles apart, "
        f"{rates.min():,.0f} frames/s at least, {rates[-1]:,.0f} at the end; "
        f"latency {run.figures['latency']:,.0f}",
        flush=True,
    )


def synthesize(plan):
    """Whether Yosys's counts leave the room that the DMA and routing need."""
    total = Counter()
    for counts in counts_by_instance(plan).values():
        total.update(counts)
    for key, unit in UNITS.items():
        guess = getattr(plan.resources, key)
        error = f", {guess / total[key] - 1:+.1%}" if total[key] else ""
        print(f"  synthesized: {total[key]:,g} {unit} (estimate {guess:,.1f}{error})")
    fits = not Resources(*(total[key] for key in UNITS)).beyond(room_in(plan.part))
    verdict = "fits" if fits else "does not fit"
    print(f"  synthesized: {total['flip_flops']:,g} flip-flops; {verdict}", flush=True)
    return fits


def check(name, folder, options):
    plan = planned(name, folder)
    used = ", ".join(f"{getattr(plan.resources, k):,g} {unit}" for k, unit in UNITS.items())
    verdict = "fits" if fitting.fits(plan) else " ".join(plan.shortages) or "is tight"
    print(f"{name}: {plan.cycles:,} cycles, {plan.fps:,.0f} frames/s; {used}; {verdict}")
    sys.stdout.flush()
    if options.simulate:
        simulate(plan, options.frames)
    return synthesize(plan) if options.synthesize else fitting.fits(plan)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(DESIGNS))
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--synthesize", action="store_true")
    parser.add_argument("--frames", type=int, default=2, choices=range(2, 17), metavar="2..16")
    parser.add_argument("--models", type=Path, help="keep the QONNX files in this folder")
    options = parser.parse_args()
    if unknown := set(options.names) - set(DESIGNS):
        parser.error(f"no design {unknown.pop()!r}; choose from {', '.join(DESIGNS)}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.models or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        fitted = [check(name, folder, options) for name in options.names or DESIGNS]
    sys.exit(not all(fitted))


if __name__ == "__main__":
    main()
