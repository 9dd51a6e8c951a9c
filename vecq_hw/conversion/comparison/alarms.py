"""The texts of AccuracyWarning."""

from __future__ import annotations

from collections.abc import Sequence

from torch import nn

from vecq_hw.conversion.comparison.harm import Trial
from vecq_hw.conversion.comparison.result import QuantizerHarm, percent
from vecq_hw.conversion.sites import find_sites
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.inventory import QuantizedLayer, quantized_layers
from vecq_hw.quant.method import modulus_loss, steer_and_drive

#: An output error that is worth a word if a mere option would remove it.
_AVOIDABLE_ERROR = 0.1
_AVOIDABLE_FACTOR = 4


def ruin_message(reason: str, worst: QuantizerHarm, otherwise: str) -> str:
    return (
        f"The quantized model is far from the float model: {reason}. The most harm comes from "
        f"{worst.description}, which alone put the outputs off by {percent(worst.harm)}. "
        f"Fix: {worst.advice}. {otherwise}. vecq_hw.compare ranks all quantizers."
    )


def clipping_message(model: nn.Module, batches: Sequence[Batch], error: float) -> str | None:
    """If the template, which is made for normal weights, wastes a layer's bits by clipping."""
    if error < _AVOIDABLE_ERROR:
        return None
    clipped = {layer.proxy for layer in quantized_layers(model).values() if _is_clipped(layer)}
    sites = [site for site in find_sites(model) if site.quantizers[0] in clipped]
    worst = Trial(model, batches, sites).worst() if sites else None
    if not worst or worst.harm < _AVOIDABLE_ERROR:
        return None
    return (
        f"The Gaussian template clips the largest of {worst.description}, which puts the outputs "
        f"off by {percent(worst.harm)}. Fix: pass the data to quantize as calibration=, or use "
        "lambda_='search'."
    )


def _is_clipped(layer: QuantizedLayer) -> bool:
    quantizer, weight = layer.quantizer, layer.weight.detach()
    if quantizer.lambda_ != "template":
        return False
    searched = steer_and_drive(weight, quantizer.levels, "search", quantizer.channel_dim)
    losses = [modulus_loss(weight, x.value) for x in (quantizer.solve(weight), searched)]
    return bool(losses[0] > _AVOIDABLE_FACTOR**2 * losses[1])
