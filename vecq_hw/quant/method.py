"""VecQ on plain tensors: steering, driving and the vector loss.

Nothing here reads a value back to the host, so a training step never waits for its device.
"""

from __future__ import annotations

import math
import numbers
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from vecq_hw.errors import VecQError
from vecq_hw.quant.template import checked_bits, template_lambda

Lambda = Literal["template", "search"] | float

# Least sigma and alpha. All-zero weights get this alpha, since a scale must be positive.
_TINY = 2.0**-40
_DOT_LENGTH = 2**18
_HISTOGRAM_BINS = 2048
_CANDIDATES = 17


class Quantized(NamedTuple):
    """Weights as `alpha * direction`. The three factors broadcast against the weights."""

    direction: Tensor
    alpha: Tensor
    sigma: Tensor
    lambda_: Tensor

    @property
    def value(self) -> Tensor:
        return self.direction * self.alpha


class Levels(NamedTuple):
    """The values that a weight may take, counted in steps.

    VecQ's are the 2^bits half-integers around zero. With `zero` they are the 2^bits - 1 integers.
    """

    bits: int
    zero: bool = False

    @property
    def top(self) -> float:
        return 2 ** (self.bits - 1) - (1.0 if self.zero else 0.5)

    def nearest(self, steps: Tensor) -> Tensor:
        return self.nearest_(steps.clone())

    def nearest_(self, steps: Tensor) -> Tensor:
        rounded = steps.round_() if self.zero else steps.floor_().add_(0.5)
        return rounded.clamp_(-self.top, self.top)


def steer(weights: Tensor, bits: int, step: Tensor | float) -> Tensor:
    """Steering: choose the direction of the quantized weights.

    Args:
        weights: The float weights.
        bits: From 1 to 16.
        step: The distance between two levels, such as lambda * sigma.

    Returns:
        The nearest of the 2^bits half-integers to `weights / step`. A tie goes upward.

    Raises:
        VecQError: If `bits` is out of range.

    Example:
        >>> steer(torch.tensor([-3.0, 0.2, 1.1]), 2, 1.0).tolist()
        [-1.5, 0.5, 1.5]
    """
    return Levels(checked_bits(bits, "bits")).nearest_(weights.detach() / step)


def drive(weights: Tensor, direction: Tensor, channel_dim: int | None = None) -> Tensor:
    """Driving: choose the length of the quantized weights.

    Args:
        weights: The float weights.
        direction: The result of `steer`.
        channel_dim: An axis along which each slice gets its own alpha, or None for one alpha.

    Returns:
        The alpha that brings `alpha * direction` closest to `weights`.

    Example:
        >>> drive(torch.tensor([1.0, -3.0]), torch.tensor([0.5, -1.5])).item()
        2.0
    """
    length = _dot(direction, direction, channel_dim).clamp_min(_TINY**2)
    return _dot(weights, direction, channel_dim) / length


def vecq(
    weights: Tensor, bits: int, lambda_: Lambda = "template", channel_dim: int | None = None
) -> Quantized:
    """Steer with the step lambda * sigma, then drive.

    Args:
        weights: The float weights.
        bits: From 1 to 16.
        lambda_: "template", "search" or a positive number.
        channel_dim: An axis along which each slice is a vector of its own, or None for one vector.

    Returns:
        A named tuple of `direction`, `alpha`, `sigma` and `lambda_`, which also has `value`.

    Raises:
        VecQError: If `bits` or `lambda_` is out of range.

    Example:
        >>> len(vecq(torch.randn(100), 2).value.unique())
        4
    """
    return steer_and_drive(weights, Levels(checked_bits(bits, "bits")), lambda_, channel_dim)


def steer_and_drive(
    weights: Tensor, levels: Levels, lambda_: Lambda, channel_dim: int | None
) -> Quantized:
    """`vecq` on any levels. Those with a zero have no template, so their lambda is searched."""
    w = widened(weights.detach())
    count = _count(w, channel_dim)
    variance = _dot(w, w, channel_dim) / count - (_sum(w, channel_dim) / count) ** 2
    sigma = variance.clamp_min(_TINY**2).sqrt()
    given = checked_lambda(lambda_)
    named = isinstance(given, str)
    interval = torch.full_like(sigma, template_lambda(levels.bits) if named else float(given))
    if levels.bits > 1 and (given == "search" or (named and levels.zero)):
        interval = _search(w / sigma, levels, interval, channel_dim)
    direction = levels.nearest_(w / (interval * sigma))
    return Quantized(direction, drive(w, direction, channel_dim).clamp_min(_TINY), sigma, interval)


def steer_as_calibrated(
    weights: Tensor, levels: Levels, lambda_: Tensor, gain: Tensor, channel_dim: int | None
) -> Quantized:
    """Steer with each channel's own `lambda_`, drive, and multiply alpha by `gain`.

    Both are relative to the weights, so the scales follow them in training. Sigma is taken around
    zero here, since a channel may hold a single weight.
    """
    w = widened(weights.detach())
    sigma = root_mean_square(w, channel_dim)
    direction = levels.nearest_(w / (lambda_ * sigma))
    alpha = (gain * drive(w, direction, channel_dim)).clamp_min(_TINY)
    return Quantized(direction, alpha, sigma, lambda_)


def root_mean_square(w: Tensor, channel_dim: int | None) -> Tensor:
    return (_dot(w, w, channel_dim) / _count(w, channel_dim)).clamp_min(_TINY**2).sqrt()


