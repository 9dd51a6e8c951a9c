"""Mixed precision: each layer's weight bits under a size budget."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from vecq_hw.errors import VecQError
from vecq_hw.quant import orientation_loss, quantized_layers, set_weight_bits
from vecq_hw.quant.calibration import activation_quantizers
from vecq_hw.quant.running import as_inputs
from vecq_hw.training.loop import plain

_PROBE_BITS = 2
_EXACT_BITS = 16


def choose_bits(
    model: nn.Module, inputs: Any, mean_bits: float, choices: Sequence[int] = range(1, 9)
) -> dict[str, int]:
    """Bits for each VecQ layer of a trained model, within a budget for the model's size.

    A layer's cost at k bits is its orientation loss at k bits times its measured sensitivity, and
    the sum of costs is minimised exactly.

    Args:
        model: A quantized model. It is not changed.
        inputs: One batch of a few hundred samples.
        mean_bits: The most bits per weight, on average over the model.
        choices: The widths that a layer may get.

    Returns:
        The bits by layer name, for `set_weight_bits` or for `quantize(overrides=...)`.

    Raises:
        VecQError: If the model has no VecQ layers, or no mix of `choices` is small enough.

    Example:
        >>> set_weight_bits(qmodel, choose_bits(qmodel, x, mean_bits=2.5))
    """
    if not quantized_layers(model):
        raise VecQError("The model has no VecQ layers. Pass the result of vecq_hw.quantize.")
    if not choices or not min(choices) <= mean_bits < math.inf:
        raise VecQError(f"No mix of {list(choices)} bits has a mean of {mean_bits}. Raise it.")
    probe = _probe(model)
    layers = quantized_layers(probe)
    gains = _sensitivities(probe, as_inputs(probe, inputs))
    costs = np.array([[gains[n] * _orientation(probe, n, k) for k in choices] for n in layers])
    counts = np.array([layer.weight.numel() for layer in layers.values()])
    chosen = cheapest(costs, np.outer(counts, choices), math.floor(mean_bits * counts.sum()))
    return {name: choices[index] for name, index in zip(layers, chosen, strict=True)}


def cheapest(costs: np.ndarray, sizes: np.ndarray, budget: int) -> list[int]:
    """One column of each row, with the least total cost among those whose sizes fit `budget`."""
    rows, columns = costs.shape
    # Costs fall fourfold with each bit; scale them so that the solver's tolerance is negligible.
    scaled = costs / (costs.max() or 1.0) * 1e6
    unit = np.gcd.reduce(sizes.ravel())
    result = optimize.milp(
        scaled.ravel(),
        integrality=1,
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(np.kron(np.eye(rows), np.ones(columns)), 1, 1),
            optimize.LinearConstraint(sizes.ravel() // unit, ub=budget // unit),
        ],
        options={"mip_rel_gap": 0},
    )
    return result.x.reshape(rows, columns).argmax(1).tolist()


def _probe(model: nn.Module) -> nn.Module:
    """A copy without dropout whose BatchNorm and ranges follow the batch, as they would retrain."""
    probe = copy.deepcopy(model).eval()
    for module in probe.modules():
        if isinstance(module, _BatchNorm):
            module.train()
    for quantizer in activation_quantizers(probe):
        quantizer.training, quantizer.momentum = True, 1.0
    for layer in quantized_layers(probe).values():
        # A calibration would flatter the one width that it was made for.
        layer.quantizer.choose({})
    return probe


@torch.no_grad()
def _sensitivities(probe: nn.Module, inputs: tuple[Tensor, ...]) -> dict[str, float]:
    """The outputs' mean squared change for each unit of one layer's orientation loss."""
    exact = dict.fromkeys(quantized_layers(probe), _EXACT_BITS)
    set_weight_bits(probe, exact)
    reference = _outputs(probe, inputs)
    gains = {}
    for name in exact:
        loss = _orientation(probe, name, _PROBE_BITS)
        change = (_outputs(probe, inputs) - reference).square().mean().item()
        if not math.isfinite(change):
            raise VecQError("The model's outputs are not finite. Remove NaN from the inputs.")
        gains[name] = change / loss if loss > 0 else 0.0
        set_weight_bits(probe, exact)
    return gains


def _outputs(probe: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
    result = probe(*inputs)
    parts = result if type(result) in (tuple, list) else [result]
    return torch.cat([plain(part).flatten() for part in parts])


def _orientation(probe: nn.Module, name: str, bits: int) -> float:
    set_weight_bits(probe, {name: bits})
    layer = quantized_layers(probe)[name]
    weight = layer.weight.detach()
    return orientation_loss(weight, layer.proxy.tensor_quant.solve(weight).value).item()
