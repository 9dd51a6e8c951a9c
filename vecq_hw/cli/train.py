"""`vecq-hw train`: from a data set to an exported and verified model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from vecq_hw.cli import model_options as shared
from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag
from vecq_hw.errors import VecQError

_RECIPE = "Recipe"


def train(
    architecture: shared.Architecture,
    data: shared.Data,
    out: shared.Out,
    weight_bits: shared.WeightBits = 2,
    act_bits: shared.ActBits = None,
    per_channel: shared.PerChannel = None,
    lambda_: shared.Lambda = "template",
    mixed: shared.Mixed = False,
    calibration_samples: shared.CalibrationSamples = shared.CALIBRATION_SAMPLES,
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
    distill: Annotated[
        bool,
        Option("--distill", help="Also learn from --init's float model.", rich_help_panel=_RECIPE),
    ] = False,
    seed: Annotated[int, Option(rich_help_panel=_RECIPE)] = 0,
    label_column: options.LabelColumns = None,
    ignore_column: options.IgnoreColumns = None,
    regression: options.Regression = None,
    standardize: Annotated[
        bool,
        Option(help="Scale raw features and targets inside a new model.", rich_help_panel="Data"),
    ] = True,
    image_size: options.ImageSize = None,
    text: shared.Text = False,
    vocabulary: shared.VocabularySize = None,
    sequence_length: shared.SequenceLength = None,
    init: Annotated[
        Path | None, Option(help="Start from the weights in a checkpoint or safetensors file.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out.")] = False,
    overwrite: shared.Overwrite = False,
    device: shared.Device = "auto",
    verify_samples: shared.VerifySamples = 1000,
    json: JsonFlag = False,
) -> None:
    """Train a classifier or a regression with VecQ, export it, and verify it in integers."""
    shared.quiet_torch()
    from vecq_hw.cli.training import run_and_print, run_settings, takes_text
    from vecq_hw.training.job import DataOptions, Job
    from vecq_hw.training.recipe import Recipe

    text = takes_text(architecture, text)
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
    quantization = weight_bits, act_bits, per_channel, lambda_, mixed
    settings = run_settings(
        architecture,
        *quantization,
        recipe=recipe,
        standardize=standardize,
        distill=distill,
        calibration_samples=calibration_samples,
    )
    if mixed and not (init or resume):
        raise VecQError("--mixed measures a trained model. Give its weights with --init.")
    columns = label_column or (), ignore_column or ()
    source = DataOptions(data, *columns, regression, image_size, text, vocabulary, sequence_length)
    run_and_print(Job(settings, source, out, init, resume, overwrite, device, verify_samples), json)