def orientation_loss(weights: Tensor, quantized: Tensor) -> Tensor:
    """How far quantization turned the vector of weights.

    Args:
        weights: The float weights.
        quantized: Their quantized values.

    Returns:
        One minus the cosine of the angle between the two, or 0 if either is all zeros.

    Example:
        >>> orientation_loss(torch.tensor([1.0, 0]), torch.tensor([0, 2.0])).item()
        1.0
    """
    a, b = widened(weights), widened(quantized)
    lengths = [(v * v).sum().clamp_min(_TINY**3).sqrt() for v in (a, b)]
    # Half the squared chord between the unit vectors keeps its digits when the angle is small.
    chord = a / lengths[0] - b / lengths[1]
    return (chord * chord).sum() / 2 * (a.any() & b.any())


def modulus_loss(weights: Tensor, quantized: Tensor) -> Tensor:
    """How far quantization moved the vector of weights.

    Args:
        weights: The float weights.
        quantized: Their quantized values.

    Returns:
        The squared distance between the two.

    Example:
        >>> modulus_loss(torch.tensor([1.0, 0]), torch.tensor([0, 2.0])).item()
        5.0
    """
    return (widened(weights) - widened(quantized)).square().sum()


def vector_loss(weights: Tensor, quantized: Tensor) -> Tensor:
    """The loss that VecQ minimizes.

    Args:
        weights: The float weights.
        quantized: Their quantized values.

    Returns:
        The orientation loss plus the modulus loss.

    Example:
        >>> vector_loss(torch.tensor([1.0, 0]), torch.tensor([0, 2.0])).item()
        6.0
    """
    return orientation_loss(weights, quantized) + modulus_loss(weights, quantized)


def checked_lambda(lambda_: object) -> Lambda:
    if lambda_ == "template":
        return "template"
    if lambda_ == "search":
        return "search"
    if isinstance(lambda_, numbers.Real) and 0 < float(lambda_) < math.inf:
        return float(lambda_)
    raise VecQError(f"lambda must be 'template', 'search' or a positive number, not {lambda_!r}.")


def widened(x: Tensor) -> Tensor:
    """`x` in at least float32: half precision cannot hold 16-bit codes or long sums."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _count(x: Tensor, channel_dim: int | None) -> int:
    return x.numel() if channel_dim is None else x.numel() // x.shape[channel_dim]


def _sum(x: Tensor, channel_dim: int | None) -> Tensor:
    if channel_dim is None:
        return x.sum()
    others = [dim for dim in range(x.dim()) if dim != channel_dim % x.dim()]
    return x.sum(others, keepdim=True) if others else x


def _dot(a: Tensor, b: Tensor, channel_dim: int | None) -> Tensor:
    if channel_dim is not None or a.dtype != b.dtype:
        return _sum(a * b, channel_dim)
    # BLAS needs no temporary, but loses digits over a long run.
    pieces = zip(a.flatten().split(_DOT_LENGTH), b.flatten().split(_DOT_LENGTH), strict=True)
    return torch.stack([torch.dot(x, y) for x, y in pieces]).sum()


def _search(w: Tensor, levels: Levels, template: Tensor, channel_dim: int | None) -> Tensor:
    """The best lambda for the normalised weights `w`, never worse than the template's."""
    rows = w.flatten()[None] if channel_dim is None else w.movedim(channel_dim, 0)
    rows = rows.reshape(len(rows), -1).abs()
    peak = rows.amax(1, keepdim=True).clamp_min(_TINY)
    sizes, counts = _histogram(rows, peak)
    start, unclipped = template.reshape(-1, 1), peak / 2 ** (levels.bits - 1)
    low, high = torch.minimum(start, unclipped) / 2, 2 * torch.maximum(start, unclipped)
    positions = torch.linspace(0, 1, _CANDIDATES, device=w.device)
    for _ in range(2):
        grid = low * (high / low) ** positions
        losses = [_residual(sizes, counts, levels, step) for step in grid.split(1, dim=1)]
        best = grid.gather(1, torch.cat(losses, dim=1).argmin(1, keepdim=True))
        spacing = grid[:, 1:2] / grid[:, :1]
        low, high = best / spacing, best * spacing
    wins = _residual(rows, 1.0, levels, best) < _residual(rows, 1.0, levels, start)
    return torch.where(wins, best, start).reshape(template.shape)


def _histogram(rows: Tensor, peak: Tensor) -> tuple[Tensor, Tensor | float]:
    """Long rows as bin centres and counts, so that a candidate costs the same in any layer."""
    if rows.shape[1] <= _HISTOGRAM_BINS:
        return rows, 1.0
    width = peak / _HISTOGRAM_BINS
    bins = (rows / width).long().clamp_(0, _HISTOGRAM_BINS - 1)
    counts = rows.new_zeros(len(rows), _HISTOGRAM_BINS)
    counts.scatter_add_(1, bins, rows.new_ones(()).expand_as(rows))
    return (torch.arange(_HISTOGRAM_BINS, device=rows.device) + 0.5) * width, counts


def _residual(sizes: Tensor, counts: Tensor | float, levels: Levels, step: Tensor) -> Tensor:
    """The modulus loss of each row after driving, which rises and falls with the angle."""
    direction = levels.nearest_(sizes / step)
    counted = direction * counts
    alpha = _sum(counted * sizes, 0) / _sum(counted * direction, 0).clamp_min(_TINY)
    return _sum((sizes - alpha * direction).square_().mul_(counts), 0)
