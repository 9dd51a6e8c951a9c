"""Chooses the gains for the channels of one activation quantizer.

A quantizer has one scale, so a small channel gets few codes. Raising it makes the weights that
read it smaller, which costs them precision in turn. The gains balance the two errors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from vecq_hw.conversion.post_training.channels import Channels, Reader
from vecq_hw.conversion.post_training.matrices import MatrixForm
from vecq_hw.quant.activations import ActivationQuantizer

_SAMPLE_PER_CHANNEL = 2048
_HEADROOM = 1.25
#: A channel whose peaks in the two halves of the data differ by more gets no gain.
_MOST_DOUBT = 4
#: Gains are set only if they leave at most this share of the squared error.
_WORTHWHILE = 0.5


class Profile:
    """Each channel's extremes in every batch, and a sample of its values."""

    def __init__(self, channels: Channels, batches: int) -> None:
        self.channels = channels
        self._size = -(-_SAMPLE_PER_CHANNEL // batches)
        self._seen: list[tuple[Tensor, Tensor, Tensor]] = []

    def add(self, module: Any, args: Any, result: Tensor | tuple[Tensor, ...]) -> None:
        """A forward hook for the quantizer, while it does not round."""
        channels, parts = self.channels, result if isinstance(result, tuple) else (result,)
        generator = torch.Generator().manual_seed(len(self._seen))
        low = parts[0].new_full((channels.count,), torch.inf, dtype=torch.float32)
        high, sample = -low, low.new_zeros(channels.count, self._size)
        for operand, (x, numbers) in enumerate(zip(parts, channels.numbers, strict=True)):
            x, rows = x.movedim(channels.axis, -1), numbers.flatten()
            if x.shape[-1] != len(rows):
                return
            others = list(range(x.dim() - 1))
            low[rows] = torch.minimum(low[rows], x.amin(others).float())
            high[rows] = torch.maximum(high[rows], x.amax(others).float())
            places = torch.randint(x[..., 0].numel(), (self._size,), generator=generator)
            values = x[torch.unravel_index(places.to(x.device), x.shape[:-1])].T.float()
            # The operands of a sum have the same channels, and take turns in the sample.
            turn = slice(None, None, operand + 1 if len(rows) == channels.count else 1)
            sample[rows, turn] = values[:, turn]
        self._seen.append((low, high, sample))

    def choose(self, least_error: float, with_weights: bool) -> tuple[Tensor, Tensor | None] | None:
        """The gains and offsets, or None if one scale does well enough.

        It does while the readers' error, with or without their weights', is below `least_error`.
        """
        if len(self._seen) < 2:
            return None
        quantizer = self.channels.module.quantizer
        lows, highs, samples = (torch.stack(x).double() for x in zip(*self._seen, strict=True))
        sample, peaks = samples.transpose(0, 1).flatten(1), torch.maximum(highs, -lows)
        if not 0 < peaks.max() < torch.inf:
            return None
        low, high = lows.amin(0), highs.amax(0)
        model = _ErrorModel(self.channels, sample.var(1).clamp_min(1e-3 * (high - low) ** 2))
        common = _wanted_ranges(quantizer, peaks, sample)[0].max().expand(len(low))
        offset = (high + low) / 2 if self.channels.takes_offset and quantizer.signed else None
        if offset is not None:
            peaks, sample = torch.maximum(highs - offset, offset - lows), sample - offset[:, None]
        wanted, doubt = _wanted_ranges(quantizer, peaks, sample)
        if quantizer.bits >= 8:
            wanted = (wanted * doubt.nan_to_num(1, 1) * _HEADROOM).clamp(max=wanted.max())
        needed = wanted.where(doubt < _MOST_DOUBT, wanted.max())
        best = min(model.candidates(needed), key=model.error)
        gain = model.new_range(best) / best
        matters = model.error(common, with_weights) >= least_error**2
        if not (matters and model.error(best) <= _WORTHWHILE * model.error(common)):
            return None
        is_sound = gain.float().log().isfinite().all()
        return (gain.float(), None if offset is None else offset.float()) if is_sound else None


def _wanted_ranges(
    quantizer: ActivationQuantizer, peaks: Tensor, sample: Tensor
) -> tuple[Tensor, Tensor]:
    """The range that each channel would take for itself, and how unsure its peak is.

    That is the ratio between the peaks in two halves of the data: new data may exceed it as much.
    """
    halves = torch.stack([peaks[0::2].amax(0), peaks[1::2].amax(0)])
    ranges = peak = halves.amax(0)
    if quantizer.bits < 8 and quantizer.statistic != "max":
        shares = torch.logspace(0, -4, 13, base=2).to(peak)
        steps = (peak[:, None] * share / quantizer.high + 1e-300 for share in shares)
        errors = [(quantizer.codes(sample / x) * x - sample).square().sum(1) for x in steps]
        ranges = peak * shares[torch.stack(errors).argmin(0)]
    return ranges, peak / halves.amin(0)


class _Layer(NamedTuple):
    bits: int
    matrix: Tensor
    #: The channel of each column, as [groups, 1, columns].
    numbers: Tensor

    @classmethod
    def of(cls, reader: Reader) -> _Layer:
        form, weight = MatrixForm(reader.module, whole=True), reader.module.weight.detach()
        numbers = form.matrix(form.by_input(reader.channels).expand_as(weight))[:, :1]
        bits = reader.module.weight_quant.tensor_quant.bits
        return cls(bits, form.matrix(weight).double(), numbers.long())


class _ErrorModel:
    """Estimates the readers' error from each channel's range, as if channels were independent."""

    def __init__(self, channels: Channels, variance: Tensor) -> None:
        self.quantizer, self.variance = channels.module.quantizer, variance
        self.layers = [_Layer.of(reader) for reader in channels.layers]
        self.is_rounded_again = len(self.layers) < len(channels.readers)

    def candidates(self, needed: Tensor) -> Iterator[Tensor]:
        """Ranges for all channels: what each needs, widened ever more for the weights' sake."""
        yield needed
        powers = torch.zeros_like(needed)
        for _, matrix, numbers in self.layers:
            if (numbers != numbers[..., :1]).any():
                relative = (matrix.square() / matrix.square().mean(2, keepdim=True)).nan_to_num(0)
                powers.index_add_(0, numbers.flatten(), relative.square().mean(1).flatten())
        # In these proportions the ranges give the least error in the weights.
        ideal = (self.variance / powers).nan_to_num(0, 0) ** (1 / 6)
        ratios = (needed / ideal)[ideal > 0]
        for level in ratios.quantile(torch.linspace(0.1, 1, 7).to(ratios)) if len(ratios) else ():
            yield torch.maximum(needed, level * ideal).clamp(max=self.quantizer.max_value)

    def error(self, ranges: Tensor, with_weights: bool = True) -> float:
        """Relative and squared."""
        variance = self.variance
        noise = torch.minimum((ranges / self.quantizer.high) ** 2 / 12, variance)
        errors = [noise.sum() / variance.sum()] * self.is_rounded_again
        for bits, matrix, numbers in self.layers:
            squares = matrix.square()
            error = (squares * noise[numbers]).sum(2)
            if with_weights:
                # An output's step follows its larger weights. The first factor is about the
                # relative squared error of normal weights at their best step.
                size = ((squares * ranges[numbers] ** 2).square().mean(2) / 3).sqrt()
                error += (1 + bits / 2) * 4.0**-bits * size * (variance / ranges**2)[numbers].sum(2)
            errors.append((error / (squares * variance[numbers]).sum(2)).nan_to_num(0, 0).mean())
        return torch.stack(errors).mean().item()

    def new_range(self, ranges: Tensor) -> Tensor | float:
        """What all channels are scaled to: a ReLU6's limit, or what keeps the weights' size."""
        if self.quantizer.max_value < torch.inf:
            return self.quantizer.max_value
        if not self.layers or not self.layers[0].matrix.any():
            return ranges.max()
        _, matrix, numbers = self.layers[0]
        return (matrix * ranges[numbers]).norm() / matrix.norm()
