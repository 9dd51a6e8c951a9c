"""Pretrained EfficientNet-Lite0, unedited: calibrated on 100 images, tested on the other 900."""

import resource
import time

import numpy as np
import torch

import vecq_hw
from benchmarks.accuracy import Study, parser
from benchmarks.images import imagenet
from benchmarks.pretrained import efficientnet_lite0


def read(work):
    samples = imagenet(work)
    is_tenth = np.arange(len(samples)) % 10 == 0
    return samples.take(is_tenth), samples.take(~is_tenth)


def main():
    options = parser(__doc__)
    options.add_argument("--weight-bits", type=int, nargs="+", default=[8, 4])
    chosen = options.parse_args()
    study, model = Study(chosen, read), efficientnet_lite0()
    x, paths = torch.from_numpy(study.train.batch()[0]), {}
    for bits in chosen.weight_bits:
        start = time.process_time()
        quantized = vecq_hw.quantize(model, study.example, bits, 8, calibration=x, progress=False)
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"W{bits}A8: {seconds:.0f} CPU s, and at most {peak:.1f} GiB so far", flush=True)
        paths[bits] = study.exported(quantized, f"efficientnet-w{bits}")
    print(f"float: {study.percent(model, batch_size=10):.2f}", flush=True)
    for bits, path in paths.items():
        print(f"W{bits}A8, in integers: {study.integer_percent(path):.2f}", flush=True)


if __name__ == "__main__":
    main()
