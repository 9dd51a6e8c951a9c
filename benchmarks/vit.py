"""A small vision transformer on Fashion-MNIST at W4A8, in float and in integers.

It trains on 50,000 images with or without --validation, so that one float model serves both.
"""

import sys
from dataclasses import replace

import vecq_hw
from benchmarks.accuracy import FASHION_MNIST, Study, parser
from vecq_hw.models import small_vit
from vecq_hw.training import Recipe
from vecq_hw.verify import verify

RECIPE = Recipe(epochs=10, learning_rate=3e-3)
#: The points of accuracy that the integer model may lose.
ALLOWED_LOSS = 1


def main():
    arguments = parser(__doc__, FASHION_MNIST)
    arguments.add_argument("--weight-bits", type=int, default=4)
    arguments.add_argument("--epochs", type=int, default=0, help="of fine-tuning (%(default)s)")
    arguments.add_argument("--engines", nargs="*", default=["c"], help="to verify in")
    options = arguments.parse_args()
    study, k = Study(options), options.weight_bits
    if not options.validation:
        study.train = study.train.split(10_000)[0]
    model = study.pretrained(small_vit, RECIPE)
    print(f"float: {(in_float := study.percent(model)):.2f} %", flush=True)

    quantized = vecq_hw.quantize(model, study.example, k, 8, calibration=study.calibration())
    if options.epochs:
        recipe = replace(RECIPE, epochs=options.epochs, learning_rate=3e-4, seed=1)
        study.fit(quantized, recipe, teacher=model)
    path = study.exported(quantized, f"small_vit-w{k}a8")
    print(f"W{k}A8: {(in_integers := study.integer_percent(path)):.2f} % in integers", flush=True)

    graph, images = vecq_hw.compile_qonnx(path), study.test.batch()[0][:8]
    results = {
        name: verify(graph, images, engine=name, model=quantized) for name in options.engines
    }
    for name, result in results.items():
        print(f"verify in {name}: {result.difference or 'passed'}")
    print(f"{graph}, {len(graph.inexact)} inexact, {graph.weight_bits // 8:,} bytes of weights")
    sys.exit(in_integers < in_float - ALLOWED_LOSS or not all(results.values()))


if __name__ == "__main__":
    main()
