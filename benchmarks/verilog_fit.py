"""Fit the LUT prices of vecq_hw/hardware/resources.py to Yosys, and print them.

It synthesizes seeded random layers at random foldings for Xilinx 7-series, every stage and FIFO on
its own. A quarter of them load their weights. verilog_designs.py and fpga_parts.py check the prices
on whole networks, none of which is used here.
"""

import argparse
from collections import defaultdict

import numpy as np
from scipy.optimize import nnls

from benchmarks.verilog_stages import counts_by_instance
from tests.op_cases import odd, ones, rescale
from vecq_hw import ir
from vecq_hw.hardware import Plan, families, resources, storage, structure
from vecq_hw.hardware.lowering import Folding, is_depthwise


class Sample:
    """One random layer of each kind, side by side."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.builder, self.foldings = ir.Builder(), {}
        ends = [self.conv(), self.conv(), self.requantizer(), self.requantizer(), self.pool()]
        ends += [[self.add, self.table, self.concat][seed % 3](), self.converter()]
        for i, y in enumerate(ends):
            self.foldings[f"out{i}"] = Folding(self.foldings[y.name].pe)
        graph = self.builder.finish(*ends)
        self.plan = Plan(graph, self.foldings, load_weights=seed % 4 == 3)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def input(self, shape, bits, lanes):
        self.foldings[f"in{len(self.builder.inputs)}"] = Folding(lanes)
        lo = self.pick(0, 0, -(1 << (bits - 1)))
        return self.builder.input(shape, lo, lo + (1 << bits) - 1)

    def node(self, op, folding, *inputs):
        y = self.builder.add("layer", op, *inputs)
        self.foldings[y.name] = folding
        return y

    def conv(self):
        pe, simd = self.pick(1, 2, 3, 4, 8, 12), self.pick(1, 2, 3, 4, 8, 14)
        kernel, bits = self.pick(1, 1, 3, 3, 5), self.pick(1, 2, 2, 2, 3, 4, 8)
        side = 1 if kernel == 1 else self.pick(6, 14, 30)
        depth = simd * self.pick(1, 2, 4, 12 if kernel == 1 else 3) - self.pick(0, 0, simd // 3)
        outputs, groups = pe * self.pick(1, 2, 5, 12), 1
        if kernel > 1 and outputs > 1 and self.pick(False, False, True):
            depth, groups, simd = 1, outputs, 1
        shape = (outputs, kernel, kernel, depth)
        weights = odd(self.random, bits, *shape)
        if bits > 1 and self.pick(False, False, False, True):
            weights = ir.Weights(weights.values >> 1)
        padding = (self.pick(0, kernel // 2, kernel // 2),) * 4
        window = ir.Window((kernel, kernel), (self.pick(1, 1, 2),) * 2, padding=padding)
        op = ir.Conv(weights, window, groups)
        lanes = pe if is_depthwise(op) else simd
        x = self.input((side, side, depth * groups), self.pick(1, 2, 4, 8, 8), lanes)
        return self.node(op, Folding(pe, simd), x)

    def lanewise(self, *bits):
        lanes = self.pick(1, 1, 2, 4)
        shape = (4, 4, lanes * self.pick(1, 4, 16, 24, 100))
        return lanes, [self.input(shape, n, lanes) for n in bits]

    def requantizer(self):
        lanes, (x,) = self.lanewise(self.pick(9, 12, 16, 20))
        bits = self.pick(1, 2, 3, 4, 8, 8, 8)
        op = rescale(self.random, x, 0, (1 << bits) - 1, x.bits - bits + self.pick(8, 14, 20, 26))
        return self.node(op, Folding(lanes, thresholds=bits < 8), x)

    def pool(self):
        lanes, side = self.pick(1, 2, 4, 8), self.pick(4, 8, 28)
        x = self.input((side, side, lanes * self.pick(1, 3, 16)), self.pick(2, 4, 8), lanes)
        kind, kernel = self.pick(("max", 2), ("max", 2), ("sum", 2), ("sum", side))
        return self.node(ir.Pool(kind, ir.Window((kernel,) * 2, (kernel,) * 2)), Folding(lanes), x)

    def add(self):
        lanes, (a, b) = self.lanewise(self.pick(4, 8, 14), self.pick(4, 8))
        factors = self.random.integers(1, 1 << self.pick(1, 10, 22), (2, self.pick(1, a.channels)))
        return self.node(ir.Add(*(factors * ones(a))), Folding(lanes), a, b)

    def table(self):
        lanes, (x,) = self.lanewise(self.pick(4, 6, 8))
        values = self.random.integers(0, 256, (1, 1 << x.bits))
        return self.node(ir.Table(values), Folding(lanes), x)

    def concat(self):
        lanes, (a, b) = self.lanewise(8, self.pick(4, 8))
        return self.node(ir.Concat(), Folding(lanes), a, b)

    def converter(self):
        """A pool that does nothing, at another width than its input's."""
        given, wanted = self.random.choice([1, 1, 2, 3, 4, 8, 16], 2).tolist()
        x = self.input((2, 2, self.pick(48, 48, 64, 20)), self.pick(2, 4, 8, 14), given)
        return self.node(ir.Pool("max", ir.Window()), Folding(wanted), x)


def with_memories(built):
    """Its logic, with that of the memories where Yosys puts them."""
    for memory in built.memories.values():
        built.add(**storage.by_tools(memory, families.AMD).logic)
    return built


def measurements(samples):
    """The kind, the structure and Yosys's counts of every stage and FIFO."""
    for seed in range(samples):
        plan = Sample(seed).plan
        counts = counts_by_instance(plan)
        for stage in plan.design.stages:
            yield stage.kind, with_memories(stage.structure()), counts[stage.name]
            for y in stage.outputs:
                yield "fifo", with_memories(structure.of_fifo(y)), counts[y.name]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=18)
    rows = list(measurements(parser.parse_args().samples))
    kinds = sorted({kind for _, built, _ in rows for kind in built.logic} - {*resources.COUNTED})
    amounts = np.array([[built.logic.get(kind, 0) for kind in kinds] for _, built, _ in rows])
    luts = np.array([counts["luts"] for _, _, counts in rows])
    known = np.array([sum(b.logic.get(k, 0) for k in resources.COUNTED) for _, b, _ in rows])
    weight = (luts + 20) ** -0.5  # between absolute and relative error
    prices, _ = nnls(amounts * weight[:, None], (luts - known) * weight)
    print({kind: round(float(price), 2) for kind, price in zip(kinds, prices, strict=True)})
    by_stage = defaultdict(list)
    for (kind, _, counts), estimate in zip(rows, amounts @ prices + known, strict=True):
        by_stage[kind].append((counts["luts"], abs(estimate - counts["luts"])))
    for kind, pairs in sorted(by_stage.items()):
        total, error = np.sum(pairs, axis=0)
        print(f"{kind:10} {len(pairs):4} modules {total:7.0f} LUTs {error:6.0f} absolute error")


if __name__ == "__main__":
    main()
