"""Gives the channels of activation quantizers scales of their own, where that matters."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from torch import Tensor

from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.channels import Channels, find_channels
from vecq_hw.conversion.post_training.gains import Profile
from vecq_hw.conversion.sites import find_sites, switched_off
from vecq_hw.quant.batches import Batch, first_sample
from vecq_hw.quant.inventory import quantized_layers
from vecq_hw.quant.running import run_example

#: Relative errors of the layers that read a quantizer.
_NEGLIGIBLE_ERROR, _RUINOUS_ERROR = 0.01, 0.1


def equalize(model: QuantizedModel, batches: Sequence[Batch]) -> None:
    """Set gains in place, wherever they lessen an error that is not negligible."""
    for profile in _profiles(model, batches, only_inputs=False):
        if choice := profile.choose(_NEGLIGIBLE_ERROR, with_weights=True):
            _set(profile.channels, *choice)


def rescue_inputs(model: QuantizedModel, batches: Sequence[Batch]) -> bool:
    """Give input features their own scales if one would ruin some. Returns whether it did."""
    rescued = False
    for profile in _profiles(model, batches, only_inputs=True):
        if choice := profile.choose(_RUINOUS_ERROR, with_weights=False):
            _set(profile.channels, *choice)
            rescued = True
    for layer in quantized_layers(model).values() if rescued else ():
        layer.note_float_weights()
    return rescued


def _profiles(model: QuantizedModel, batches: Sequence[Batch], only_inputs: bool) -> list[Profile]:
    with switched_off(model, find_sites(model)), contextlib.ExitStack() as stack:
        found = find_channels(model, first_sample(batches[0]), only_inputs)
        profiles = [Profile(channels, len(batches)) for channels in found]
        for profile in profiles:
            stack.enter_context(profile.channels.module.register_forward_hook(profile.add))
        for batch in batches if profiles else ():
            run_example(model, batch)
    return profiles


def undo_gains(model: QuantizedModel, sample: Batch) -> None:
    """Fit the float model's weights, just loaded into `model`, to the gains that it has."""
    for channels in find_channels(model, first_sample(sample)):
        equalizer, operands = channels.module.equalizer, range(len(channels.numbers))
        gain, offset = ([equalizer.part(name, k) for k in operands] for name in ("gain", "offset"))
        if gain[0] is not None:
            channels.undo(
                channels.gather(gain), None if offset[0] is None else channels.gather(offset)
            )


def _set(channels: Channels, gain: Tensor, offset: Tensor | None) -> None:
    equalizer = channels.module.equalizer
    for operand, numbers in enumerate(channels.numbers):
        equalizer.rescale(operand, gain[numbers], None if offset is None else offset[numbers])
    for reader in channels.readers:
        if reader.operand is not None:
            reader.module.equalizer.undo(reader.operand, gain[reader.channels])
    channels.undo(gain, offset)
