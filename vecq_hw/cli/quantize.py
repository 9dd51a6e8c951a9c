"""`vecq-hw quantize`: from trained float weights to an exported and verified model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from vecq_hw.cli import model_options as shared
from vecq_hw.cli import options
from vecq_hw.cli.console import JsonFlag


def quantize(
    architecture: shared.Architecture,
    init: Annotated[
        Path, Option(metavar="WEIGHTS", help="The float model: a checkpoint or a safetensors file.")
    ],
    data: shared.Data,
    out: shared.Out,
    weight_bits: Annotated[
        float, Option(help="1 to 16.", metavar="K", rich_help_panel="Quantization")
    ] = 2,
    act_bits: shared.ActBits = None,
    per_channel: shared.PerChannel = None,
    mixed: shared.Mixed = False,
    calibration_samples: shared.CalibrationSamples = shared.CALIBRATION_SAMPLES,
    label_column: options.LabelColumns = None,
    ignore_column: options.IgnoreColumns = None,
    regression: options.Regression = None,
    image_size: options.ImageSize = None,
    text: shared.Text = False,
    vocabulary: shared.VocabularySize = None,
    sequence_length: shared.SequenceLength = None,
    overwrite: shared.Overwrite = False,
    verify_samples: shared.VerifySamples = 1000,
    json: JsonFlag = False,
) -> None:
    """Quantize a trained model without training or labels, export it, and verify it."""
    shared.quiet_torch()
    from vecq_hw.cli.training import run_and_print, run_settings, takes_text
    from vecq_hw.training.job import DataOptions, Job

    quantization = weight_bits, act_bits, per_channel, "template", mixed
    settings = run_settings(
        architecture, *quantization, trained=False, calibration_samples=calibration_samples
    )
    columns, text = (label_column or (), ignore_column or ()), takes_text(architecture, text)
    source = DataOptions(data, *columns, regression, image_size, text, vocabulary, sequence_length)
    run_and_print(Job(settings, source, out, init, False, overwrite, "cpu", verify_samples), json)
