"""Fixed-point formats, and rounding to them with a straight-through gradient."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional


class FixedPoint(NamedTuple):
    """The values `code * scale`, for the codes from `low` to `high`."""

    scale: float
    low: int
    high: int

    @classmethod
    def signed(cls, bits: int, limit: int) -> FixedPoint:
        """`bits` bits that span -limit to just below limit."""
        half = 1 << (bits - 1)
        return cls(limit / half, -half, half - 1)

    @property
    def bits(self) -> int:
        return (self.high - self.low).bit_length()


class _Round(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, grid: FixedPoint) -> Tensor:
        return (x / grid.scale).round_().clamp_(grid.low, grid.high).mul_(grid.scale)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


class GridRounding(nn.Module):
    """Rounds to `grid` with a straight-through gradient: one quantizer of an exported step.

    `saturates` is for values that can leave the grid's range. No gradient passes where they do.
    """

    def __init__(self, grid: FixedPoint, saturates: bool) -> None:
        super().__init__()
        self.grid, self.saturates = grid, saturates
        self.disable_quant = False  # Brevitas's name for the switch

    def forward(self, x: Tensor) -> Tensor:
        if self.disable_quant:
            return x
        scale, low, high = self.grid
        if self.saturates:
            x = functional.hardtanh(x, low * scale, high * scale)
        return _Round.apply(x, self.grid)

    def extra_repr(self) -> str:
        return f"bits={self.grid.bits}, scale={self.grid.scale:.4g}"
