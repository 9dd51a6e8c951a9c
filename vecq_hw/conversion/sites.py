"""Lists the places where a model rounds, and switches them off."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from brevitas.proxy import ActQuantProxyFromInjector
from brevitas.proxy.parameter_quant import WeightQuantProxyFromInjectorBase
from brevitas.quant_tensor import QuantTensor
from torch import nn

from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.nn.fixed_point import GridRounding
from vecq_hw.nn.recurrent import Recurrent
from vecq_hw.nn.recurrent.direction import FirstState, StateQuantizer
from vecq_hw.quant.activations import ActivationProxy
from vecq_hw.quant.running import duplicate
from vecq_hw.quant.weights import WeightProxy

_FIXED = (GridRounding, FirstState)


@dataclass(frozen=True, eq=False)
class Site:
    """One quantizer, or all those inside a recurrent layer.

    `layer` is the name that an override for it goes by.
    """

    layer: str
    kind: Literal["weights", "activations", "state"]
    bits: int
    quantizers: tuple[Any, ...]


def find_sites(model: nn.Module) -> list[Site]:
    """Every quantizer of weights or activations, also Brevitas's own, in the model's order."""
    nodes = model.program.graph.nodes if isinstance(model, QuantizedModel) else ()
    placed = {node.target: node.meta["rounds"] for node in nodes if "rounds" in node.meta}
    carried = [m for m in model.modules() if isinstance(m, StateQuantizer)]
    sites, inside = [], set()
    for path, module in model.named_modules():
        layer = path.rpartition(".")[0]
        if isinstance(module, Recurrent) and module.state_bits:
            members = [m for m in module.modules() if isinstance(m, _FIXED) or _is_act(m)]
            members += [m for m in carried if f".{path}".endswith(f".{m.layer}")]
            sites.append(Site(path, "state", module.state_bits, tuple(members)))
            inside.update(members)
        elif isinstance(module, WeightQuantProxyFromInjectorBase) and module.is_quant_enabled:
            bits = module.tensor_quant.bits if isinstance(module, WeightProxy) else _bits(module)
            name = getattr(model.get_submodule(layer), "known_as", layer)
            sites.append(Site(name, "weights", bits, (module,)))
        elif _is_act(module) and module not in inside:
            bits = module.quantizer.bits if isinstance(module, ActivationProxy) else _bits(module)
            name = placed.get(layer) or placed.get(layer.removesuffix(".layer"), layer)
            sites.append(Site(name, "activations", bits, (module,)))
    return sites


def placed_quantizers(model: nn.Module) -> dict[str, Any]:
    """The layers that `quantize` added to round activations, by name."""
    nodes = model.program.graph.nodes if isinstance(model, QuantizedModel) else ()
    return {n.target: model.get_submodule(n.target) for n in nodes if "rounds" in n.meta}


def unrounded_copy(model: nn.Module) -> nn.Module:
    """A copy in evaluation mode whose quantizers are all switched off."""
    twin = duplicate(model).eval()
    _switch_off(twin, find_sites(twin), contextlib.ExitStack())
    return twin


def _is_act(module: nn.Module) -> bool:
    return isinstance(module, ActQuantProxyFromInjector) and module.is_quant_enabled


def _bits(proxy: Any) -> int:
    return int(proxy.quant_injector.bit_width)


@contextlib.contextmanager
def switched_off(model: nn.Module, sites: Iterable[Site]) -> Iterator[None]:
    """Within, `sites` hand on float values. A ReLU that is part of one still applies."""
    with contextlib.ExitStack() as stack:
        _switch_off(model, sites, stack)
        yield


def _switch_off(model: nn.Module, sites: Iterable[Site], restoring: contextlib.ExitStack) -> None:
    # Layers that pass QuantTensors on need the scales, so there only the values are exchanged.
    needs_scales = any(getattr(m, "return_quant_tensor", False) for m in model.modules())
    for quantizer in (q for site in sites for q in site.quantizers):
        if needs_scales and not isinstance(quantizer, _FIXED):
            restoring.enter_context(quantizer.register_forward_hook(_unrounded))
        else:
            restoring.callback(setattr, quantizer, "disable_quant", quantizer.disable_quant)
            quantizer.disable_quant = True


def _unrounded(proxy: Any, args: tuple[Any, ...], result: Any) -> Any:
    value = args[0].value if isinstance(args[0], QuantTensor) else args[0]
    if isinstance(proxy, ActQuantProxyFromInjector):
        value = proxy.fused_activation_quant_proxy.activation_impl(value)
    if isinstance(proxy, ActivationProxy):
        value = value.clamp(max=proxy.quantizer.max_value)
    return result.set(value=value) if isinstance(result, QuantTensor) else value
