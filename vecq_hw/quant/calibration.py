"""Measures activation ranges on data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from brevitas.core.scaling import ParameterFromRuntimeStatsScaling
from brevitas.core.stats.stats_wrapper import _RuntimeStats
from brevitas.core.zero_point import ParameterFromRuntimeZeroPoint
from brevitas.proxy import ActQuantProxyFromInjector
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from vecq_hw.quant.activations import ActivationProxy, ActivationQuantizer
from vecq_hw.quant.batches import run_batches
from vecq_hw.quant.running import evaluating

# Brevitas's collectors multiply their first statistic into a 1, or add it to a 0.
_COLLECTORS = {
    ParameterFromRuntimeStatsScaling: 1.0,
    _RuntimeStats: 1.0,
    ParameterFromRuntimeZeroPoint: 0.0,
}


def measure_ranges(model: nn.Module, batches: Iterable[Any], *, batch_norm: bool = False) -> None:
    """Measure every activation range anew, in place. On an error nothing changes."""
    quantizers = activation_quantizers(model)
    norms = [m for m in model.modules() if batch_norm and isinstance(m, _BatchNorm)]
    collectors: list[Any] = [
        m for proxy in _stock_proxies(model).values() for m in _collectors(proxy)
    ]
    momenta, counters = [norm.momentum for norm in norms], [m.counter for m in collectors]
    changing = [x for m in (*quantizers, *norms) for x in m.buffers()]
    changing += [x for m in collectors for x in _own_tensors(m)]
    saved = [(x, x.detach().clone()) for x in changing]
    try:
        with evaluating(model):
            for quantizer in quantizers:
                quantizer.batches.zero_()
                quantizer.calibrating = True
            for norm in norms:
                # With no momentum and no batches counted, the result is the plain average.
                norm.momentum, norm.training = None, True
                if norm.num_batches_tracked is not None:
                    norm.num_batches_tracked.zero_()
            for collector in collectors:
                collector.counter = 0
                for x in _own_tensors(collector):
                    x.fill_(_COLLECTORS[type(collector)])
            for proxy in _stock_proxies(model).values():
                proxy.train()  # Brevitas collects its statistics in training mode.
            run_batches(model, batches)
    except BaseException:
        for x, before in saved:
            x.detach().copy_(before)
        for collector, counter in zip(collectors, counters, strict=True):
            collector.counter = counter
        raise
    finally:
        for quantizer in quantizers:
            quantizer.calibrating = False
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.momentum = momentum


def activation_quantizers(model: nn.Module) -> list[ActivationQuantizer]:
    return [m for m in model.modules() if isinstance(m, ActivationQuantizer)]


def learned_ranges(model: nn.Module) -> list[str]:
    """The layers of Brevitas whose range is a parameter that no statistic sets."""
    return [
        name.rpartition(".")[0]
        for name, proxy in _stock_proxies(model).items()
        if list(proxy.parameters()) and not _collectors(proxy)
    ]


def _stock_proxies(model: nn.Module) -> dict[str, nn.Module]:
    return {
        name: m
        for name, m in model.named_modules()
        if isinstance(m, ActQuantProxyFromInjector)
        and not isinstance(m, ActivationProxy)
        and m.is_quant_enabled
    }


def _collectors(proxy: nn.Module) -> list[nn.Module]:
    return [m for m in proxy.modules() if type(m) in _COLLECTORS]


def _own_tensors(module: nn.Module) -> list[torch.Tensor]:
    return [*module.buffers(recurse=False), *module.parameters(recurse=False)]
