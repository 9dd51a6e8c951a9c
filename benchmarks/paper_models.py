"""The paper's vision networks at full size, with calibrated random weights, the whole way.

python -m benchmarks.paper_models [NAME ...] [--hls] [--weight-bits 2] [--act-bits 8]

It needs the `vision` extra. Each network is converted, takes a training step, and is exported,
compiled and verified on one synthetic image; the C engine must equal numpy. With --hls, ResNet-18
and MobileNetV2 also run in HLS C simulation. The exit status is 1 if any check fails.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import segmentation_models_pytorch as smp
import torch
import torchvision

import vecq_hw
from vecq_hw import models
from vecq_hw.verify import verify


def saliency(decoder):
    return lambda: decoder("resnet50", encoder_weights=None, activation="sigmoid")


NETWORKS = {
    "vgg_like": models.vgg_like,
    "alexnet": models.alexnet,
    "resnet18": torchvision.models.resnet18,
    "mobilenet_v2": torchvision.models.mobilenet_v2,
    "unet": saliency(smp.Unet),
    "fpn": saliency(smp.FPN),
    "linknet": saliency(smp.Linknet),
    "unet++": saliency(smp.UnetPlusPlus),
}
IN_HLS = ("resnet18", "mobilenet_v2")
MIB = 2**20

# A process of its own shows what compiling costs, without torch and the training before it.
COMPILE = """
import json, pathlib, re, sys, time, vecq_hw
vecq_hw.compile_qonnx(sys.argv[1])
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(json.dumps([time.process_time(), int(peak) * 1024]))
"""


def synthetic_images(count, side):
    """Noise at several scales, so that images still differ after a global average."""
    layers = (torch.randn(count, 3, cells, cells) for cells in (1, 4, 16, side))
    return sum(torch.nn.functional.interpolate(x, side, mode="bilinear") for x in layers) / 2


def export(name, x, path, options):
    """Write the network to `path`, and return its count of parameters."""
    model = vecq_hw.quantize(NETWORKS[name](), x[:1], options.weight_bits, options.act_bits)
    model(x[:2]).square().mean().backward()
    torch.optim.SGD(model.parameters(), lr=1e-3).step()
    model.zero_grad()
    vecq_hw.calibrate(model, [x], batch_norm=True)
    vecq_hw.export_qonnx(model, x[:1], path)
    return sum(p.numel() for p in model.parameters())


def check(name, path, options):
    torch.manual_seed(0)
    x = synthetic_images(5, 32 if name == "vgg_like" else 224)
    parameters = export(name, x[1:], path, options)
    command = [sys.executable, "-c", COMPILE, path]
    seconds, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    graph, image = vecq_hw.compile_qonnx(path), x[:1].numpy()
    engines = ["c", "hls"] if options.hls and name in IN_HLS else ["c"]
    results = {engine: verify(graph, image, engine=engine) for engine in engines}
    distinct = len(np.unique(vecq_hw.simulate(graph, image)))
    print(
        f"{name:13}{parameters / 1e6:9.2f}{graph.macs / 1e9:7.2f}"
        f"{graph.weight_bits / 8 / MIB:12.2f}"
        f"{seconds:14.1f}{peak / MIB:12.0f}{distinct:9}  "
        + ", ".join(f"{e}: {r.difference or 'passed'}" for e, r in results.items())
        + "".join(f"; inexact: {note}" for note in results["c"].inexact),
        flush=True,
    )
    return distinct > 1 and all(results.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NETWORKS))
    parser.add_argument("--hls", action="store_true")
    parser.add_argument("--weight-bits", type=int, default=2)
    parser.add_argument("--act-bits", type=int, default=8)
    options = parser.parse_args()
    if unknown := set(options.names) - set(NETWORKS):
        parser.error(f"no network {unknown.pop()!r}; choose from {', '.join(NETWORKS)}")
    print("network      M params G MACs weights MiB compile CPU s compile MiB distinct  verify")
    passed = []
    for name in options.names or NETWORKS:
        with tempfile.TemporaryDirectory() as folder:
            passed.append(check(name, Path(folder) / "model.onnx", options))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
