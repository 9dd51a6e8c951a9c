"""Networks at one result per cycle, beside alkaid's Verilog for the same integer graph.

python -m benchmarks.fpga_unrolled [dense] [jet]

It needs `pip install alkaid`. Ours is the whole top with its AXI4-Stream ports, and is first
checked bit by bit in Verilator. alkaid's has no handshake, and gets as many pipeline stages as ours
has; its program is checked in its own interpreter. It is synthesized with three-input adders, its
default, and without, which suits Yosys better. Results are cached, so a run can resume.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import vecq_hw
from benchmarks.common import data_path
from tests.hardware.designs import dense
from vecq_hw import ir
from vecq_hw.backends import common, verilog
from vecq_hw.backends.verilog import synthesis, tools
from vecq_hw.backends.verilog.simulation import Bench
from vecq_hw.hardware import make_plan
from vecq_hw.sim import plain

GRAPHS = {
    "dense": lambda: dense(64, 64, bits=2, top=15),
    "jet": lambda: vecq_hw.compile_qonnx(
        data_path("qonnx/qkeras_jettagging.onnx"), input_format="fixed<16,6>"
    ),
}


def ours(graph, codes):
    plan = make_plan(graph, fps=100e6, target="verilog")
    run = Bench(plan).run(codes)
    np.testing.assert_equal(run.outputs, plain.run(graph, codes))
    print(f"  {run.figures}, estimate {plan.resources.luts:,.0f} LUTs", flush=True)
    files = verilog.render(graph, plan=plan)
    return run.figures["latency"], verilog.synthesize(files, name="model", families=["xilinx"])


def traced(graph):
    """The graph in alkaid's terms. Its requantizers are shifts that round ties to even."""
    from alkaid.trace import FVArray, trace

    (x,) = graph.inputs
    given = y = FVArray.from_lhs(*(np.full(x.size, float(v)) for v in (x.lo, x.hi, 1)))
    for node in graph.nodes:
        op = node.op
        if isinstance(op, ir.Conv):
            y = y @ op.weights.values.reshape(op.out_channels, -1).T.astype(float)
            continue
        scale = 2.0 ** op.shift[:, 0]
        y = (y * op.multiplier[:, 0] + (op.addend[:, 0].astype(float) - scale / 2)) * (1 / scale)
        y = y.quantize(0, node.output.bits, 0, overflow_mode="SAT", round_mode="RND_CONV")
    return trace(given, y)


def theirs(graph, codes, stages, ternary):
    from alkaid.codegen import RTLModel
    from alkaid.trace import to_pipeline

    program, (expected,) = traced(graph), plain.run(graph, codes)
    found = program.predict(codes[0].reshape(len(expected), -1).astype(float))
    np.testing.assert_array_equal(found, expected.reshape(found.shape))
    pipeline = to_pipeline(program, n_stages=stages, verbose=False, reg_inp=False)
    with tempfile.TemporaryDirectory() as folder:
        RTLModel(pipeline, path=folder, prj_name="peer", ternary_fuse=ternary).write()
        paths = sorted(Path(folder, "src").rglob("*.v"))
        files = {f"{path.stem}.sv": path.read_text() for path in paths}
    script = f"{tools.SYNTHESIS_SCRIPTS['xilinx']} -top peer; tee -o cells.json stat -json"
    report = json.loads((synthesis.run_yosys(files, script) / "cells.json").read_text())
    return synthesis.count(report["design"]["num_cells_by_type"], "xilinx")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(GRAPHS))
    options = parser.parse_args()
    print(synthesis.yosys_version())
    for name in options.names or GRAPHS:
        graph = GRAPHS[name]()
        codes = common.bench_vectors(graph, 400)
        print(name, flush=True)
        latency, used = ours(graph, codes)
        print(f"  vecq-hw: {used['xilinx']}", flush=True)
        for ternary in (True, False):
            counts = theirs(graph, codes, int(latency), ternary)
            print(
                f"  alkaid with {'three' if ternary else 'two'}-input adders: {counts}", flush=True
            )


if __name__ == "__main__":
    main()
