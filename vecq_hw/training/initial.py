"""The weights that --init names: what kind they are, and what they say about the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from vecq_hw.data import DataDescription
from vecq_hw.training.checkpoint import Checkpoint, read_weights
from vecq_hw.training.folder import file_digest
from vecq_hw.training.settings import Task, built

_TRIAL_COUNTS = (3, 4)


@dataclass(frozen=True)
class InitialWeights:
    path: Path
    digest: str
    tensors: dict[str, Tensor]
    checkpoint: Checkpoint | None = None

    @classmethod
    def read(cls, path: Path) -> InitialWeights:
        found = read_weights(path)
        if isinstance(found, Checkpoint):
            return cls(path, file_digest(path), found.weights, found)
        return cls(path, file_digest(path), found)

    @property
    def description(self) -> DataDescription:
        return self.checkpoint.record.description if self.checkpoint else DataDescription()

    @property
    def is_float(self) -> bool:
        if self.checkpoint:
            return not self.checkpoint.bits
        return not any(".weight_quant." in name or ".act_quant." in name for name in self.tensors)

    @property
    def is_rescaled(self) -> bool:
        """Calibration moves scales between weights and quantizers, so neither stands alone."""
        return any(n.endswith(".calibrated_bits") or ".equalizer." in n for n in self.tensors)

    def original(self) -> InitialWeights | None:
        """The float weights that a checkpoint was made from, if it has them."""
        tensors = self.checkpoint.original if self.checkpoint else {}
        return replace(self, tensors=tensors, checkpoint=None) if tensors else None

    def completed(self, task: Task, architecture: str) -> Task:
        """Calibration samples need not show every class or token, but the weights do."""
        if self.checkpoint:
            stored = self.checkpoint.record.task
            task = replace(task, vocabulary=task.vocabulary and stored.vocabulary)
            return replace(task, size=stored.outputs) if not task.outputs else task
        size = self._count(architecture, [replace(task, size=n) for n in _TRIAL_COUNTS])
        task = replace(task, size=size)
        if task.vocabulary:
            trials = [replace(task, vocabulary=n) for n in _TRIAL_COUNTS]
            task = replace(task, vocabulary=self._count(architecture, trials) or task.vocabulary)
        return task

    def _count(self, architecture: str, trials: list[Task]) -> int:
        """The stored length of an axis that follows the count in which the `trials` differ."""
        first, second = (built(architecture, trial).state_dict() for trial in trials)
        for name in first:
            if name in second and name in self.tensors:
                shapes = (first[name].shape, second[name].shape, self.tensors[name].shape)
                for *sides, stored in zip(*shapes, strict=False):
                    if tuple(sides) == _TRIAL_COUNTS:
                        return stored
        return 0
