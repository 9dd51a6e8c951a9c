"""The steps of `quantize`."""

from __future__ import annotations

import collections
import contextlib
from typing import Any

from torch import Tensor, fx, nn
from torch.export import ExportedProgram

from vecq_hw.conversion import rules  # noqa: F401 (they register themselves)
from vecq_hw.conversion.capture import capture
from vecq_hw.conversion.checks import RewriteCheck
from vecq_hw.conversion.comparison import warn_if_ruined
from vecq_hw.conversion.kinds import classify
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.parametrizations import make_weights_plain
from vecq_hw.conversion.placement import place_quantizers
from vecq_hw.conversion.post_training.procedure import fit_to_data
from vecq_hw.conversion.programs import float_model
from vecq_hw.conversion.progress import Progress, reporting
from vecq_hw.conversion.refusals import (
    has_loose_weights,
    require_float_layers,
    require_no_loose_weights,
    to_quantize,
)
from vecq_hw.conversion.replacement import is_bare_layer, replace_layers
from vecq_hw.conversion.samples import split_samples
from vecq_hw.conversion.settings import LayerSettings, Overrides, Policy
from vecq_hw.conversion.sites import find_sites
from vecq_hw.conversion.stand_ins import put_in_stand_ins
from vecq_hw.conversion.tracer import Tracer
from vecq_hw.conversion.trial import needs_trial, try_deployment
from vecq_hw.errors import VecQError
from vecq_hw.quant.activations import Statistic
from vecq_hw.quant.batches import Batch, input_count, read_batches
from vecq_hw.quant.calibration import activation_quantizers, measure_ranges
from vecq_hw.quant.inventory import require_finite
from vecq_hw.quant.method import Lambda
from vecq_hw.quant.pickling import refuse_pickling
from vecq_hw.quant.running import as_inputs, duplicate, evaluating, explained
from vecq_hw.quant.template import checked_bits

_LAST_RESORT = "Write the step that fails with torch.nn layers and plain operations on tensors"


