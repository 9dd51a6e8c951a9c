"""Everything that defines a run of `vecq-hw train`, and the model that follows from it."""

from __future__ import annotations

import importlib
import inspect
import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from vecq_hw import models, quant
from vecq_hw.conversion import quantize
from vecq_hw.errors import VecQError
from vecq_hw.quant.method import checked_lambda
from vecq_hw.training.recipe import Recipe

FLOAT = 32
ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "lenet5": models.lenet5,
    "vgg-like": models.vgg_like,
    "alexnet": models.alexnet,
    "mlp": models.mlp,
    "digits-cnn": models.digits_cnn,
    "narrow-resnet": models.narrow_resnet,
    "narrow-mobilenet": models.narrow_mobilenet,
    "small-vit": models.small_vit,
    "conv-lstm": models.conv_lstm,
    "plain-lstm": models.plain_lstm,
}
TEXT_ARCHITECTURES = {"conv-lstm", "plain-lstm"}
IMAGE_ARCHITECTURES = ARCHITECTURES.keys() - TEXT_ARCHITECTURES - {"mlp"}


@dataclass(frozen=True)
class RunSettings:
    """As in the paper, 32 bits mean float. With `mixed`, `weight_bits` limits the mean."""

    architecture: str
    weight_bits: float = 2
    act_bits: int = 8
    per_channel: bool | None = None
    lambda_: str | float = "template"
    mixed: bool = False
    recipe: Recipe = field(default_factory=Recipe)
    standardize: bool = True
    distill: bool = False
    calibration_samples: int = 512
    #: False for `vecq-hw quantize`.
    trained: bool = True
    #: Whether the weights went through calibration, which rescales them.
    calibrated: bool = False

    def __post_init__(self) -> None:
        if self.architecture not in ARCHITECTURES and ":" not in self.architecture:
            raise VecQError(
                f"There is no architecture {self.architecture!r}. Choose one of "
                f"{', '.join(ARCHITECTURES)}, or name your own as module:function."
            )
        for option, bits in (("--weight-bits", self.weight_bits), ("--act-bits", self.act_bits)):
            if not (1 <= bits <= 16 or bits == FLOAT):
                raise VecQError(f"{option} must be from 1 to 16, or 32 for float, not {bits:g}.")
        if self.weight_bits % 1 and not self.mixed:
            raise VecQError("Fractional --weight-bits are a mean over layers. Add --mixed.")
        if self.weight_bits == FLOAT and (self.act_bits != FLOAT or self.mixed):
            raise VecQError("Float weights go with --act-bits 32, and without --mixed.")
        if self.weight_bits == FLOAT and not self.trained:
            raise VecQError("With --weight-bits 32 there is nothing to quantize. Give 1 to 16.")
        checked_lambda(self.lambda_)

    def resolved(self, *, calibrated: bool) -> RunSettings:
        """As `quantize` does, take scales per channel with calibration, unless told otherwise."""
        per_channel = calibrated if self.per_channel is None else self.per_channel
        return replace(self, per_channel=per_channel, calibrated=calibrated)


@dataclass(frozen=True)
class Task:
    """What a model needs to know of its data. `vocabulary` is set if inputs are token numbers."""

    shape: tuple[int, ...]
    classes: tuple[str, ...]
    vocabulary: int | None = None
    #: The number of a regression's targets.
    targets: int = 0
    #: The number of outputs to build the model with, if its weights and not the data decide it.
    size: int = 0

    @property
    def outputs(self) -> int:
        return self.size or self.targets or len(self.classes)

    def example(self) -> Tensor:
        return torch.zeros(1, *self.shape, dtype=torch.int64 if self.vocabulary else torch.float32)


def float_model(architecture: str, task: Task) -> nn.Module:
    """A new model whose outputs are checked to fit the task."""
    model = built(architecture, task)
    _check_outputs(architecture, model, task)
    return model


def built(architecture: str, task: Task) -> nn.Module:
    """Call the architecture's function with those facts of the task that it has parameters for."""
    function = ARCHITECTURES.get(architecture) or _imported(architecture)
    facts: dict[str, object] = {"shape": task.shape}
    if task.outputs:
        facts |= dict.fromkeys(("classes", "num_classes", "outputs"), task.outputs)
    if task.vocabulary:
        facts["vocabulary"] = task.vocabulary
    try:
        parameters = inspect.signature(function).parameters
        model = function(**{name: fact for name, fact in facts.items() if name in parameters})
    except VecQError:
        raise
    except Exception as error:
        raise VecQError(
            f"Calling {architecture} failed with {error!r}. It may take the arguments "
            "shape, classes (or num_classes, or outputs) and vocabulary; any others need defaults."
        ) from error
    if not isinstance(model, nn.Module):
        raise VecQError(f"{architecture} returned a {type(model).__name__}, not a torch module.")
    return model


def converted(model: nn.Module, settings: RunSettings, task: Task, **more: Any) -> nn.Module:
    """`more` goes to `quantize`. A model that the user built from VecQ layers stays as it is."""
    if settings.weight_bits == FLOAT or quant.quantized_layers(model):
        return model
    return quantize(
        model,
        task.example(),
        weight_bits=int(settings.weight_bits),
        act_bits=None if settings.act_bits == FLOAT else settings.act_bits,
        per_channel=bool(settings.per_channel),
        lambda_=checked_lambda(settings.lambda_),
        **more,
    )


def _imported(architecture: str) -> Callable[..., nn.Module]:
    module, _, name = architecture.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:
        raise VecQError(
            f"Cannot load {architecture}: {error!r}. Name a function in a module that is "
            "installed or lies in the current folder, as module:function."
        ) from error


def _check_outputs(architecture: str, model: nn.Module, task: Task) -> None:
    count = len(task.classes)
    try:
        with torch.no_grad():
            shape = tuple(model.eval()(task.example()).shape)
    except Exception as error:
        raise VecQError(
            f"{architecture} does not give a tensor for samples of shape {task.shape}: {error!r}. "
            "Fit the model to the data."
        ) from error
    if task.targets and math.prod(shape) != task.targets:
        raise VecQError(
            f"{architecture} gives outputs of shape {shape[1:]}, and the data has {task.targets} "
            "target(s). Return one value for each."
        )
    if count and (len(shape) != 2 or (shape[1] < count and (shape[1], count) != (1, 2))):
        raise VecQError(
            f"{architecture} gives outputs of shape {shape[1:]}, and the data has {count} classes. "
            "Return one logit for each class."
        )
