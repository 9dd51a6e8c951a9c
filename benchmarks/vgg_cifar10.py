"""The paper's VGG-like network on CIFAR-10: W2A8 in integers against its float twin.

Both start from one float network, and train for as many more epochs by one recipe.
"""

import copy

import vecq_hw
from benchmarks.accuracy import Study, parser
from benchmarks.images import cifar10
from vecq_hw.models import vgg_like
from vecq_hw.training import Recipe

PRETRAINING = Recipe(epochs=7, learning_rate=2e-3, augment="crop-flip", bfloat16=True)
FINE_TUNING = Recipe(epochs=2, learning_rate=5e-4, augment="crop-flip", bfloat16=True, seed=1)


def main():
    options = parser(__doc__)
    runs = ["float", "quantized"]
    options.add_argument("--runs", nargs="+", choices=runs, default=runs)
    chosen = options.parse_args()
    study = Study(chosen, cifar10)
    model = study.pretrained(vgg_like, PRETRAINING)
    print(f"float, {PRETRAINING.epochs} epochs: {study.percent(model):.2f}", flush=True)
    if "float" in chosen.runs:
        twin = study.fit(copy.deepcopy(model), FINE_TUNING)
        print(f"float twin, {FINE_TUNING.epochs} more: {study.percent(twin):.2f}", flush=True)
    if "quantized" in chosen.runs:
        quantized = vecq_hw.quantize(model, study.example, 2, 8, calibration=study.calibration())
        print(f"W2A8, calibrated, in torch: {study.percent(quantized):.2f}", flush=True)
        path = study.exported(study.fit(quantized, FINE_TUNING), "vgg-w2a8")
        print(f"W2A8, {FINE_TUNING.epochs} more, in integers: {study.integer_percent(path):.2f}")


if __name__ == "__main__":
    main()
