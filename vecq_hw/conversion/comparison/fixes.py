"""The changes that might lessen a quantizer's harm, and how to say them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from vecq_hw.conversion.comparison.result import QuantizerHarm, percent
from vecq_hw.conversion.post_training.matrices import has_matrix_form
from vecq_hw.conversion.sites import Site
from vecq_hw.nn.recurrent.equations import STATE_BITS
from vecq_hw.quant.activations import ActivationProxy
from vecq_hw.quant.template import MAX_BITS
from vecq_hw.quant.weights import WeightProxy

#: The options of an override. With none, an activation's range is only measured anew.
Change = dict[str, Any]

#: A fix must leave at most this share of the harm, and no more than this error.
_CURED_SHARE, _CURED_ERROR = 0.5, 0.15


def advise(site: Site, harm: float, measure: Callable[[Change], float] | None) -> QuantizerHarm:
    """The cheapest fix that `measure` finds to work, or without it two more bits."""
    changes, left = _changes(site), None
    if measure and site.kind != "state":
        for change in changes:
            left = measure(change)
            if left <= min(_CURED_SHARE * harm, _CURED_ERROR):
                changes = [change]
                break
    else:
        changes = [x for x in changes if _bits(x) > site.bits + 1][:1] or changes
    override = {site.layer: changes[-1]} if changes and changes[-1] else None
    if override:
        advice = f"use overrides={override!r}"
    elif changes:
        advice = "calibrate on data like this, which its range may not fit"
    else:
        advice = "no override can give it more bits"
    if left is not None:
        advice += f", which leaves {percent(left)}"
    return QuantizerHarm(site.layer, site.kind, site.bits, harm, override, left, advice)


def _changes(site: Site) -> list[Change]:
    """The cheapest first. Brevitas's own quantizers have none."""
    proxy = site.quantizers[0]
    widths = {site.bits + 1, site.bits + 2, 6, 8, 12, MAX_BITS}
    wider = sorted(bits for bits in widths if site.bits < bits <= MAX_BITS)
    if site.kind == "state":
        return [{"state_bits": STATE_BITS[-1]}] if site.bits < STATE_BITS[-1] else []
    if isinstance(proxy, ActivationProxy):
        return [{}, *({"act_bits": bits} for bits in wider)]
    if not isinstance(proxy, WeightProxy):
        return []
    finer = _finer_scales(proxy)
    return [finer] * bool(finer) + [{"weight_bits": bits, **finer} for bits in wider]


def _finer_scales(proxy: WeightProxy) -> Change:
    """The options that cost no bits. A calibrated layer has no use for them."""
    quantizer, change = proxy.tensor_quant, Change()
    if not quantizer.is_calibrated:
        if quantizer.channel_dim is None and has_matrix_form(proxy.tracked_module_list[0]):
            change["per_channel"] = True
        if quantizer.lambda_ != "search":
            change["lambda_"] = "search"
    return change


def _bits(change: Change) -> int:
    return max((value for key, value in change.items() if key.endswith("_bits")), default=0)
