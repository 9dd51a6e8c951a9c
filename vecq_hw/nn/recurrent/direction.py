"""One pass over a sequence, and the rounding of the state that it starts from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import brevitas.nn as qnn
import torch
from brevitas.quant_tensor import QuantTensor
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.nn.fixed_point import FixedPoint, GridRounding
from vecq_hw.nn.layers import VecQLinear
from vecq_hw.nn.recurrent.equations import EQUATIONS, Formats, grids
from vecq_hw.nn.recurrent.export import ScanPlaceholder, rounding_placeholder
from vecq_hw.quant.method import widened


def plain(x: Tensor | QuantTensor) -> Tensor:
    return x.value if isinstance(x, QuantTensor) else x


class _Projection(VecQLinear):
    """With `in_float64`, a row's result does not depend on how many rows come with it."""

    in_float64 = False

    def inner_forward_impl(self, x: Tensor, weight: Any, bias: Any) -> Tensor:
        if not self.in_float64:
            return super().inner_forward_impl(x, weight, bias)
        wide = (None if t is None else plain(t).double() for t in (weight, bias))
        return functional.linear(plain(x).double(), *wide).to(x.dtype)  # type: ignore[arg-type]


class Direction(nn.Module):
    """One layer, read forward or backward. The input's product is taken for all steps at once."""

    def __init__(
        self,
        mode: str,
        sizes: tuple[int, int],
        bias: bool,
        bits: int | None,
        axis: int,
        reverse: bool,
        **options: Any,
    ) -> None:
        super().__init__()
        self.mode, self.axis, self.reverse = mode, axis, reverse
        equations, (inputs, width) = EQUATIONS[mode], sizes
        rows = equations.gates * width
        self.input = _Projection(inputs, rows, bias, **options)
        self.recurrent = VecQLinear(width, rows, bias and equations.two_biases, **options)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(width**-0.5), width**-0.5)
        self.product: nn.Module = nn.Identity()
        self.roundings = nn.ModuleList(nn.Identity() for _ in Formats._fields)
        if bits is not None:
            grid = grids(bits).product
            self.product = qnn.QuantIdentity(
                bit_width=grid.bits, scaling_impl_type="CONST", scaling_init=-grid.low * grid.scale
            )
            self.roundings = nn.ModuleList(
                GridRounding(grid, saturates=name in ("product", "cell"))
                for name, grid in grids(bits)._asdict().items()
            )
        self.loop = ScanPlaceholder(mode, bits, axis, reverse)

    def forward(self, x: Tensor, states: Sequence[Tensor] | None) -> tuple[Tensor, ...]:
        """The last states, and h at every step."""
        exporting = torch.onnx.is_in_onnx_export()
        # A stream must round as its whole sequence does. An LSTM with no state is no stream, and
        # its stored weights have been trained and scored with float32 sums.
        may_stream = states is not None or self.mode != "LSTM"
        rounds = not getattr(self.roundings[0], "disable_quant", True)
        scoring = not (self.training or exporting) and x.device.type != "mps"
        self.input.in_float64 = may_stream and rounds and scoring
        projected = self.product(widened(self.input(x)))
        if states is None:
            size = int(x.shape[1 - self.axis]), self.recurrent.in_features
            zeros = torch.zeros(size, dtype=projected.dtype, device=x.device)
            states = [zeros] * len(EQUATIONS[self.mode].states)
        parameters = [widened(plain(self.recurrent.quant_weight())).t()]
        if self.recurrent.bias is not None:
            parameters.append(widened(self.recurrent.bias))
        return (self.loop if exporting else self._steps)(states, parameters, projected)

    def _steps(
        self, states: Sequence[Tensor], parameters: Sequence[Tensor], x: Tensor
    ) -> tuple[Tensor, ...]:
        q: Any = Formats(*self.roundings)
        step, (weights, *bias) = EQUATIONS[self.mode].step, parameters
        order = slice(None, None, -1 if self.reverse else 1)
        steps = []
        for projected in x.unbind(self.axis)[order]:
            fed_back = sum(bias, start=widened(states[0] @ weights))
            states = step(q, projected, q.product(fed_back), *states)
            steps.append(states[0])
        return *states, torch.stack(steps[order], self.axis)


class FirstState(nn.Module):
    """Puts a given state on its grid. It may be a constant, for which a file has no quantizer."""

    def __init__(self, grid: FixedPoint) -> None:
        super().__init__()
        self.grid = grid
        self.disable_quant = False

    def forward(self, state: Tensor) -> Tensor:
        if self.disable_quant:
            return state
        if torch.onnx.is_in_onnx_export():
            return rounding_placeholder(state, self.grid, always=False)
        codes = (widened(state) / self.grid.scale).clamp(self.grid.low, self.grid.high)
        return (codes + (codes.round() - codes).detach()) * self.grid.scale


class StateQuantizer(GridRounding):
    """The quantizer of a state that depends on the model's inputs, on its way to `layer`."""

    def __init__(self, grid: FixedPoint, layer: str) -> None:
        super().__init__(grid, saturates=False)
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        if torch.onnx.is_in_onnx_export() and not self.disable_quant:
            return rounding_placeholder(x, self.grid, always=True)
        return super().forward(widened(x))
