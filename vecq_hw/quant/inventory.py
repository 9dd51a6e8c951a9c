"""Lists a model's VecQ layers and changes their bits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from vecq_hw.errors import VecQError
from vecq_hw.quant.method import modulus_loss, orientation_loss
from vecq_hw.quant.template import checked_bits
from vecq_hw.quant.weights import WeightProxy, WeightQuantizer


@dataclass(frozen=True)
class QuantizedLayer:
    """A live view of one weight tensor and its VecQ quantizer."""

    name: str
    proxy: WeightProxy

    @property
    def weight(self) -> Tensor:
        """The float weights."""
        return self.proxy.tracked_parameter_list[0]

    @property
    def module(self) -> Any:
        """The torch layer that holds the weights."""
        return self.proxy.tracked_module_list[0]

    @property
    def quantizer(self) -> WeightQuantizer:
        return self.proxy.tensor_quant

    @property
    def bits(self) -> int:
        return self.quantizer.bits

    def note_float_weights(self) -> None:
        """Remember that the weights are the float model's, so that training can be told later."""
        self.quantizer.float_digest = self._digest()

    @property
    def has_float_weights(self) -> bool:
        """Whether the weights are as `note_float_weights` found them."""
        noted = self.quantizer.float_digest
        return noted is not None and math.isclose(noted, self._digest(), rel_tol=1e-9)

    def _digest(self) -> float:
        weight = self.weight.detach()
        return 0.0 if weight.is_meta else weight.cpu().abs().sum(dtype=torch.float64).item()

    @torch.no_grad()
    def figures(self) -> dict[str, float | list[float]]:
        """Bits, lambda, sigma and alpha (lists if per channel), and both losses."""
        solved = self.quantizer.solve(self.weight)
        factors = {"lambda": solved.lambda_, "sigma": solved.sigma, "alpha": solved.alpha}
        value = solved.value
        return {
            "bits": self.bits,
            **{key: x.flatten().tolist() if x.dim() else x.item() for key, x in factors.items()},
            "orientation_loss": orientation_loss(self.weight, value).item(),
            "modulus_loss": modulus_loss(self.weight, value).item(),
        }


def quantized_layers(model: nn.Module) -> dict[str, QuantizedLayer]:
    """List the layers that have VecQ weights.

    Args:
        model: A result of `quantize`, or a model built by hand.

    Returns:
        A view of each layer, by name. It has `bits`, `weight`, `module` and `figures()`.

    Example:
        >>> {layer.bits for layer in quantized_layers(qmodel).values()}
        {4}
    """
    layers = (
        QuantizedLayer(name.rpartition(".")[0], module)
        for name, module in model.named_modules()
        if isinstance(module, WeightProxy)
    )
    return {layer.name: layer for layer in layers}


def set_weight_bits(model: nn.Module, bits: Mapping[str, int]) -> None:
    """Change the weight bits of some layers in place. Bits are not part of a state_dict.

    Args:
        model: A model with VecQ layers.
        bits: The new bits, by the names that `quantized_layers` gives.

    Raises:
        VecQError: If a name or a number of bits is wrong. Nothing changes then.

    Example:
        >>> first = next(iter(quantized_layers(qmodel)))
        >>> set_weight_bits(qmodel, {first: 8})
    """
    layers = quantized_layers(model)
    if unknown := [name for name in bits if name not in layers]:
        raise VecQError(f"{unknown[0]!r} is not a VecQ layer. The model has {list(layers)}.")
    checked = {name: checked_bits(k, f"The bits of {name!r}") for name, k in bits.items()}
    for name, k in checked.items():
        layers[name].quantizer.bits = k


def require_finite(model: nn.Module) -> None:
    """Name the first parameter or buffer that holds NaN or infinity. A mask may hold -inf."""
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        may_be_mask = tensor.dim() != 1
        if may_be_mask and tensor.is_floating_point() and not isinstance(tensor, nn.Parameter):
            tensor = tensor.clamp(min=0)
        if not tensor.is_meta and not tensor.isfinite().all():
            raise VecQError(
                f"{name!r} holds NaN or infinity. "
                "Load a sound checkpoint, or lower the learning rate if training diverged."
            )
