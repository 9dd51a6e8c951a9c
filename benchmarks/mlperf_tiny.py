"""MLPerf Tiny's int8 files: ResNet-8's accuracy beside ONNX Runtime's, and `verify` on each engine.

python -m benchmarks.mlperf_tiny [--engines c hls verilog] [--work FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime

import vecq_hw
from benchmarks.common import data_path
from benchmarks.images import cifar10
from vecq_hw.verify import verify

LEVELS = {
    "ONNX Runtime, fused int8 kernels": onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL,
    "ONNX Runtime, node by node": onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL,
}
#: Simulated hardware is slow.
SAMPLES = {"c": 32, "hls": 2, "verilog": 1}


def in_onnx_runtime(path, x, level):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level, options.intra_op_num_threads = level, 1
    session = onnxruntime.InferenceSession(path, options)
    name = session.get_inputs()[0].name
    return np.concatenate([session.run(None, {name: part})[0] for part in np.array_split(x, 200)])


def accuracy(x, labels):
    path = data_path("mlperf-tiny/resnet8_int8.onnx")
    ours = vecq_hw.simulate(vecq_hw.compile_qonnx(path), x, engine="c")
    print(f"ResNet-8 on {len(x):,} CIFAR-10 test images, re-encoded as JPEG")
    print(f"  vecq-hw: {(ours.argmax(1) == labels).mean():.2%}")
    for title, level in LEVELS.items():
        theirs = in_onnx_runtime(path, x, level)
        print(
            f"  {title}: {(theirs.argmax(1) == labels).mean():.2%}; the same class for "
            f"{(theirs.argmax(1) == ours.argmax(1)).mean():.2%}, the same ten codes for "
            f"{(theirs == ours).all(axis=1).mean():.2%}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engines", nargs="*", default=list(SAMPLES), choices=SAMPLES)
    parser.add_argument("--work", type=Path, help="keeps the decoded images between runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        test = cifar10(options.work or Path(folder))[1]
    images = (np.moveaxis(test.inputs, 1, -1).astype(np.int16) - 128).astype(np.int8, order="C")
    accuracy(images, test.labels)

    passed = True
    for engine in options.engines:
        for name in ("resnet8", "dscnn", "autoencoder"):
            graph = vecq_hw.compile_qonnx(data_path(f"mlperf-tiny/{name}_int8.onnx"))
            shape = SAMPLES[engine], *graph.input_edges[0].shape
            # The speech and machine sounds of the other two are not at hand.
            noise = np.random.default_rng(0).normal(60, 25, shape).clip(-128, 127).astype(np.int8)
            result = verify(
                graph, images[: shape[0]] if name == "resnet8" else noise, engine=engine
            )
            print(f"{name} in {engine}: {result.difference or 'passed'}", flush=True)
            passed &= result.passed and not graph.inexact
    raise SystemExit(not passed)


if __name__ == "__main__":
    main()