def quantize(
    model: nn.Module | ExportedProgram,
    example_input: Any,
    weight_bits: int | None = 2,
    act_bits: int | None = 8,
    *,
    calibration: Any = None,
    per_channel: bool | None = None,
    lambda_: Lambda = "template",
    zero_level: bool | None = None,
    act_statistic: Statistic = "auto",
    input_bits: int | None = None,
    input_signed: bool = True,
    overrides: Overrides | None = None,
    progress: Progress | bool | None = None,
    trial: bool = True,
) -> nn.Module:
    """A copy of `model` with VecQ weights and quantized activations.

    With `calibration` the copy is ready to export. Without, train it or pass it to `calibrate`.

    Args:
        model: The float model: a torch module, TorchScript or a torch.export program. It is not
            changed.
        example_input: A tensor, or a tuple of them, with a batch axis.
        weight_bits: From 1 to 16, or None for float weights.
        act_bits: From 1 to 16. With None only the weights are quantized.
        calibration: Real inputs, from about a hundred up: an array of samples, a list of batches
            or a DataLoader. Labels in a batch are ignored. The weights' levels, all scales and
            all ranges are fitted so that the copy computes what `model` does on them.
        per_channel: Whether each output channel has a scale of its own. By default it has with
            `calibration`, and not without.
        lambda_: The steering step in units of sigma: "template", "search" or a number.
            `calibration` finds the steps itself.
        zero_level: Whether the weights take whole levels, which include zero. By default only a
            pruned layer does, and only if that is more accurate.
        act_statistic: How a range is measured: "max", "search" or "auto".
        input_bits: For the model's input. By default `act_bits`, but at least 8.
        input_signed: False gains a bit on inputs that are never negative.
        overrides: Maps the name of a layer or block, or a glob, to weight bits or to a dict of
            `weight_bits`, `act_bits`, `per_channel`, `lambda_`, `zero_level`, `act_statistic`
            and a recurrent layer's `state_bits`.
        progress: False for silence, or a function of the steps done and the steps in all. By
            default a calibration shows its progress on standard error.
        trial: Whether to export and compile the copy once, so that nothing is refused only after
            training. Networks of plain layers need no trial, and get none.

    Returns:
        A torch module whose layers keep their names, in the mode that `model` is in.

    Raises:
        UnsupportedError: If a step of the model has no integer form, or the trial fails.
        VecQError: If an option or the data is wrong, or the rewritten model would differ.

    Warns:
        AccuracyWarning: If the copy is far from `model`.

    Example:
        >>> model, x = torch.nn.Linear(8, 2), torch.randn(256, 8)
        >>> qmodel = quantize(model, x[:1], weight_bits=4, calibration=x)
    """
    per_channel = calibration is not None if per_channel is None else per_channel
    defaults = LayerSettings(
        weight_bits, act_bits, per_channel, lambda_, act_statistic, zero_level=zero_level
    )
    policy = Policy(defaults, overrides or {})
    if input_bits is not None:
        checked_bits(input_bits, "input_bits")
    with explained("The model cannot be converted", _LAST_RESORT):
        model = float_model(model, "quantize")
        root = _float_copy(model)
        inputs = as_inputs(root, example_input)
        root = _traced_if_needed(root, inputs, policy)
        rewrite, on_trial = RewriteCheck(root, inputs), False
        if isinstance(root, QuantizedModel):
            classify(root.program.graph, root)
            if policy.quantizes_activations:
                on_trial = trial and needs_trial(root)
                place_quantizers(root, policy, input_bits, input_signed)
            require_no_loose_weights(root, root.program.graph, policy)
        graph = None if calibration is None else _graph(root, inputs)
        replace_layers(root, policy)
        policy.require_all_used()
        _guess_ranges(root, inputs)
        rewrite.require_same(root)
        if on_trial and policy.quantizes_everything:
            try_deployment(root, inputs)
    if find_sites(root):
        refuse_pickling(root)
    if calibration is not None:
        with reporting(progress) as report:
            data = split_samples(root, read_batches(root, calibration))
            fit_to_data(root, graph, data, report)
        warn_if_ruined(model, root, data.held_out or data.fitting, stacklevel=3)
    elif not (activation_quantizers(root) or model.training) and all(map(_varies, inputs)):
        # No call of `calibrate` need follow, so the example is all there is to judge by.
        warn_if_ruined(model, root, [inputs], stacklevel=3)
    return root


def _traced_if_needed(root: nn.Module, inputs: Batch, policy: Policy) -> nn.Module:
    """A model keeps its class if only the weights of torch.nn layers are to be quantized."""
    if policy.quantizes_activations:
        return capture(root, inputs, lambda names: True)
    if has_loose_weights(root, inputs, policy):
        return capture(root, inputs, lambda names: bool(to_quantize(root, names, policy)))
    if input_count(root) != len(inputs):
        root.input_count = len(inputs)  # type: ignore[assignment]
    return root


def _varies(x: Tensor) -> bool:
    return x.dim() > 0 and not x.is_meta and x.numel() > 1 and bool(x.min() < x.max())


class _OneLayer(nn.Sequential):
    def forward(self, *inputs: Tensor) -> Any:
        return self[0](*inputs)


def _float_copy(model: nn.Module) -> nn.Module:
    require_float_layers(model)
    require_finite(model)
    root = duplicate(model)
    if is_bare_layer(model):
        root = _OneLayer(collections.OrderedDict(layer=root)).train(model.training)
    make_weights_plain(root)
    put_in_stand_ins(root)
    return root


def _graph(root: nn.Module, inputs: Batch) -> fx.Graph | None:
    """A model whose weights alone are quantized need not be traceable."""
    if isinstance(root, QuantizedModel):
        return root.program.graph
    tracer = Tracer(root, ())
    with contextlib.suppress(VecQError), evaluating(root):
        tracer.trace(inputs)
        return tracer.graph
    return None


def _guess_ranges(root: nn.Module, inputs: Batch) -> None:
    """The example gives provisional ranges, which the first real batch replaces."""
    if quantizers := activation_quantizers(root):
        for quantizer in quantizers:
            quantizer.to(inputs[0].device)
        measure_ranges(root, [inputs])
        for quantizer in quantizers:
            quantizer.batches.zero_()
