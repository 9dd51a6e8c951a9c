"""MLPerf Tiny's ResNet-8 fine-tuned for three epochs: in float, with VecQ, and in Brevitas.

All runs share the recipe. Brevitas gets learned scales, for weights and activations, that start
from the data, and quantizers of the same widths in the same places.
"""

import copy
import dataclasses
import warnings

import brevitas.nn as qnn
import torch
from brevitas.graph.calibrate import bias_correction_mode, calibration_mode
from brevitas.quant import Int8ActPerTensorFloatMSE, Uint8ActPerTensorFloatMSE
from torch import nn
from torch.nn import functional

import vecq_hw
from benchmarks.accuracy import Study, parser
from benchmarks.images import cifar10
from benchmarks.post_training import PEER_WEIGHTS, in_brevitas
from benchmarks.pretrained import resnet8
from vecq_hw.training import Recipe

RECIPE = Recipe(3, learning_rate=1e-3, label_smoothing=0.0, augment="flip", bfloat16=True, seed=1)


class BrevitasResNet8(nn.Module):
    def __init__(self, model, weight_bits, act_bits):
        super().__init__()
        self.l = in_brevitas(model, weight_quant=PEER_WEIGHTS, weight_bit_width=weight_bits).l
        signed = {"act_quant": Int8ActPerTensorFloatMSE, "bit_width": act_bits}
        unsigned = {"act_quant": Uint8ActPerTensorFloatMSE, "bit_width": act_bits}
        self.input = qnn.QuantIdentity(scaling_impl_type="const", scaling_init=1.0)
        self.relus = nn.ModuleList(qnn.QuantReLU(**unsigned) for _ in range(8))
        self.sums = nn.ModuleList(qnn.QuantIdentity(**signed) for _ in range(3))

    def forward(self, x):
        stem, first, second, *rest, head = self.l
        relus, sums = iter(self.relus), iter(self.sums)

        def added(a, b):
            return next(relus)(next(sums)(torch.stack([a, b])).sum(0))

        x = next(relus)(stem(self.input(x)))
        x = added(x, second(next(relus)(first(x))))
        for first, second, skip in (rest[:3], rest[3:]):
            x = added(second(next(relus)(first(functional.pad(x, (0, 1, 0, 1))))), skip(x))
        return head(next(relus)(x.mean((2, 3))))


@torch.no_grad()
def calibrated_peer(model, act_bits, x):
    peer = BrevitasResNet8(model, 2, act_bits).eval()
    with calibration_mode(peer):
        peer(x[:100])
    with bias_correction_mode(peer):
        peer(x)
    return peer


def main():
    options = parser(__doc__)
    runs = ["float", "vecq-a8", "vecq-a2", "brevitas-a2"]
    options.add_argument("--runs", nargs="+", choices=runs, default=runs)
    options.add_argument("--learning-rate", type=float, default=RECIPE.learning_rate)
    options.add_argument("--distill", action="store_true", help="from the float model")
    chosen = options.parse_args()
    study, model = Study(chosen, cifar10), resnet8()
    recipe, x = dataclasses.replace(RECIPE, learning_rate=chosen.learning_rate), study.calibration()
    teacher = model if chosen.distill else None
    warnings.simplefilter("ignore", vecq_hw.AccuracyWarning)
    for run in chosen.runs:
        if run == "float":
            start = copy.deepcopy(model)
        elif run == "brevitas-a2":
            start = calibrated_peer(model, 2, x)
        else:
            start = vecq_hw.quantize(model, study.example, 2, int(run[-1]), calibration=x)
        before = study.percent(start)
        tuned = study.fit(start, recipe, teacher=teacher)
        exact = run.startswith("vecq")
        after = study.integer_percent(study.exported(tuned, run)) if exact else study.percent(tuned)
        print(f"{run}: from {before:.2f} to {after:.2f}", flush=True)


if __name__ == "__main__":
    main()
