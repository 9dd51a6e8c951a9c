"""Plans for the paper's LeNet-5 at W2A8, its weight memory, and its C simulation against numpy.

python -m benchmarks.hls_lenet5
"""

import re
import tempfile

import numpy as np

import vecq_hw
from benchmarks.common import lenet5, mnist_images
from vecq_hw.backends import hls
from vecq_hw.hardware import make_plan

TARGETS = ({}, {"fps": 100}, {"fps": 2000}, {"part": "PYNQ-Z2"})
IMAGES = 200


def declared_weight_bits(graph, plan):
    """Counted in the generated C++, and not taken from the plan."""
    text = hls.render(graph, plan=plan)["model_weights.hpp"]
    memories = re.findall(r"UnsignedConstant<(\d+)> \w+_weights\d*\[(\d+)\]\[(\d+)\]", text)
    return int(np.array(memories, np.int64).prod(axis=1).sum())


def main():
    with tempfile.TemporaryDirectory() as folder:
        graph = vecq_hw.compile_qonnx(lenet5(folder)[0])
    weights = graph.weight_bits // 2
    for target in TARGETS:
        plan = make_plan(graph, **target)
        print(
            f"{target or 'default'}: {plan.cycles:,} cycles, {plan.fps:,.0f} frames/s, "
            f"{declared_weight_bits(graph, plan) / weights:.4f} bits per weight"
        )
    x = mnist_images(IMAGES)
    differing = np.sum(vecq_hw.simulate(graph, x, "hls") != vecq_hw.simulate(graph, x))
    print(f"Outputs that differ from numpy's on {IMAGES} images: {differing}")
    return int(differing > 0)


if __name__ == "__main__":
    raise SystemExit(main())
