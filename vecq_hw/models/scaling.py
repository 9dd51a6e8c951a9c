"""Lets a model take raw features and give raw targets, while its layers see values near 1."""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vecq_hw.errors import VecQError

TARGET_SCALE = "raw_target_scale"
STATISTICS = ("raw_feature_mean", "raw_feature_scale", "raw_target_mean", TARGET_SCALE)
_OUTLIER_SHARE = 0.001
#: The input quantizer has to span the largest standardized value.
_LARGEST = 6.0
_MOST_ROWS = 20_000


class _Standardizing(nn.Module):
    """Goes ahead of a model's own class, so that its layers and attributes keep their names."""

    def forward(self, x: Tensor) -> Tensor:
        if hasattr(self, "raw_feature_mean"):
            x = (x - self.raw_feature_mean) / self.raw_feature_scale  # type: ignore[operator]
        y = super().forward(x)
        if hasattr(self, "raw_target_mean"):
            y = y * self.raw_target_scale + self.raw_target_mean
        return y


def standardized(model: nn.Module, features: Any = None, targets: Any = None) -> nn.Module:
    """A copy of an untrained `model` that standardizes its input, and scales its output back.

    The constants are buffers. They end up in the float edges of the integer graph, so each
    feature gets all the bits of the input quantizer, whatever its unit.

    Args:
        model: A float model with one input and one output.
        features: Training inputs, one row per sample. None leaves the input alone.
        targets: The training targets of a regression, one row per sample. None leaves the output.

    Returns:
        The model, with its layers under the same names.

    Raises:
        VecQError: If an array is empty or not finite, or `model` is standardized already.

    Example:
        >>> houses, prices = 100 * torch.rand(50, 3), 1e5 * torch.rand(50)
        >>> model = standardized(mlp((3,), classes=1), features=houses, targets=prices)
    """
    found = {}
    for role, rows in (("feature", features), ("target", targets)):
        if rows is not None:
            found[f"raw_{role}_mean"], found[f"raw_{role}_scale"] = _statistics(role, rows)
    if found and isinstance(model, _Standardizing):
        raise VecQError("The model is standardized already. Pass the model that it came from.")
    return with_statistics(copy.deepcopy(model), found)


def with_statistics(model: nn.Module, tensors: Mapping[str, Tensor]) -> nn.Module:
    """Make `model` standardize as the model did that `tensors` are the state of."""
    found = {name: tensors[name].clone() for name in STATISTICS if name in tensors}
    if not found or isinstance(model, _Standardizing):
        return model
    if type(model).__module__.startswith("torch.nn.") and not isinstance(model, nn.Sequential):
        model = nn.Sequential(OrderedDict(layer=model))
    model.__class__ = type(type(model).__name__, (_Standardizing, type(model)), {})
    for name, tensor in found.items():
        model.register_buffer(name, tensor)
    return model


def _statistics(role: str, given: Any) -> tuple[Tensor, Tensor]:
    """Each column's mean and deviation, without the few outliers that would flatten the rest."""
    rows = np.asarray(given[:: 1 + len(given) // _MOST_ROWS], np.float64)
    if not rows.size or not np.isfinite(rows).all():
        raise VecQError(
            f"The {role}s to standardize by must be finite numbers, one row per sample."
        )
    rows = rows[:, None] if rows.ndim == 1 else rows
    low, high = np.quantile(rows, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE], axis=0, method="nearest")
    rows = np.where(low < high, rows.clip(low, high), rows)
    mean = rows.mean(0)
    scale = np.maximum(rows.std(0), np.abs(rows - mean).max(0) / _LARGEST)
    # A column that never varied says nothing, so its later values must not swamp the others.
    scale = np.where(np.ptp(rows, axis=0) > 0, scale, np.maximum(np.abs(mean), scale.max() or 1))
    return torch.tensor(mean, dtype=torch.float32), torch.tensor(scale, dtype=torch.float32)
