"""A smooth activation in a form whose constants all channels share.

Straight after a layer, each channel meets the curve at its own scale, and so needs one threshold
per level. With a quantizer before the curve, one table serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from vecq_hw.nn.activations import VecQIdentity
from vecq_hw.nn.equalizer import Equalizer
from vecq_hw.nn.fixed_point import FixedPoint, GridRounding
from vecq_hw.quant._brevitas import BrevitasQuantOp
from vecq_hw.quant.activations import ActivationQuantizer
from vecq_hw.quant.method import widened

#: Up to this width the input indexes a table. A wider one is interpolated between knots.
MOST_TABLE_BITS = 9
WIDE_BITS = 16
MOST_KNOT_BITS = 8
_SLOPE_BITS, _VALUE_BITS = 8, 16
BYTES_PER_KNOT = (_SLOPE_BITS + _VALUE_BITS) // 8
#: A tail counts as flat where it stays this close to its value at `_FAR`.
_FLAT, _FAR = 2.0**-18, 64


class VecQCurve(VecQIdentity):
    """`function` of the quantized input, for quantizers whose equalizers are `readers`.

    A narrow input is looked up in a table. A wide one goes along the tangent at the nearest of
    `2 ** knot_bits` knots: `value[knot] + slope[knot] * (x - knot)`. The input becomes wide while
    a reader gives its channels scales of their own, as a narrow one would leave the small channels
    too few codes.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        bits: int,
        readers: Sequence[Equalizer],
        knot_bits: int = MOST_KNOT_BITS,
    ) -> None:
        super().__init__(bits)
        # In tuples, so that they are not registered a second time.
        self._function, self._readers = (function,), tuple(readers)
        self._bits, self._widened = bits, False
        self.limits = _flat_beyond(function)
        self.knot, self.slope = _Grid(knot_bits), _Grid(_SLOPE_BITS)
        self.value, self._half_code = _Grid(_VALUE_BITS), 0.0

    @property
    def quantizer(self) -> ActivationQuantizer:
        quantizer = self.act_quant.quantizer
        if self._widened != any(reader.is_set for reader in self._readers):
            self._widened = not self._widened
            quantizer.resize(WIDE_BITS if self._widened else self._bits)
        return quantizer

    def bounded(self, x: Tensor, operand: int = 0) -> Tensor:
        """What the quantizer reads. It spends no range on a tail where the curve is flat."""
        x = self.equalizer(x, operand)
        return x.clamp(*self.limits) if self.limits != (None, None) else x

    def forward(self, x: Any) -> Any:
        quantizer, proxy = self.quantizer, self.act_quant
        if not proxy.is_quant_enabled:
            return self._curve(self.equalizer(x))
        x = proxy(self.bounded(x))
        x = getattr(x, "value", x)
        if quantizer.bits <= MOST_TABLE_BITS or x.is_meta:
            return self._curve(x)
        exporter = proxy.export_handler if proxy.export_mode else None
        if exporter is None:
            self._choose_grids(quantizer)
        wide = widened(x)
        # Half a code keeps x off the ties between two knots.
        knots = self.knot(wide.detach() + self._half_code, exporter)
        value = self.value(self._value_at(knots), exporter)
        return (value + self.slope(self._slope_at(knots), exporter) * (wide - knots)).to(x.dtype)

    def _curve(self, x: Tensor) -> Tensor:
        return self._function[0](x.clone())  # it may work in place

    def _value_at(self, knots: Tensor) -> Tensor:
        """Between the tangent and the chord, so that a bend gives the error no bias."""
        step = self.knot.grid.scale
        ends = self._curve(knots + step / 2) + self._curve(knots - step / 2)
        return (4 * self._curve(knots) + ends) / 6

    def _slope_at(self, knots: Tensor) -> Tensor:
        step = self.knot.grid.scale
        return (self._curve(knots + step / 2) - self._curve(knots - step / 2)) / step

    def _choose_grids(self, quantizer: ActivationQuantizer) -> None:
        """Their scales differ by powers of two, so that the tangent's sum needs only a shift."""
        scale, grid = quantizer.scale().item(), self.knot.grid
        self._half_code = scale / 2
        self.knot.grid = grid._replace(scale=scale * 2 ** (quantizer.bits - grid.bits))
        knots = torch.arange(grid.low, grid.high + 1, device="cpu") * self.knot.grid.scale
        self.slope.cover(self._slope_at(knots), 1)
        self.value.cover(self._value_at(knots), scale)


class _Grid(GridRounding):
    """Its scale follows from the range of the curve's input, so it is not stored."""

    def __init__(self, bits: int) -> None:
        super().__init__(FixedPoint.signed(bits, 1), saturates=False)

    def cover(self, values: Tensor, unit: float) -> None:
        least = max(values.abs().max().item(), _FLAT) / self.grid.high
        self.grid = self.grid._replace(scale=unit * 2.0 ** math.ceil(math.log2(least / unit)))

    def forward(self, x: Tensor, exporter: Any = None) -> Tensor:
        if exporter is None:
            return super().forward(x)
        grid = (torch.tensor(float(v)) for v in (self.grid.scale, 0, self.grid.bits))
        return exporter.export_op(BrevitasQuantOp, x, *grid, False, True, "ROUND")


def _flat_beyond(function: Callable[[Tensor], Tensor]) -> tuple[float | None, float | None]:
    """Where the curve stops changing, below and above zero. None if it never does."""

    def limit(sign: int) -> float | None:
        x = sign * torch.arange(0, _FAR + 1, 0.5, device="cpu", dtype=torch.float64)
        y = function(x.clone())
        changing = ((y - y[-1]).abs() > _FLAT).nonzero()
        first_flat = int(changing.max()) + 1 if len(changing) else 1
        return float(x[first_flat]) if first_flat < len(x) // 2 else None

    return limit(-1), limit(1)
