"""Freezes the statistics of GroupNorm and InstanceNorm."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.instancenorm import _InstanceNorm

from vecq_hw.quant.batches import run_batches
from vecq_hw.quant.method import widened
from vecq_hw.quant.running import evaluating

_Norm = nn.GroupNorm | _InstanceNorm


class FrozenNorm(nn.Module):
    """A BatchNorm whose statistics never change. Its gain and offset still train."""

    mean: Tensor
    variance: Tensor

    def __init__(self, norm: _Norm, mean: Tensor, variance: Tensor) -> None:
        super().__init__()
        self.weight, self.bias, self.eps = norm.weight, norm.bias, norm.eps
        self.register_buffer("mean", mean)
        self.register_buffer("variance", variance)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.batch_norm(
            x, self.mean, self.variance, self.weight, self.bias, eps=self.eps
        )


def freeze_norms(model: nn.Module, batches: Iterable[Any]) -> list[str]:
    """Give each GroupNorm and InstanceNorm the statistics of `batches` in place of each sample's.

    That makes them affine maps, which cost nothing on the device. It changes what the model
    computes, so fine-tune or at least calibrate afterwards.

    Args:
        model: A float or quantized model. It is changed in place.
        batches: Yields inputs or (input, label) pairs, as a DataLoader does.

    Returns:
        The names of the frozen layers.

    Raises:
        VecQError: If there is no data, or it does not fit the model.

    Example:
        >>> freeze_norms(nn.Sequential(nn.Conv2d(1, 4, 3), nn.GroupNorm(2, 4)), [x])
        ['1']
    """
    seen: dict[nn.Module, list[Tensor]] = {}

    def measure(norm: nn.Module, args: tuple[Tensor]) -> None:
        x = widened(args[0])
        groups = norm.num_groups if isinstance(norm, nn.GroupNorm) else x.shape[1]
        both = torch.stack(torch.var_mean(x.reshape(len(x), groups, -1), 2, correction=0))
        seen.setdefault(norm, []).append(both.repeat_interleave(x.shape[1] // groups, 2))

    def in_integers(module: nn.Module, args: tuple[Any, ...]) -> None:
        """The layer that `quantize` puts in a norm's place is called with that norm."""
        if len(args) == 2 and isinstance(args[1], _Norm):
            measure(args[1], args[:1])
            stand_ins.add(module)

    stand_ins: set[nn.Module] = set()
    norms = {
        name: module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, _Norm) and not getattr(module, "track_running_stats", False)
    }
    hooks = [norm.register_forward_pre_hook(measure) for norm in set(norms.values())]
    hooks += [module.register_forward_pre_hook(in_integers) for module in model.modules()]
    try:
        with evaluating(model):
            run_batches(model, batches)
    finally:
        for hook in hooks:
            hook.remove()
    frozen = {name: norm for name, norm in norms.items() if norm in seen}
    for name, norm in frozen.items():
        variances, means = torch.cat(seen[norm], 1)
        variance = variances.mean(0) + means.var(0, correction=0)
        model.set_submodule(name, FrozenNorm(norm, means.mean(0), variance).train(norm.training))
    for module in stand_ins:
        for name, _ in list(module.named_children()):  # quantizers that nothing calls any more
            delattr(module, name)
    return list(frozen)
