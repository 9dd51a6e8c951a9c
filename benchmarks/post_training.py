"""Quantizing without training: MLPerf Tiny's ResNet-8 against Brevitas's GPTQ and GPFQ.

Every entry gets the same 500 training images and per-channel scales. Ours runs in the integer
simulator with 8-bit activations. Brevitas's keep float activations, which favours them.
"""

import copy
import itertools
import time
import warnings

import brevitas.nn as qnn
import torch
from brevitas import config
from brevitas.graph.calibrate import bias_correction_mode
from brevitas.graph.gpfq import gpfq_mode
from brevitas.graph.gptq import gptq_mode
from brevitas.quant import Int8WeightPerChannelFloatMSE
from torch import nn

import vecq_hw
from benchmarks.accuracy import Study, parser
from benchmarks.images import cifar10
from benchmarks.pretrained import resnet8

PEER_WEIGHTS = Int8WeightPerChannelFloatMSE.let(
    narrow_range=False, scaling_impl_type="parameter_from_stats"
)


def in_brevitas(model, **options):
    """A copy of ResNet-8 in Brevitas's weight layers."""
    config.IGNORE_MISSING_KEYS = True
    twin = copy.deepcopy(model)
    for index, old in enumerate(model.l):
        if isinstance(old, nn.Linear):
            new = qnn.QuantLinear(old.in_features, old.out_features, True, **options)
        else:
            shape = old.in_channels, old.out_channels, old.kernel_size, old.stride, old.padding
            new = qnn.QuantConv2d(*shape, bias=True, **options)
        new.load_state_dict(old.state_dict())
        twin.l[index] = new
    return twin.eval()


@torch.no_grad()
def peer_results(study, model, bits, batches):
    start = in_brevitas(model, weight_quant=PEER_WEIGHTS, weight_bit_width=bits)
    start(batches[0])  # This sets the scales.
    for name, mode in (("GPTQ", gptq_mode), ("GPFQ", gpfq_mode)):
        peer = copy.deepcopy(start)
        with mode(peer, act_order=True, use_quant_activations=False) as solver:
            for _ in range(solver.num_layers):
                for batch in batches:
                    solver.model(batch)
                solver.update()
        yield name, study.percent(peer)
        with bias_correction_mode(peer):
            for batch in batches:
                peer(batch)
        yield f"{name} with bias correction", study.percent(peer)


def main():
    options = parser(__doc__)
    options.add_argument("--weight-bits", type=int, nargs="+", default=[4, 3, 2])
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="draw the images")
    chosen = options.parse_args()
    study, model = Study(chosen, cifar10), resnet8()
    warnings.simplefilter("ignore", vecq_hw.AccuracyWarning)
    print(f"float: {study.percent(model):.2f}", flush=True)
    for seed, bits in itertools.product(chosen.seeds, chosen.weight_bits):
        x, start = study.calibration(seed=seed), time.process_time()
        ours = vecq_hw.quantize(model, study.example, bits, 8, calibration=x, progress=False)
        seconds = time.process_time() - start
        percent = study.integer_percent(study.exported(ours, f"resnet8-w{bits}"))
        print(f"W{bits}A8, draw {seed}, ours: {percent:.2f} in {seconds:.0f} CPU s", flush=True)
        if seed == chosen.seeds[0]:
            for name, percent in peer_results(study, model, bits, x.split(100)):
                print(f"W{bits}A32, draw {seed}, Brevitas {name}: {percent:.2f}", flush=True)


if __name__ == "__main__":
    main()
