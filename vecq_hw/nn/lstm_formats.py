"""The fixed-point formats inside an integer LSTM, shared by training and export."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.errors import VecQError

STATE_BITS = range(4, 13)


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


class CellFormats(NamedTuple):
    """Both terms of every sum in the cell have one scale, so no addition needs a multiplier."""

    #: Each of the two matrix products that add up to a gate's input.
    product: FixedPoint
    #: A sigmoid. Its denominator is odd, so a gated value never falls on a rounding tie.
    gate: FixedPoint
    #: A tanh, and the hidden state.
    hidden: FixedPoint
    cell: FixedPoint

    @classmethod
    def of(cls, bits: int) -> CellFormats:
        if not isinstance(bits, int) or bits not in STATE_BITS:
            raise VecQError(
                f"state_bits must be a whole number from {STATE_BITS[0]} to {STATE_BITS[-1]}, "
                f"or None for float gates and states, not {bits!r}."
            )
        top = (1 << bits) - 1
        return cls(
            product=FixedPoint.signed(bits + 3, 16),
            gate=FixedPoint(1 / top, 0, top),
            hidden=FixedPoint.signed(bits, 1),
            cell=FixedPoint.signed(bits + 4, 16),
        )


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
