"""The C engine beside ONNX Runtime's static int8 model of the same network, from floats to logits.

python -m benchmarks.c_host [--networks NAME ...] [--kernels avx2|vnni|amx] [--cpu-time]

Both may use every core that the process may. ONNX Runtime runs in the fastest of its two formats,
on one thread or on all. The first run builds the models, which takes a few minutes; later runs
find them in the cache.
"""

import argparse
import ctypes
import logging
import os
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime

import vecq_hw
from benchmarks import common
from vecq_hw._files import cache_folder
from vecq_hw.backends.c import library

#: The label, the weights' bits, a sample's shape and the size of a batch.
NETWORKS = {
    "lenet5": ("LeNet-5", 2, (1, 28, 28), 250),
    "resnet8": ("ResNet-8", 4, (3, 32, 32), 250),
    "efficientnet": ("EfficientNet-Lite0", 4, (3, 224, 224), 16),
    "resnet18": ("ResNet-18", 4, (3, 224, 224), 8),
    "mobilenet": ("MobileNetV2", 8, (3, 224, 224), 16),
    "narrow": ("Narrow CNN", 4, (3, 24, 24), 250),
    "mobilenet-v1": ("Small MobileNetV1", 4, (3, 64, 64), 250),
    "motion": ("1-D CNN", 8, (6, 128), 250),
    "mlp": ("MLP", 8, (784,), 250),
}
#: MLPerf Tiny's own int8 files, which both engines read.
TINY = ("resnet8_int8", "dscnn_int8", "autoencoder_int8")
FORMATS = ("QOperator", "QDQ")
OURS = "vecq-hw"
TURN_SECONDS = 0.04


def samples(shape, count):
    """Noise: the time of neither engine depends on the values."""
    return np.random.default_rng(0).random((count, *shape), np.float32)


def float_model(name, x):
    from torch import nn

    from benchmarks import c_networks, networks, pretrained
    from vecq_hw import models

    trained = {"resnet8": pretrained.resnet8, "efficientnet": pretrained.efficientnet_lite0}
    seeded = {
        "lenet5": models.lenet5,
        "resnet18": networks.resnet18,
        "mobilenet": networks.mobilenet_v2,
    }
    if name in c_networks.FAMILY:
        layers, _ = c_networks.FAMILY[name]
        return common.seeded(lambda: nn.Sequential(*layers()), x)
    return trained[name]() if name in trained else common.seeded(seeded[name], x)


