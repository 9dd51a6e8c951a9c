"""`vecq-hw train`: from a data set to an exported and verified model."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from vecq_hw.cli.console import JsonFlag
from vecq_hw.errors import VecQError

_QUANTIZATION, _RECIPE, _DATA = "Quantization", "Recipe", "Data"


def train(
    architecture: Annotated[
        str,
        typer.Argument(
            help="lenet5, vgg-like, alexnet, mlp, digits-cnn, narrow-resnet, narrow-mobilenet, "
            "conv-lstm, plain-lstm, or your own module:function that returns a torch model.",
        ),
    ],
    data: Annotated[
        Path,
        Option(help="A folder of IDX files, CIFAR-10 batches or class folders; an .npz; a CSV."),
    ],
    out: Annotated[Path, Option(help="Folder for the checkpoint, model.onnx and the report.")],
    weight_bits: Annotated[
        float, Option(help="1 to 16, or 32 for float.", metavar="K", rich_help_panel=_QUANTIZATION)
    ] = 2,
    act_bits: Annotated[
        int | None,
        Option(
            help="1 to 16, or 32 for float.",
            metavar="A",
            show_default="8",
            rich_help_panel=_QUANTIZATION,
        ),
    ] = None,
    per_channel: Annotated[
        bool,
        Option("--per-channel", help="One weight scale a channel.", rich_help_panel=_QUANTIZATION),
    ] = False,
    lambda_: Annotated[
        str,
        Option("--lambda", help="template, search or a number.", rich_help_panel=_QUANTIZATION),
    ] = "template",
    mixed: Annotated[
        bool,
        Option(
            "--mixed",
            help="Choose each layer's bits, with a mean of at most --weight-bits. Needs --init.",
            rich_help_panel=_QUANTIZATION,
        ),
    ] = False,
    epochs: Annotated[
        int | None, Option(show_default="10; 3 for text", rich_help_panel=_RECIPE)
    ] = None,
    batch_size: Annotated[int, Option(help="Over all processes.", rich_help_panel=_RECIPE)] = 128,
    learning_rate: Annotated[float, Option(help="At its peak.", rich_help_panel=_RECIPE)] = 3e-3,
    weight_decay: Annotated[float, Option(rich_help_panel=_RECIPE)] = 0.05,
    label_smoothing: Annotated[float, Option(rich_help_panel=_RECIPE)] = 0.1,
    augment: Annotated[
        str, Option(help="none, affine, flip or crop-flip.", rich_help_panel=_RECIPE)
    ] = "none",
    bfloat16: Annotated[
        bool, Option("--bfloat16", help="Train under autocast.", rich_help_panel=_RECIPE)
    ] = False,
    seed: Annotated[int, Option(rich_help_panel=_RECIPE)] = 0,
    image_size: Annotated[
        int | None,
        Option(min=1, max=4096, help="Scale and crop image files.", rich_help_panel=_DATA),
    ] = None,
    text: Annotated[
        bool,
        Option("--text", help="Your own model takes a labelled text CSV.", rich_help_panel=_DATA),
    ] = False,
    vocabulary: Annotated[int, Option(help="Words of text.", rich_help_panel=_DATA)] = 20_000,
    sequence_length: Annotated[int, Option(help="Words a text.", rich_help_panel=_DATA)] = 200,
    init: Annotated[
        Path | None, Option(help="Start from the weights in a checkpoint or safetensors file.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out.")] = False,
    device: Annotated[str, Option(help="cpu, cuda, mps, ..., or auto.")] = "auto",
    verify_samples: Annotated[
        int, Option(min=1, help="Test samples to verify layer by layer.")
    ] = 1000,
    json: JsonFlag = False,
) -> None:
    """Train a classifier with VecQ, export it as QONNX, and verify it in integers."""
    # Read when torch loads. Its C++ warnings do not pass through Python's filters.
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    from vecq_hw.cli.training import run_and_print
    from vecq_hw.training.pipeline import Job
    from vecq_hw.training.recipe import Recipe
    from vecq_hw.training.settings import FLOAT, TEXT_ARCHITECTURES, RunSettings

    if text and ":" not in architecture and architecture not in TEXT_ARCHITECTURES:
        raise VecQError(f"{architecture} takes no text. Choose conv-lstm, plain-lstm or your own.")
    text = text or architecture in TEXT_ARCHITECTURES
    recipe = Recipe(
        epochs=(3 if text else 10) if epochs is None else epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        weight_decay=weight_decay,
        label_smoothing=label_smoothing,
        augment=augment,
        bfloat16=bfloat16,
        seed=seed,
    )
    if act_bits is None:
        act_bits = FLOAT if weight_bits == FLOAT else 8
    step = _number_or_word(lambda_)
    settings = RunSettings(architecture, weight_bits, act_bits, per_channel, step, mixed, recipe)
    if mixed and not (init or resume):
        raise VecQError("--mixed measures a trained model. Give its weights with --init.")
    reading = image_size, text, vocabulary, sequence_length
    run_and_print(Job(settings, data, out, *reading, init, resume, device, verify_samples), json)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
