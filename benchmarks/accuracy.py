"""What the accuracy benchmarks share: their data, cached float training, and integer accuracy."""

import argparse
import os
import tempfile
from pathlib import Path

import safetensors.torch
import torch

import vecq_hw
from vecq_hw.data import read_dataset
from vecq_hw.training import accuracy, fit, predict

FASHION_MNIST = "/usr/share/datasets/fashion-mnist"
MNIST = Path(os.environ.get("VECQ_HW_DATA", "data")) / "mnist"


def parser(description, data=None):
    options = argparse.ArgumentParser(description=description)
    if data:
        options.add_argument("--data", default=data, help="folder of IDX files (%(default)s)")
    options.add_argument("--work", type=Path, help="keep models here, and reuse the float ones")
    options.add_argument(
        "--validation",
        action="store_true",
        help="measure on 10,000 held-out training images, to choose a recipe",
    )
    return options


class Study:
    """Training and measuring on one data set."""

    def __init__(self, options, read=None):
        """`read(folder)` gives the training and test sets, if they are not in `options.data`."""
        self._scratch = tempfile.TemporaryDirectory()
        self.work = options.work or Path(self._scratch.name)
        self.work.mkdir(parents=True, exist_ok=True)
        if read:
            self.train, self.test = read(self.work)
        else:
            data = read_dataset(options.data)
            self.train, self.test = data.train, data.test
        if options.validation:
            self.train, self.test = self.train.split(10_000)
            self.work /= "validation"
            self.work.mkdir(exist_ok=True)
        self.example = torch.zeros(1, *self.train.shape)

    def pretrained(self, build, recipe):
        path = self.work / f"{build.__name__}-{recipe.epochs}-epochs-seed{recipe.seed}.safetensors"
        torch.manual_seed(recipe.seed)
        model = build()
        if not path.exists():
            self.fit(model, recipe)
            safetensors.torch.save_file(model.state_dict(), path)
        model.load_state_dict(safetensors.torch.load_file(path))
        return model.eval()

    def fit(self, model, recipe, **options):
        fit(model.to(memory_format=torch.channels_last), self.train, recipe, **options)
        return model.to(memory_format=torch.contiguous_format)

    def calibration(self, count=500, seed=1):
        """Inputs drawn at random from the training set."""
        return torch.from_numpy(self.train.split(count, seed)[1].batch()[0])

    def percent(self, model, batch_size=250):
        return 100 * accuracy(predict(model, self.test, batch_size), self.test.labels)

    def exported(self, model, name):
        path = self.work / f"{name}.onnx"
        vecq_hw.export_qonnx(model, self.example, path)
        return path

    def integer_percent(self, path):
        outputs = vecq_hw.simulate(vecq_hw.compile_qonnx(path), self.test.batch()[0])
        return 100 * accuracy(outputs, self.test.labels)