def write_models(name, folder):
    """Ours, and ONNX Runtime's by its own recipe: optimized, then uint8 times int8."""
    from onnxruntime import quantization

    class Calibration(quantization.CalibrationDataReader):
        def __init__(self):
            self.batches = iter([{"x": x}])

        def get_next(self):
            return next(self.batches, None)

    _, bits, shape, batch = NETWORKS[name]
    x = samples(shape, max(2, batch // 8))
    model = float_model(name, x)
    with warnings.catch_warnings(action="ignore"):
        common.export_quantized(model, x, folder / "ours.onnx", bits)
    path = common.export_float(model, x, folder / "float.onnx")
    quantization.quant_pre_process(path, path, skip_symbolic_shape=True)
    for form in FORMATS:
        quantization.quantize_static(
            path,
            folder / f"{form}.onnx",
            Calibration(),
            quant_format=quantization.QuantFormat[form],
            activation_type=quantization.QuantType.QUInt8,
        )


def model_files(name, cache):
    """The path of our model, and those of ONNX Runtime's by format."""
    if name in TINY:
        path = common.data_path(f"mlperf-tiny/{name}.onnx")
        return path, {"QDQ": path}
    if not (folder := cache / name).is_dir():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            (staged := Path(scratch) / name).mkdir()
            write_models(name, staged)
            staged.rename(folder)
    return folder / "ours.onnx", {form: folder / f"{form}.onnx" for form in FORMATS}


def peers(paths, threads):
    """ONNX Runtime in each configuration, as functions of a batch."""
    found = {}
    for form, path in paths.items():
        for count in sorted({1, threads}):
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = count
            options.add_session_config_entry("session.force_spinning_stop", "1")
            session = onnxruntime.InferenceSession(path, options)
            name = session.get_inputs()[0].name
            found[f"{form}, {count}"] = lambda x, s=session, name=name: s.run(None, {name: x})
    return found


def best_rates(engines, x, rounds, clock):
    """Samples per second of each engine's best turn. A turn repeats the call for a fixed time."""
    runs = {name: partial(run, x) for name, run in engines.items()}
    first = common.best_seconds(runs, rounds=3, clock=clock)
    repeats = max(1, round(TURN_SECONDS / min(first.values())))
    turns = {name: lambda r=r: [r() for _ in range(repeats)] for name, r in runs.items()}
    seconds = common.best_seconds(turns, rounds=rounds, clock=clock)
    return {name: repeats * len(x) / taken for name, taken in seconds.items()}


def peak(kernels, threads, clock):
    """Multiply-adds per second of the kernels' instruction alone, on all threads."""
    flags = [*library.KERNELS[kernels].flags.split(), "-O2", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("c_peak.c"), Path(folder) / "peak.so"
        subprocess.run(["cc", *flags, "-I", library.FOLDER, source, "-o", built], check=True)
        spin = ctypes.CDLL(built).spin
    spin.argtypes, spin.restype = [ctypes.c_long], ctypes.c_double
    turns = 1_000_000
    with ThreadPoolExecutor(threads) as pool:
        run = {"peak": lambda: list(pool.map(spin, [turns] * threads))}
        return threads * turns * spin(1) / common.best_seconds(run, clock=clock)["peak"]


def measure(name, options, threads, clock, limit):
    """Print the network's rows, and return its ratios."""
    path, theirs = model_files(name, options.cache)
    graph = vecq_hw.compile_qonnx(path)
    shape = graph.input_edges[0].shape
    if name in TINY:
        label, x = name, (samples(shape, 250) * 256 - 128).astype(np.int8)
    else:
        title, bits, _, batch = NETWORKS[name]
        label, x = f"{title} W{bits}A8", samples(shape, batch)
    engines = {OURS: partial(vecq_hw.simulate, graph, engine="c"), **peers(theirs, threads)}
    expected = vecq_hw.simulate(graph, x[:2])
    ratios = []
    for size in (1, len(x)):
        if not np.array_equal(engines[OURS](x[:size])[:2], expected[:size]):
            raise SystemExit(f"The C engine differs from numpy on {label}.")
        rates = best_rates(engines, x[:size], options.rounds, clock)
        own, best = rates.pop(OURS), max(rates, key=rates.get)
        ratios.append(own / rates[best])
        share = f"{own * graph.macs / limit:.0%}" if limit else ""
        cells = label, size, f"{own:,.0f}", f"{rates[best]:,.0f}", best, f"{ratios[-1]:.2f}", share
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*NETWORKS, *TINY]
    parser.add_argument("--networks", nargs="+", choices=names, default=names)
    parser.add_argument("--kernels", choices=library.available(), default=library.available()[-1])
    parser.add_argument("--cpu-time", action="store_true", help="one thread, for a busy machine")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--cache", type=Path, default=cache_folder("benchmarks"))
    options = parser.parse_args()
    os.environ["VECQ_HW_KERNELS"] = options.kernels
    logging.disable(logging.WARNING)
    onnxruntime.set_default_logger_severity(3)
    if options.cpu_time:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    threads = len(os.sched_getaffinity(0))
    clock = time.process_time if options.cpu_time else time.perf_counter
    limit = 0 if options.kernels == "plain" else peak(options.kernels, threads, clock)
    options.cache.mkdir(parents=True, exist_ok=True)

    print(f"{options.kernels} kernels, {threads} threads, peak {limit / 1e9:,.0f} GMAC/s")
    print(f"ONNX Runtime {onnxruntime.__version__}; rates are samples per second\n")
    print("| Network | Batch | vecq-hw | ONNX Runtime | Its format, threads | Ratio | Of peak |")
    print("|---|---|---|---|---|---|---|")
    ratios = [r for name in options.networks for r in measure(name, options, threads, clock, limit)]
    print(f"\n{min(ratios):.2f} to {max(ratios):.2f} x ONNX Runtime")


if __name__ == "__main__":
    main()
