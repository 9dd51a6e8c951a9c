"""The steps of `quantize`."""

from __future__ import annotations

import collections
from typing import Any

from torch import nn

from vecq_hw.conversion.capture import capture
from vecq_hw.conversion.kinds import classify
from vecq_hw.conversion.placement import Placer, pooling_first
from vecq_hw.conversion.refusals import (
    has_loose_weights,
    require_float_layers,
    require_integer_forms,
    require_no_loose_weights,
)
from vecq_hw.conversion.replacement import replace_layers, torch_class
from vecq_hw.conversion.settings import LayerSettings, Overrides, Policy
from vecq_hw.quant.activations import Statistic
from vecq_hw.quant.calibration import activation_quantizers, calibrate
from vecq_hw.quant.inventory import require_finite
from vecq_hw.quant.method import Lambda
from vecq_hw.quant.running import as_inputs, duplicate, require_module, unwrapped
from vecq_hw.quant.template import checked_bits


def quantize(
    model: nn.Module,
    example_input: Any,
    weight_bits: int | None = 2,
    act_bits: int | None = 8,
    *,
    per_channel: bool = False,
    lambda_: Lambda = "template",
    act_statistic: Statistic = "auto",
    input_bits: int | None = None,
    input_signed: bool = True,
    overrides: Overrides | None = None,
) -> nn.Module:
    """A copy of `model` with VecQ weights and quantized activations, ready to train or calibrate.

    `example_input` is a tensor or a tuple of tensors with a batch axis. With `act_bits=None` only
    the weights are quantized. The input gets `input_bits`, by default `act_bits` but at least 8.

    `overrides` maps the name of a layer or block, or a glob, to weight
    bits or to a dict of `weight_bits`, `act_bits`, `per_channel`, `lambda_`, `act_statistic` and
    an LSTM's `state_bits`.
    """
    defaults = LayerSettings(weight_bits, act_bits, per_channel, lambda_, act_statistic)
    policy = Policy(defaults, overrides or {})
    if input_bits is not None:
        checked_bits(input_bits, "input_bits")
    root = _float_copy(model)
    inputs = as_inputs(root, example_input)
    if policy.quantizes_activations or has_loose_weights(root, inputs, policy):
        root = capture(root, inputs)
        graph = root.program.graph
        classify(graph, root)
        if policy.quantizes_activations:
            require_integer_forms(graph)
            Placer(root, graph, policy, input_bits, input_signed).run()
            root.program.training = pooling_first(graph)
        require_no_loose_weights(root, graph, policy)
    replace_layers(root, policy)
    policy.require_all_used()
    if quantizers := activation_quantizers(root):
        for quantizer in quantizers:
            quantizer.to(inputs[0].device)
        # The example gives provisional ranges, which the first real batch replaces.
        calibrate(root, [inputs])
        for quantizer in quantizers:
            quantizer.batches.zero_()
    return root


def _float_copy(model: nn.Module) -> nn.Module:
    require_module(model, "quantize")
    model = unwrapped(model)
    require_float_layers(model)
    require_finite(model)
    if torch_class(model):
        return nn.Sequential(collections.OrderedDict(layer=duplicate(model))).train(model.training)
    return duplicate(model)
