"""The options that `train` and `quantize` share."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

CALIBRATION_SAMPLES = 512
_QUANTIZATION, _DATA = "Quantization", "Data"

Architecture = Annotated[
    str,
    Argument(
        help="lenet5, vgg-like, alexnet, mlp, digits-cnn, narrow-resnet, narrow-mobilenet, "
        "small-vit, conv-lstm, plain-lstm, or your own module:function that returns a torch model.",
    ),
]
Data = Annotated[
    Path,
    Option(help="A CSV, .xlsx or .npz; a folder of IDX files, CIFAR-10 batches or class folders."),
]
Out = Annotated[Path, Option(help="Folder for the checkpoint, model.onnx and the report.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace another run that is in --out.")]
Device = Annotated[str, Option(help="cpu, cuda, mps, ..., or auto.")]
VerifySamples = Annotated[int, Option(min=1, help="Test samples to verify layer by layer.")]

WeightBits = Annotated[
    float, Option(help="1 to 16, or 32 for float.", metavar="K", rich_help_panel=_QUANTIZATION)
]
ActBits = Annotated[
    int | None,
    Option(
        help="1 to 16, or 32 for float.",
        metavar="A",
        show_default="8",
        rich_help_panel=_QUANTIZATION,
    ),
]
PerChannel = Annotated[
    bool | None,
    Option(
        "--per-channel/--per-tensor",
        help="Give each output channel its own weight scale, or each layer one.",
        show_default="per channel, from float weights",
        rich_help_panel=_QUANTIZATION,
    ),
]
Lambda = Annotated[
    str, Option("--lambda", help="template, search or a number.", rich_help_panel=_QUANTIZATION)
]
Mixed = Annotated[
    bool,
    Option(
        "--mixed",
        help="Choose each layer's bits, with a mean of at most --weight-bits. Needs --init.",
        rich_help_panel=_QUANTIZATION,
    ),
]
CalibrationSamples = Annotated[
    int,
    Option(
        min=1,
        metavar="N",
        help="Training samples to calibrate float weights on.",
        rich_help_panel=_QUANTIZATION,
    ),
]

Text = Annotated[
    bool, Option("--text", help="Your own model takes a table of texts.", rich_help_panel=_DATA)
]
VocabularySize = Annotated[
    int | None,
    Option(help="The most tokens in the vocabulary.", show_default="20000", rich_help_panel=_DATA),
]
SequenceLength = Annotated[
    int | None, Option(min=1, help="Tokens per text.", show_default="200", rich_help_panel=_DATA)
]


def quiet_torch() -> None:
    """Call this before torch loads. Its C++ warnings do not pass through Python's filters."""
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
