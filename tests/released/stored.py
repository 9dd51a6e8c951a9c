"""Where the stored files are, and the commands and names that they belong to."""

import importlib
import inspect
from pathlib import Path

import typer
from typer.testing import CliRunner

from vecq_hw.cli.main import app

FILES = Path(__file__).parent / "files"

_IMAGES = ("--data", FILES / "images.npz", "--batch-size", 16, "--learning-rate", 0.02)
_TEXTS = ("--data", FILES / "reviews.csv", "--batch-size", 16, "--learning-rate", 0.02)
_OWN = "tests.released.networks"
#: The arguments of `vecq-hw train` for each stored run.
RUNS = {
    "quantized": ("digits-cnn", *_IMAGES, "--epochs", 4),
    "float": (f"{_OWN}:cnn", *_IMAGES, "--epochs", 8, "--weight-bits", 32),
    "text": (f"{_OWN}:text", *_TEXTS, "--text", "--vocabulary", 20, "--sequence-length", 12),
    "unfinished": (f"{_OWN}:cnn", *_IMAGES, "--epochs", 6, "--weight-bits", 4),
}

NAMES = {
    "vecq_hw": "quantize calibrate export_qonnx compile_qonnx simulate generate",
    "vecq_hw.quant": "steer drive vecq template_lambda orientation_loss modulus_loss vector_loss "
    "quantized_layers set_weight_bits freeze_norms",
    "vecq_hw.nn": "VecQReLU VecQIdentity VecQShared VecQLSTM",
    "vecq_hw.training": "Recipe fit predict accuracy choose_bits load_model",
    "vecq_hw.models": "lenet5 vgg_like alexnet mlp digits_cnn narrow_resnet narrow_mobilenet "
    "small_unet conv_lstm plain_lstm",
    "vecq_hw.data": "read_inputs read_labels read_dataset read_text_dataset Dataset Samples "
    "Vocabulary",
    "vecq_hw.verify": "verify",
    "vecq_hw.sim": "layer_codes",
    "vecq_hw.hardware": "make_plan read_plan",
    "vecq_hw.backends.c": "footprint load",
    "vecq_hw.report": "write_report",
}


def command(*words, status=0):
    """What `vecq-hw` prints on standard output, when run inside this process."""
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.stdout


def signatures():
    """The signature of each public function and constructor, under its full name."""
    return {
        f"{module}.{name}": inspect.signature(getattr(importlib.import_module(module), name))
        for module, names in NAMES.items()
        for name in names.split()
    }


def command_options():
    """For each command, whether each of its options is required."""
    return {
        name: {word: p.required for p in found.params for word in p.opts if word.startswith("-")}
        for name, found in typer.main.get_command(app).commands.items()
    }
