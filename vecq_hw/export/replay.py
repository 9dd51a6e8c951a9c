"""Runs a quantized torch model with the codes of its activation quantizers exchanged."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from brevitas.core.quant import RescalingIntQuant
from brevitas.proxy.runtime_quant import ActQuantProxyFromInjector, TruncQuantProxyFromInjector
from brevitas.quant_tensor import IntQuantTensor, QuantTensor
from torch import Tensor, nn

from vecq_hw.errors import VecQError
from vecq_hw.nn.fixed_point import GridRounding

_QUANTIZERS = (ActQuantProxyFromInjector, TruncQuantProxyFromInjector, GridRounding)

#: Takes a quantizer's codes, 0 and 1 if bipolar, and gives those that the model goes on with.
Exchange = Callable[[np.ndarray], np.ndarray]


def replay(
    model: nn.Module, inputs: Sequence[np.ndarray], exchange: Exchange | None = None
) -> list[np.ndarray]:
    """The model's outputs in eval mode. Its modes and hooks are left as they were."""
    if not isinstance(model, nn.Module):
        raise VecQError(f"The model to compare with must be a torch module, not {type(model)}.")
    device = next((p.device for p in model.parameters()), None)
    with contextlib.ExitStack() as stack, torch.no_grad():
        for module in model.modules():
            stack.callback(setattr, module, "training", module.training)
            # A disabled proxy passes on what it is given, which may be a layer's sums.
            enabled = getattr(module, "is_quant_enabled", True)
            if exchange and isinstance(module, _QUANTIZERS) and enabled:
                hook = module.register_forward_hook(lambda m, _, y: _exchanged(m, y, exchange))
                stack.callback(hook.remove)
        model.eval()
        tensors = (torch.tensor(x, device=device) for x in inputs)
        return [y.float().cpu().numpy() for y in _leaves(model(*tensors))]


def _exchanged(module: nn.Module, y: Any, exchange: Exchange) -> Any:
    if isinstance(module, GridRounding) and module.grid:
        scale = module.grid.scale
        return y.new_tensor(exchange((y / scale).round().cpu().numpy())) * scale
    if not isinstance(y, IntQuantTensor):
        return y
    bipolar = y.signed and bool((y.bit_width == 1).all()) and not _rounds_to_integers(module)
    codes = (y.value / y.scale + y.zero_point).round()
    codes = codes.new_tensor(exchange(((codes + 1) / 2 if bipolar else codes).cpu().numpy()))
    return y.set(value=((2 * codes - 1 if bipolar else codes) - y.zero_point) * y.scale)


def _rounds_to_integers(module: nn.Module) -> bool:
    """With one signed bit, such a quantizer has the codes -1 and 0."""
    return any(isinstance(part, RescalingIntQuant) for part in module.modules())


def _leaves(result: Any) -> Iterator[Tensor]:
    if isinstance(result, QuantTensor):
        yield result.value
    elif isinstance(result, Tensor):
        yield result
    elif isinstance(result, Mapping | list | tuple):
        for item in result.values() if isinstance(result, Mapping) else result:
            yield from _leaves(item)
