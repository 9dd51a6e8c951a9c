"""`verify` on LeNet-5's 10,000 test images, beside another checkout of this project.

git worktree add ../release fbbd957
python -m benchmarks.verify_time ../release
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import common

#: Each checkout runs in a process of its own, on one core.
WORKER = """
import os, sys, time
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import numpy as np, vecq_hw
from vecq_hw.verify import verify
graph, x = vecq_hw.compile_qonnx(sys.argv[1]), np.load(sys.argv[2])
start = time.process_time()
assert verify(graph, x).passed
print(time.process_time() - start)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("--images", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    roots = {"this checkout": Path(__file__).parent.parent, "the other": options.other}
    with tempfile.TemporaryDirectory() as folder:
        model, images = common.lenet5(folder)[0], Path(folder) / "images.npy"
        np.save(images, common.mnist_images(options.images))
        for _ in range(options.rounds):
            # Both at once, so that they share the core, and meet the same load on the machine.
            workers = [start(root.resolve(), model, images) for root in roots.values()]
            seconds = [float(worker.communicate()[0]) for worker in workers]
            times = ", ".join(f"{name} {s:.1f}" for name, s in zip(roots, seconds, strict=True))
            print(f"CPU seconds: {times}; ratio {seconds[0] / seconds[1]:.2f}")


def start(root, *files):
    environment = os.environ | {"PYTHONPATH": str(root), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", WORKER, *files]
    return subprocess.Popen(command, cwd=root, env=environment, stdout=subprocess.PIPE)


if __name__ == "__main__":
    main()
