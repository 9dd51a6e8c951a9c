"""Checkpoints: one safetensors file with the model, the optimizer and a JSON header."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from vecq_hw._files import StrPath, write_file
from vecq_hw.errors import VecQError
from vecq_hw.quant import quantized_layers, set_weight_bits
from vecq_hw.training.loop import Trainer
from vecq_hw.training.recipe import Recipe
from vecq_hw.training.settings import ARCHITECTURES, RunSettings, Task, converted, float_model

_KEY = "vecq_hw"
_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    settings: RunSettings
    task: Task
    data_digest: str
    step: int
    steps: int
    bits: dict[str, int]
    tensors: dict[str, Tensor]

    def restore_model(self, model: nn.Module) -> None:
        set_weight_bits(model, self.bits)
        load_weights(model, _section(self.tensors, "model."), "The checkpoint")

    def restore_progress(self, trainer: Trainer) -> None:
        trainer.step = self.step
        for name, parameter in trainer.model.named_parameters():
            for key, stored in _section(self.tensors, f"optimizer.{name}:").items():
                # The fused optimizer needs each moment in its parameter's memory layout.
                like = parameter.new_zeros(()) if key == "step" else torch.empty_like(parameter)
                trainer.optimizer.state[parameter][key] = like.copy_(stored)


def save_checkpoint(
    path: Path, trainer: Trainer, settings: RunSettings, task: Task, data_digest: str
) -> None:
    tensors = {f"model.{name}": value for name, value in trainer.model.state_dict().items()}
    for name, parameter in trainer.model.named_parameters():
        for key, value in trainer.optimizer.state.get(parameter, {}).items():
            tensors[f"optimizer.{name}:{key}"] = value
    header = {
        "version": _VERSION,
        "settings": asdict(settings),
        "task": asdict(task),
        "data_digest": data_digest,
        "step": trainer.step,
        "steps": trainer.steps,
        "bits": {name: layer.bits for name, layer in quantized_layers(trainer.model).items()},
    }
    # Copies, since safetensors takes neither shared nor channels-last storage.
    copies = {n: t.cpu().clone(memory_format=torch.contiguous_format) for n, t in tensors.items()}
    write_file(path, safetensors.torch.save(copies, {_KEY: json.dumps(header)}))


def read_checkpoint(path: Path) -> Checkpoint:
    tensors, header = _read(path)
    if header is None:
        raise VecQError(f"{path} holds weights alone. Give a checkpoint of `vecq-hw train`.")
    try:
        settings, task = header["settings"], header["task"]
        return Checkpoint(
            RunSettings(**settings | {"recipe": Recipe(**settings["recipe"])}),
            Task(tuple(task["shape"]), tuple(task["classes"]), task["vocabulary"]),
            header["data_digest"],
            int(header["step"]),
            int(header["steps"]),
            dict(header["bits"]),
            tensors,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise VecQError(f"{path} has a damaged header ({error!r}). Use another copy.") from None


def load_model(path: StrPath, model: nn.Module | None = None) -> nn.Module:
    """The model of a `vecq-hw train` checkpoint, in evaluation mode.

    A checkpoint never makes code run, so for your own architecture pass a fresh float `model`.
    """
    checkpoint = read_checkpoint(Path(path))
    architecture = checkpoint.settings.architecture
    if model is None:
        if architecture not in ARCHITECTURES:
            raise VecQError(f"{path} holds {architecture!r}. Build that model and pass it too.")
        model = float_model(architecture, checkpoint.task)
    model = converted(model, checkpoint.settings, checkpoint.task)
    checkpoint.restore_model(model)
    return model.eval()


def read_weights(path: Path) -> dict[str, Tensor]:
    """The model's tensors in a checkpoint, or all those of a plain safetensors file."""
    tensors, header = _read(path)
    return tensors if header is None else _section(tensors, "model.")


def load_weights(model: nn.Module, tensors: Mapping[str, Tensor], source: str) -> None:
    """Fill every tensor of `model`. Others are ignored, such as a quantizer's."""
    wanted = model.state_dict()
    for name, tensor in wanted.items():
        if name not in tensors or tensors[name].shape != tensor.shape:
            raise VecQError(
                f"{source} has no tensor {name!r} of shape {tuple(tensor.shape)}. "
                "Give weights of the same architecture and number of classes."
            )
    model.load_state_dict({name: tensors[name] for name in wanted})


def _section(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)}


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any] | None]:
    if not path.is_file():
        raise VecQError(f"There is no file {path}. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            header = None if text is None else dict(json.loads(text))
            if header is not None and header.get("version") != _VERSION:
                raise VecQError(f"{path} is from a newer vecq-hw. Upgrade to read it.")
            return {name: file.get_tensor(name) for name in file.keys()}, header  # noqa: SIM118
    except (OSError, ValueError, TypeError, safetensors.SafetensorError) as error:
        raise VecQError(
            f"{path} is not a sound safetensors file ({error}). Pickles are never loaded: "
            "save weights with safetensors.torch.save_file(model.state_dict(), path)."
        ) from None
