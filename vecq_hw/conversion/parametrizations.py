"""Gives layers whose weights are computed, by weight norm or pruning for example, plain ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from vecq_hw.conversion import stand_ins
from vecq_hw.conversion.replacement import LAYERS
from vecq_hw.errors import UnsupportedError
from vecq_hw.quant.running import evaluating


def make_weights_plain(model: nn.Module) -> None:
    """In place. The weights become what they are in evaluation mode, and pruning masks are kept."""
    for name, layer in list(model.named_modules()):
        if issubclass(type(layer), (*LAYERS, *stand_ins.MODULES)):
            with evaluating(layer):
                _remove_hooks(layer)
                _remove_parametrizations(layer)
            _adopt_tensors(name, layer)


def _remove_hooks(layer: Any) -> None:
    for key, hook in list(layer._forward_pre_hooks.items()):
        if isinstance(hook, prune.BasePruningMethod) and hook._tensor_name == "weight":
            layer.kept_weights = layer.weight_mask != 0
        if isinstance(hook, WeightNorm | SpectralNorm | prune.BasePruningMethod):
            hook.remove(layer)
            del layer._forward_pre_hooks[key]


def _remove_parametrizations(layer: nn.Module) -> None:
    """torch's function for this changes the layer's class, which the user's own model shares."""
    if parametrize.is_parametrized(layer):
        lists = layer.get_submodule("parametrizations").named_children()
        trains = {key: any(p.requires_grad for p in part.parameters()) for key, part in lists}
        values = {key: getattr(layer, key).clone() for key in trains}
        layer.__class__ = parametrize.type_before_parametrizations(layer)
        del layer.parametrizations
        for key, value in values.items():
            setattr(layer, key, nn.Parameter(value, trains[key]))


def _adopt_tensors(name: str, layer: nn.Module) -> None:
    """Weights in a buffer or a plain attribute become parameters that do not train."""
    for key in ("weight", "bias"):
        value = getattr(layer, key, None)
        if isinstance(value, torch.Tensor) and not isinstance(value, nn.Parameter):
            if layer._forward_pre_hooks:
                raise UnsupportedError(
                    name,
                    f"its {key} is computed by a hook",
                    "remove the hook, or register the computation with "
                    "torch.nn.utils.parametrize.register_parametrization",
                )
            setattr(layer, key, nn.Parameter(value.detach(), requires_grad=False))
