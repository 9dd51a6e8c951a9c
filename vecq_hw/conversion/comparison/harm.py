"""Finds the quantizers that harm a model most, by running it with one of them at a time."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from vecq_hw.conversion.comparison.errors import OutputGaps
from vecq_hw.conversion.comparison.fixes import Change, advise
from vecq_hw.conversion.comparison.result import QuantizerHarm
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.layer_rounding import Solution, find_targets, float_moments
from vecq_hw.conversion.post_training.matrices import MatrixForm, has_matrix_form
from vecq_hw.conversion.sites import Site, switched_off
from vecq_hw.quant.activations import ActivationQuantizer
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.inventory import quantized_layers
from vecq_hw.quant.running import output_tensors, run_example
from vecq_hw.quant.weights import WeightProxy

_TRIED_IN_FULL = 3
_GROUPS = 8


class Trial:
    """Runs `twin`, a model whose quantizers are on, with all but a few of `sites` switched off.

    A calibrated layer has been fitted to the errors of those before it. To see it alone, `twin`
    must hold the float weights, and they are rounded afresh in the same way.
    """

    def __init__(
        self, twin: nn.Module, batches: Sequence[Batch], sites: Sequence[Site], refit: bool = False
    ) -> None:
        self.twin, self.batches, self.sites = twin, batches, sites
        graph = twin.program.graph if isinstance(twin, QuantizedModel) else None
        targets = find_targets(twin, graph) if refit else {}
        self._targets = {
            t.layer.proxy: t for t in targets.values() if t.layer.quantizer.is_calibrated
        }
        measured = [
            [t.layer.name] for t in self._targets.values() if has_matrix_form(t.layer.module)
        ]
        self._solutions: dict[tuple[WeightProxy, int], Solution] = {}
        with switched_off(twin, self.sites):
            self._moments = float_moments(twin, measured, batches)
            self._wanted = [output_tensors(run_example(twin, batch)) for batch in batches]

    def harm(self, sites: Sequence[Site], change: Change | None = None) -> float:
        """The outputs' error with only `sites` on, each as `change` would make it."""
        refitted = [site for site in sites if site.quantizers[0] in self._targets]
        off = [site for site in self.sites if site not in sites or site in refitted]
        gaps = OutputGaps()
        with switched_off(self.twin, off), contextlib.ExitStack() as stack:
            for site in sites:
                if site in refitted:
                    bits = (change or {}).get("weight_bits", site.bits)
                    self._refit(site.quantizers[0], bits, stack)
                elif change is not None:
                    self._change(site.quantizers[0], change, stack)
            for batch, wanted in zip(self.batches, self._wanted, strict=True):
                gaps.add(wanted, output_tensors(run_example(self.twin, batch)), len(batch[0]))
        return gaps.harm

    def ranking(
        self, among: Sequence[Site] = (), advised: int = _TRIED_IN_FULL
    ) -> list[QuantizerHarm]:
        """The sites with the most harmful first. Fixes are tried for the first `advised`."""
        sites = among or self.sites
        harms = sorted(((self.harm([site]), site) for site in sites), key=lambda pair: -pair[0])
        return [
            advise(site, harm, functools.partial(self.harm, [site]) if rank < advised else None)
            for rank, (harm, site) in enumerate(harms)
        ]

    def worst(self) -> QuantizerHarm:
        """Narrows the search by groups, so that a deep model takes few runs."""
        sites = self.sites
        while len(sites) > 2 * _GROUPS:
            groups = [
                sites[i * len(sites) // _GROUPS : (i + 1) * len(sites) // _GROUPS]
                for i in range(_GROUPS)
            ]
            sites = [site for group in sorted(groups, key=self.harm)[-2:] for site in group]
        return self.ranking(sites, advised=1)[0]

    def _refit(self, proxy: WeightProxy, bits: int, stack: contextlib.ExitStack) -> None:
        target = self._targets[proxy]
        if (proxy, bits) not in self._solutions:
            self._solutions[proxy, bits] = target.solve(self._moments.get(target.layer.name), bits)
        solution = self._solutions[proxy, bits]
        value = (solution.direction * solution.scale).to(target.layer.weight)
        stack.enter_context(proxy.register_forward_hook(lambda *_: value))
        if solution.shift is not None:
            layer = target.layer.module
            shift = solution.shift.view(-1, *[1] * (-1 - MatrixForm(layer).channel_axis))
            stack.enter_context(layer.register_forward_hook(functools.partial(_shifted, shift)))

    def _change(self, proxy: Any, change: Change, stack: contextlib.ExitStack) -> None:
        def assign(owner: Any, name: str, value: Any) -> None:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        if isinstance(proxy, WeightProxy):
            quantizer = proxy.tensor_quant
            assign(quantizer, "bits", change.get("weight_bits", quantizer.bits))
            assign(quantizer, "lambda_", change.get("lambda_", quantizer.lambda_))
            if change.get("per_channel"):
                assign(quantizer, "channel_dim", proxy.tracked_module_list[0].output_channel_dim)
            return
        old = proxy.quantizer
        new = ActivationQuantizer(
            change.get("act_bits", old.bits), old.signed, old.statistic, old.momentum, old.max_value
        )
        assign(proxy.fused_activation_quant_proxy, "tensor_quant", new.eval().to(old.range.device))
        new.calibrating = True
        for batch in self.batches:
            run_example(self.twin, batch)
        new.calibrating = False


def _shifted(shift: Tensor, layer: nn.Module, args: Any, y: Tensor) -> Tensor:
    return y + shift.to(y.dtype)


def is_calibrated(model: nn.Module) -> bool:
    return any(layer.quantizer.is_calibrated for layer in quantized_layers(model).values())
