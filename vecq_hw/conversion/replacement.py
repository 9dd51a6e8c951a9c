"""Replaces torch's weight layers by VecQ layers that hold the same parameters."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from vecq_hw import nn as vnn
from vecq_hw.conversion.settings import LayerSettings, Policy
from vecq_hw.quant.inventory import QuantizedLayer, quantized_layers

_PRUNED_SHARE = 0.1


@dataclasses.dataclass(frozen=True)
class Rule:
    """How one kind of layer is converted, and what it asks of the quantizers around it."""

    convert: Callable[[Any, LayerSettings], nn.Module]
    quantized_input: bool = True
    quantized_output: Callable[[LayerSettings], bool] = lambda settings: False
    options: tuple[str, ...] = ()


def _adopt(
    kind: type[nn.Module], shape: tuple[str, ...], layer: Any, settings: LayerSettings
) -> nn.Module:
    arguments = {name: getattr(layer, name) for name in shape}
    # On the meta device, building the layer takes no memory and draws no random numbers.
    new = kind(**arguments, **settings.weight_options(), bias=False, device="meta")
    new.weight, new.bias = layer.weight, layer.bias
    return new


def _rule(kind: type[nn.Module], shape: tuple[str, ...]) -> Rule:
    return Rule(functools.partial(_adopt, kind, shape))


def _embedding(layer: nn.Embedding, settings: LayerSettings) -> nn.Module:
    names = ("num_embeddings", "embedding_dim", "padding_idx", "max_norm", "scale_grad_by_freq")
    arguments = {name: getattr(layer, name) for name in names}
    new = vnn.VecQEmbedding(**arguments, **settings.weight_options(), device="meta")
    new.weight = layer.weight
    return new


_CONV = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups")

LAYERS: dict[type[nn.Module], Rule] = {
    nn.Linear: _rule(vnn.VecQLinear, ("in_features", "out_features")),
    nn.Conv1d: _rule(vnn.VecQConv1d, (*_CONV, "padding_mode")),
    nn.Conv2d: _rule(vnn.VecQConv2d, (*_CONV, "padding_mode")),
    nn.ConvTranspose1d: _rule(vnn.VecQConvTranspose1d, (*_CONV, "output_padding")),
    nn.ConvTranspose2d: _rule(vnn.VecQConvTranspose2d, (*_CONV, "output_padding")),
    nn.Embedding: Rule(_embedding, quantized_input=False, quantized_output=lambda settings: True),
}


def torch_class(module: nn.Module) -> type[nn.Module] | None:
    """The layer of torch.nn whose computation `module` has, also through a subclass.

    A float class of our own counts as well, if `LAYERS` has a rule for it.
    """
    own = type(module)
    if own in LAYERS:
        return own
    stock = next(kind for kind in own.__mro__ if kind.__module__.startswith("torch.nn."))
    overridden = any(
        getattr(own, method, None) is not getattr(stock, method, None)
        for method in ("forward", "_conv_forward")
    )
    return None if overridden or stock is nn.Sequential else stock


def is_bare_layer(model: nn.Module) -> bool:
    """Whether a whole model is one of torch's layers, which `quantize` then calls "layer"."""
    return torch_class(model) is not None


def rule_for(module: nn.Module) -> Rule | None:
    kind = torch_class(module)
    return LAYERS.get(kind) if kind else None


def replace_layers(model: nn.Module, policy: Policy) -> None:
    """Convert in place. A layer known by two names stays one layer."""
    converted: dict[nn.Module, nn.Module] = {}
    for name, layer in list(model.named_modules(remove_duplicate=False)):
        if not (rule := rule_for(layer)):
            continue
        if layer not in converted:
            names = [name, getattr(layer, "known_as", name)]
            settings = policy.for_layer(*names, options=rule.options)
            if settings.weight_bits is None:
                converted[layer] = layer
            else:
                new = rule.convert(layer, settings).train(layer.training)
                converted[layer] = new.to(next(layer.parameters()).device)
                if hasattr(layer, "known_as"):
                    new.known_as = layer.known_as
                for inner, part in quantized_layers(new).items():
                    own = policy.for_layer(name, f"{name}.{inner}") if inner else settings
                    _configure(part, own if own.weight_bits else settings)
                    if not inner:
                        _keep_habits(part, layer)
        model.set_submodule(name, converted[layer])


def _configure(layer: QuantizedLayer, settings: LayerSettings) -> None:
    """Apply the overrides for one matrix of an LSTM, and choose levels for pruned weights."""
    quantizer, weight = layer.quantizer, layer.weight.detach()
    quantizer.bits = settings.weight_bits or quantizer.bits
    quantizer.lambda_, quantizer.zero_level = settings.lambda_, settings.zero_level
    if settings.per_channel and not isinstance(layer.module, nn.Embedding):
        quantizer.channel_dim = layer.module.output_channel_dim
    layer.note_float_weights()
    if settings.zero_level is None and is_pruned(weight) and quantizer.bits > 1:
        without = _error(weight, quantizer.solve(weight).value)
        quantizer.choose({"chosen_zero_level": weight.new_ones(())})
        if _error(weight, quantizer.solve(weight).value) >= without:
            quantizer.choose({})


def _keep_habits(layer: QuantizedLayer, original: nn.Module) -> None:
    """Carry over a mask of weights that must stay zero, and drop-connect."""
    quantizer = layer.quantizer
    quantizer.kept = getattr(original, "kept_weights", None)
    if quantizer.kept is not None and quantizer.zero_level is None and quantizer.bits > 1:
        quantizer.choose({"chosen_zero_level": layer.weight.new_ones(())})
    if noise := getattr(original, "weight_noise", None):
        quantizer.noise = noise.train(original.training)


def is_pruned(weight: Tensor) -> bool:
    """Whether many weights are exactly zero, though not all."""
    return not weight.is_meta and _PRUNED_SHARE <= (weight == 0).float().mean().item() < 1


def _error(weight: Tensor, quantized: Tensor) -> float:
    """The squared error on inputs whose mean equals their spread, as after a ReLU."""
    gap = (quantized - weight).reshape(len(weight), -1)
    return (gap.square().sum() + gap.sum(1).square().sum()).item()
