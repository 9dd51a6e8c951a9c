"""Gives each channel of an activation quantizer the gain that loses least, where that matters.

A quantizer has one scale, so a small channel gets few codes. Raising it makes the weights that
read it smaller, which costs them precision in turn. The gains balance the two errors.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.channels import Channels, find_channels
from vecq_hw.conversion.post_training.matrices import MatrixForm
from vecq_hw.conversion.sites import find_sites, switched_off
from vecq_hw.quant.batches import Batch, first_sample
from vecq_hw.quant.inventory import quantized_layers
from vecq_hw.quant.running import run_example

_SAMPLE_PER_CHANNEL = 2048
_HEADROOM = 1.25
#: Gains are set only if they leave at most this share of the squared error.
_WORTHWHILE = 0.7
#: Relative errors of the layers that read a quantizer.
_NEGLIGIBLE_ERROR, _RUINOUS_ERROR = 0.005, 0.1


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


def _profiles(model: QuantizedModel, batches: Sequence[Batch], only_inputs: bool) -> list[_Profile]:
    with switched_off(model, find_sites(model)), contextlib.ExitStack() as stack:
        found = find_channels(model, first_sample(batches[0]), only_inputs)
        profiles = [_Profile(channels, len(batches)) for channels in found]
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


class _Profile:
    """Each channel's extremes in every batch, and a sample of its values."""

    def __init__(self, channels: Channels, batches: int) -> None:
        self.channels, self.quantizer = channels, channels.module.quantizer
        self._size = -(-_SAMPLE_PER_CHANNEL // batches)
        self._lows: list[Tensor] = []
        self._highs: list[Tensor] = []
        self._samples: list[Tensor] = []

    def add(self, module: nn.Module, args: Any, result: Tensor | tuple[Tensor, ...]) -> None:
        channels, parts = self.channels, result if isinstance(result, tuple) else (result,)
        if any(
            x.shape[channels.axis] != n.numel()
            for x, n in zip(parts, channels.numbers, strict=True)
        ):
            return
        generator = torch.Generator().manual_seed(len(self._samples))
        low = parts[0].new_full((channels.count,), torch.inf, dtype=torch.float32)
        high, sample = -low, low.new_zeros(channels.count, self._size)
        for operand, (x, numbers) in enumerate(zip(parts, channels.numbers, strict=True)):
            x, rows = x.movedim(channels.axis, 0), numbers.flatten()
            others = list(range(1, x.dim()))
            low[rows] = torch.minimum(low[rows], x.amin(others))
            high[rows] = torch.maximum(high[rows], x.amax(others))
            places = torch.randint(x[0].numel(), (self._size,), generator=generator).to(x.device)
            values = x.movedim(0, -1)[torch.unravel_index(places, x.shape[1:])].T.float()
            # The operands of a sum have the same channels, and take turns in the sample.
            turn = slice(operand, None, operand + 1) if len(rows) == channels.count else slice(None)
            sample[rows, turn] = values[:, turn]
        self._lows.append(low), self._highs.append(high), self._samples.append(sample)  # type: ignore[func-returns-value]

    def choose(self, least_error: float, with_weights: bool) -> tuple[Tensor, Tensor | None] | None:
        """The gains and offsets, or None if one scale does well enough.

        That is while the readers' error, with or without their weights', is below `least_error`.
        """
        if len(self._samples) < 2:
            return None
        lows, highs, sample = (
            torch.stack(self._lows),
            torch.stack(self._highs),
            torch.cat(self._samples, 1),
        )
        peaks = torch.maximum(highs, -lows)
        if not 0 < peaks.max() < torch.inf:
            return None
        variance = (
            sample.double().var(1).clamp_min(1e-3 * (highs.amax(0) - lows.amin(0)).double() ** 2)
        )
        error = functools.partial(self._error, variance)
        common = self._needed(peaks, sample, 1.0).max().expand(len(variance))
        offset = None
        if self.channels.takes_offset and self.quantizer.signed:
            offset = (highs.amax(0) + lows.amin(0)) / 2
            peaks, sample = torch.maximum(highs - offset, offset - lows), sample - offset[:, None]
        needed = self._needed(peaks, sample, _HEADROOM)
        best = min(self._candidates(needed, variance), key=error)
        if error(common, with_weights) < least_error**2 or error(best) > _WORTHWHILE * error(
            common
        ):
            return None
        return (self._new_range(best) / best).float(), offset

    def _needed(self, peaks: Tensor, sample: Tensor, headroom: float) -> Tensor:
        """The range that each channel would want for itself."""
        halves = torch.stack([peaks[0::2].amax(0), peaks[1::2].amax(0)])
        peak, quantizer = halves.amax(0), self.quantizer
        # If half of the data saw a far lower peak, new data may well see a higher one.
        doubt = peak / halves.amin(0)
        needed = (peak * doubt * headroom).nan_to_num(torch.inf, torch.inf)
        if quantizer.bits < 8 and quantizer.statistic != "max":
            ranges = peak[:, None, None] * torch.logspace(0, -4, 13, base=2).to(peak)[:, None]
            steps = (ranges / quantizer.high).clamp_min(1e-30)
            errors = [
                (quantizer.codes(sample / step) * step - sample).square().sum(1)
                for step in steps.unbind(1)
            ]
            searched = ranges[..., 0].take_along_dim(
                torch.stack(errors, 1).argmin(1, keepdim=True), 1
            )[:, 0]
            needed = torch.where(doubt < 4, searched, needed)
        largest = needed[doubt < 4].max() if (doubt < 4).any() else peak.max()
        return (
            needed.clamp(max=min(quantizer.max_value, max(largest.item(), 0)))
            .maximum(torch.where(doubt < 4, 0, peak))
            .double()
        )

    def _candidates(self, needed: Tensor, variance: Tensor) -> Iterator[Tensor]:
        """Ranges for all channels: what each needs, widened ever more for the weights' sake."""
        yield needed
        squares = sum(self._weight_powers(4), torch.zeros_like(needed))
        if squares.any():
            # These ranges give the least error in the weights.
            ideal = (variance / squares).nan_to_num(0, 0) ** (1 / 6)
            ratios = (needed / ideal)[ideal > 0]
            for level in (
                ratios.quantile(torch.linspace(0.1, 1, 7).to(ratios)) if len(ratios) else ()
            ):
                yield torch.maximum(needed, level * ideal).clamp(max=self.quantizer.max_value)

    @functools.cached_property
    def _layers(self) -> list[tuple[Any, Tensor, Tensor]]:
        """Each reading layer with its matrix, and the channel of each column."""
        layers = []
        for reader in self.channels.readers:
            if reader.operand is None:
                form = MatrixForm(reader.module)
                weight = reader.module.weight.detach()
                numbers = form.by_input(reader.channels).expand_as(weight).double()
                matrix, numbers = (form.matrix(x).double() for x in (weight, numbers))
                if form.pieces > 1:
                    matrix, numbers = (
                        x.transpose(0, 1).flatten(1)[None] for x in (matrix, numbers)
                    )
                layers.append((reader.module, matrix, numbers[:, :1].long()))
        return layers

    def _weight_powers(self, power: int) -> Iterator[Tensor]:
        """For each layer that mixes channels, how large its weights on each channel are."""
        for _, matrix, numbers in self._layers:
            if (numbers != numbers[..., :1]).any():
                relative = matrix / matrix.square().mean(2, keepdim=True).sqrt().clamp_min(1e-30)
                total = matrix.new_zeros(self.channels.count)
                yield total.index_add_(0, numbers.flatten(), (relative**power).mean(1).flatten())

    def _error(self, variance: Tensor, ranges: Tensor, with_weights: bool = True) -> float:
        """The readers' relative squared error, estimated as if all channels were independent."""
        noise = torch.minimum((ranges / self.quantizer.high) ** 2 / 12, variance)
        errors = []
        for layer, matrix, numbers in self._layers:
            squares = matrix.square()
            signal = (squares * variance[numbers]).sum(2)
            # The step of a channel's weights follows its larger ones.
            size = ((squares * ranges[numbers] ** 2).square().mean(2) / 3).sqrt()
            spread = (variance / ranges**2)[numbers].sum(2)
            rounding = _weight_noise(layer.weight_quant.tensor_quant.bits) * size * spread
            share = ((squares * noise[numbers]).sum(2) + with_weights * rounding) / signal
            errors.append(share.nan_to_num(0, 0).mean())
        if len(errors) < len(self.channels.readers):
            errors.append(noise.sum() / variance.sum())
        return torch.stack(errors).mean().item()

    def _new_range(self, ranges: Tensor) -> Tensor | float:
        """What all channels are scaled to: a ReLU6's limit, or what keeps the weights' size."""
        if self.quantizer.max_value < torch.inf:
            return self.quantizer.max_value
        if not self._layers:
            return ranges.max()
        _, matrix, numbers = self._layers[0]
        size = (matrix * ranges[numbers]).norm() / matrix.norm()
        return size if size > 0 else ranges.max()


def _weight_noise(bits: int) -> float:
    """About the relative squared error of normal weights at their best step."""
    return (1 + bits / 2) * 4.0**-bits
