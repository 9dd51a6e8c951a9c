"""The training loop. Each step depends only on the seed and its number, so a run can resume."""

from __future__ import annotations

import contextlib
import gc
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn import functional

from vecq_hw.data import Samples
from vecq_hw.errors import VecQError
from vecq_hw.training.augment import AUGMENTATIONS
from vecq_hw.training.distillation import Teacher
from vecq_hw.training.processes import grouped, rank_and_count
from vecq_hw.training.recipe import Recipe

Loss = Callable[[Tensor, Tensor], Tensor]


class Trainer:
    """Trains `model` in place, on the device that holds it.

    Inside a torch.distributed process group, each rank takes its share of every batch.
    """

    def __init__(
        self,
        model: nn.Module,
        samples: Samples,
        recipe: Recipe,
        loss: Loss | None = None,
        teacher: nn.Module | None = None,
    ) -> None:
        self.model, self.samples, self.recipe = model, samples, recipe
        self._teacher = None if teacher is None else Teacher(teacher, device_of(model), loss)
        self.loss = loss or (lambda y, t: classification_loss(y, t, recipe.label_smoothing))
        self.step = 0
        self.steps = recipe.steps(len(samples))
        self._device = device_of(model)
        self._rank, self._ranks = rank_and_count()
        self._forward = model
        if grouped():
            self._forward = nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        if min(recipe.batch_size, len(samples)) < 2 * self._ranks:
            raise VecQError(
                f"Each of {self._ranks} process(es) needs two samples per step, but the batch size "
                f"is {recipe.batch_size} and there are {len(samples)} samples. Raise them."
            )
        if recipe.augment != "none" and len(samples.shape) != 3:
            raise VecQError(
                f"The augmentation {recipe.augment!r} is for images, and the samples have shape "
                f"{samples.shape}. Use 'none'."
            )
        learned = [p for p in model.parameters() if p.requires_grad]
        groups = [
            {"params": [p for p in learned if p.ndim > 1], "weight_decay": recipe.weight_decay},
            {"params": [p for p in learned if p.ndim <= 1], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, fused=self._device.type in ("cpu", "cuda"))

    def epoch(self) -> Iterator[Tensor]:
        """Run what is left of the current epoch, and yield the loss after each step."""
        size, batches = self.recipe.batch_size, self.recipe.batches(len(self.samples))
        epoch, first = divmod(self.step, batches)
        order = np.random.default_rng([self.recipe.seed, epoch]).permutation(len(self.samples))
        self._forward.train()
        for batch in range(first, batches):
            rows = order[batch * size : (batch + 1) * size][self._rank :: self._ranks]
            yield self._step(rows)
        if grouped():
            # BatchNorm's last update saw only this rank's samples.
            for buffer in self.model.buffers():
                distributed.broadcast(buffer, 0)

    def close(self) -> None:
        """End training, and let go of the process group before it is destroyed.

        If DistributedDataParallel held the last reference, it would wait for gloo's threads
        without releasing the GIL, which they may need to free a tensor.
        """
        if self._forward is not self.model:
            self._forward = self.model
            gc.collect()

    def _step(self, rows: np.ndarray) -> Tensor:
        x, target = (_tensor(array, self._device) for array in self.samples.batch(rows))
        entropy = np.random.SeedSequence([self.recipe.seed, self.step, self._rank])
        seed = int(entropy.generate_state(1)[0])
        with _seeded(self._device, seed):
            x = AUGMENTATIONS[self.recipe.augment](x)
            with torch.autocast(self._device.type, torch.bfloat16, enabled=self.recipe.bfloat16):
                y = plain(self._forward(x)).float()
                taught = self._teacher.outputs(x) if self._teacher else None
            loss = self.loss(y, target)
            if self._teacher and taught is not None:
                loss = self._teacher.blend(loss, y, taught, target)
            self.optimizer.zero_grad()
            loss.backward()
        for group in self.optimizer.param_groups:
            group["lr"] = self.recipe.rate(self.step, self.steps)
        self.optimizer.step()
        self.step += 1
        return loss.detach()


@contextlib.contextmanager
def _seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Random numbers from `seed` within, and the caller's own again afterwards."""
    accelerated = device.type not in ("cpu", "meta")
    with torch.random.fork_rng(
        [device] * accelerated, device_type=device.type if accelerated else "cpu"
    ):
        torch.default_generator.manual_seed(seed)
        if accelerated:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def fit(
    model: nn.Module,
    samples: Samples,
    recipe: Recipe | None = None,
    *,
    loss: Loss | None = None,
    teacher: nn.Module | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> list[float]:
    """Train `model` in place, and leave it in evaluation mode.

    Args:
        model: A float or quantized model, on the device to train on.
        samples: The inputs and their targets.
        recipe: Epochs, learning rate and the rest. By default `Recipe()`.
        loss: Takes outputs and targets. By default cross-entropy.
        teacher: A model to distil from, usually the float original. Half of the loss is then the
            distance to its outputs: between class probabilities, or by `loss` for real targets.
        advance: Called with 1 after each of the `recipe.steps(len(samples))` steps.

    Returns:
        Each epoch's mean loss.

    Raises:
        VecQError: If the recipe or the teacher does not fit the samples, or the loss diverges.

    Example:
        >>> samples = Samples(x.numpy(), labels)
        >>> losses = fit(qmodel, samples, Recipe(epochs=3, learning_rate=5e-4), teacher=model)
    """
    trainer = Trainer(model, samples, recipe or Recipe(), loss, teacher)
    history = []
    while trainer.step < trainer.steps:
        losses = []
        for value in trainer.epoch():
            losses.append(value)
            advance(1)
        history.append(mean_loss(losses))
    trainer.close()
    model.eval()
    return history


def mean_loss(losses: list[Tensor]) -> float:
    mean = torch.stack(losses).mean().item()
    if not math.isfinite(mean):
        raise VecQError(f"The training loss became {mean}. Lower the learning rate.")
    return mean


def predict(model: nn.Module, samples: Samples, batch_size: int = 250) -> np.ndarray:
    """The model's float32 outputs.

    Args:
        model: A float or a quantized model. It is left in evaluation mode.
        samples: What to run it on. The labels are not used.
        batch_size: How many samples go through at a time.

    Returns:
        One row for each sample.

    Raises:
        VecQError: If the model has no parameters.

    Example:
        >>> predict(model, Samples(x.numpy(), labels)).shape
        (32, 10)
    """
    model.eval()
    device = device_of(model)
    with torch.no_grad():
        outputs = [plain(model(_tensor(x, device))) for x, _ in samples.batches(batch_size)]
    return torch.cat(outputs).float().cpu().numpy()


def accuracy(outputs: np.ndarray, labels: np.ndarray) -> float:
    """The share of right predictions.

    Args:
        outputs: A row of class scores for each sample. A single score is the logit of class 1.
        labels: The class number of each sample.

    Returns:
        A fraction of 1.

    Example:
        >>> accuracy(np.array([[0.1, 0.9], [0.8, 0.2]]), np.array([1, 1]))
        0.5
    """
    chosen = outputs[:, 0] > 0 if outputs.shape[1] == 1 else outputs.argmax(1)
    return float(np.mean(chosen == labels))


def classification_loss(logits: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    if logits.shape[1] == 1:
        target = labels.reshape(logits.shape) * (1 - smoothing) + smoothing / 2
        return functional.binary_cross_entropy_with_logits(logits, target)
    return functional.cross_entropy(logits, labels, label_smoothing=smoothing)


def device_of(model: nn.Module) -> torch.device:
    parameter = next(model.parameters(), None)
    if parameter is None:
        raise VecQError("The model has no parameters, so there is nothing to train.")
    return parameter.device


def _tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(array).to(device)


def plain(output: Any) -> Tensor:
    """A Brevitas layer may return a QuantTensor."""
    return output if isinstance(output, Tensor) else output.value
