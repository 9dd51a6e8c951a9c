"""Checkpoints: one safetensors file with the model, the optimizer and a JSON header."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from vecq_hw._files import StrPath, write_file
from vecq_hw.data import DataDescription, Vocabulary
from vecq_hw.errors import VecQError
from vecq_hw.models.scaling import with_statistics
from vecq_hw.quant import quantized_layers, set_weight_bits
from vecq_hw.training.loop import Trainer
from vecq_hw.training.recipe import Recipe
from vecq_hw.training.settings import ARCHITECTURES, RunSettings, Task, converted, float_model

_KEY = "vecq_hw"
#: Version 1 has no description, no digest of --init, and a digest of only some of its data.
_VERSION = 2


@dataclass(frozen=True)
class RunRecord:
    """What tells one run from another."""

    settings: RunSettings
    task: Task
    description: DataDescription
    data_digest: str
    #: Of the weights that the run started from; empty if none.
    init_digest: str = ""
    version: int = _VERSION


@dataclass(frozen=True)
class Checkpoint:
    record: RunRecord
    step: int
    steps: int
    bits: dict[str, int]
    tensors: dict[str, Tensor]

    @property
    def weights(self) -> dict[str, Tensor]:
        return _section(self.tensors, "model.")

    @property
    def original(self) -> dict[str, Tensor]:
        """The weights of the float model that the run started from; empty if none."""
        return _section(self.tensors, "original.")

    def restored(self, model: nn.Module) -> nn.Module:
        """The stored model, built from a fresh float `model`."""
        model = with_statistics(model, self.weights)
        model = converted(model, self.record.settings, self.record.task)
        set_weight_bits(model, self.bits)
        load_state(model, self.weights, "The checkpoint")
        return model

    def restore_progress(self, trainer: Trainer) -> None:
        trainer.step = self.step
        for name, parameter in trainer.model.named_parameters():
            for key, stored in _section(self.tensors, f"optimizer.{name}:").items():
                # The fused optimizer needs each moment in its parameter's memory layout.
                like = parameter.new_zeros(()) if key == "step" else torch.empty_like(parameter)
                trainer.optimizer.state[parameter][key] = like.copy_(stored)


def save_checkpoint(
    path: Path,
    record: RunRecord,
    model: nn.Module,
    original: nn.Module | None,
    trainer: Trainer | None = None,
) -> None:
    tensors = model.state_dict(prefix="model.")
    if original is not None:
        tensors |= original.state_dict(prefix="original.")
    for name, parameter in model.named_parameters():
        for key, value in trainer.optimizer.state.get(parameter, {}).items() if trainer else ():
            tensors[f"optimizer.{name}:{key}"] = value
    header = asdict(record) | {
        "description": record.description.to_json(),
        "step": trainer.step if trainer else 0,
        "steps": trainer.steps if trainer else 0,
        "bits": {name: layer.bits for name, layer in quantized_layers(model).items()},
    }
    # Copies, since safetensors takes neither shared nor channels-last storage.
    copies = {n: t.cpu().clone(memory_format=torch.contiguous_format) for n, t in tensors.items()}
    write_file(path, safetensors.torch.save(copies, {_KEY: json.dumps(header)}))


def read_checkpoint(path: Path) -> Checkpoint:
    found = read_weights(path)
    if not isinstance(found, Checkpoint):
        raise VecQError(f"{path} holds weights alone. Give a checkpoint of `vecq-hw train`.")
    return found


def read_weights(path: Path) -> Checkpoint | dict[str, Tensor]:
    """A checkpoint, or the tensors of a plain safetensors file."""
    tensors, header = _read(path)
    if header is None:
        return tensors
    try:
        stored, facts = header["settings"], header["task"]
        settings = RunSettings(**stored | {"recipe": Recipe(**stored["recipe"])})
        task = Task(**facts | {key: tuple(facts[key]) for key in ("shape", "classes")})
        if header["version"] == 1:
            description, init_digest = _description_of_version_1(path, task), ""
        else:
            description = DataDescription.from_json(header["description"])
            init_digest = header["init_digest"]
        record = RunRecord(
            settings, task, description, header["data_digest"], init_digest, header["version"]
        )
        steps = int(header["step"]), int(header["steps"])
        return Checkpoint(record, *steps, dict(header["bits"]), tensors)
    except (KeyError, TypeError, ValueError) as error:
        raise VecQError(f"{path} has a damaged header ({error!r}). Use another copy.") from None


def load_model(path: StrPath, model: nn.Module | None = None) -> nn.Module:
    """The model in a checkpoint of `vecq-hw train` or `vecq-hw quantize`.

    Args:
        path: The checkpoint.safetensors.
        model: A fresh float model, if the architecture is your own. A checkpoint holds no code.

    Returns:
        The torch model, in evaluation mode.

    Raises:
        VecQError: If the file is damaged or newer than this package, or `model` does not fit it.

    Example:
        >>> qmodel = load_model("run/checkpoint.safetensors")
    """
    checkpoint = read_checkpoint(Path(path))
    architecture = checkpoint.record.settings.architecture
    if model is None:
        if architecture not in ARCHITECTURES:
            raise VecQError(f"{path} holds {architecture!r}. Build that model and pass it too.")
        model = float_model(architecture, checkpoint.record.task)
    return checkpoint.restored(model).eval()


def load_weights(model: nn.Module, tensors: Mapping[str, Tensor], source: str) -> nn.Module:
    """`model`, standardizing as `tensors` say and filled from them. Others are ignored."""
    model = with_statistics(model, tensors)
    wanted = model.state_dict()
    for name, tensor in wanted.items():
        if name not in tensors or tensors[name].shape != tensor.shape:
            raise VecQError(
                f"{source} has no tensor {name!r} of shape {tuple(tensor.shape)}. "
                "Give weights of the same architecture and number of classes."
            )
    model.load_state_dict({name: tensors[name] for name in wanted})
    return model


def load_state(model: nn.Module, tensors: Mapping[str, Tensor], source: str) -> None:
    """Hand all `tensors` to a quantized model, which creates the buffers that it lacks."""
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        cause = " ".join(str(error).partition("\n")[2].split())[:300].rstrip(". ")
        raise VecQError(
            f"{source} does not fit the model: {cause}. "
            "Give weights of the same architecture, classes and quantization."
        ) from None


def _description_of_version_1(path: Path, task: Task) -> DataDescription:
    """A text model's words lie beside its checkpoint."""
    description, beside = DataDescription(classes=task.classes), path.with_name("vocabulary.json")
    words = Vocabulary.load(beside) if task.vocabulary and beside.is_file() else None
    fits = words is not None and len(words) == task.vocabulary
    return replace(description, vocabulary=words) if fits else description


def _section(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)}


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any] | None]:
    if not path.is_file():
        raise VecQError(f"There is no file {path}. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            header = None if text is None else dict(json.loads(text))
            if header is not None and header.get("version") not in (1, _VERSION):
                raise VecQError(f"{path} is from a newer vecq-hw. Upgrade to read it.")
            return {name: file.get_tensor(name) for name in file.keys()}, header  # noqa: SIM118
    except (OSError, ValueError, TypeError, safetensors.SafetensorError) as error:
        raise VecQError(
            f"{path} is not a sound safetensors file ({error}). Pickles are never loaded: "
            "save weights with safetensors.torch.save_file(model.state_dict(), path)."
        ) from None
