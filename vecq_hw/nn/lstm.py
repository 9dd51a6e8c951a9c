"""An LSTM with VecQ weights, and either integer or float gates and states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import brevitas.nn as qnn
import torch
from brevitas.quant_tensor import QuantTensor
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.errors import VecQError
from vecq_hw.nn.layers import VecQLinear
from vecq_hw.nn.lstm_export import ScanPlaceholder
from vecq_hw.nn.lstm_formats import CellFormats, FixedPoint, GridRounding
from vecq_hw.quant.method import widened

State = tuple[Tensor, Tensor]

_TORCH_NAMES = {
    "input.weight": ("weight_ih",),
    "recurrent.weight": ("weight_hh",),
    "input.bias": ("bias_ih", "bias_hh"),
}


class LSTMDirection(nn.Module):
    """One layer, read forward or backward. The input's product is taken for all steps at once."""

    def __init__(self, inputs: int, lstm: VecQLSTM, reverse: bool, **options: Any) -> None:
        super().__init__()
        width, bits = lstm.hidden_size, lstm.state_bits
        self.axis, self.reverse = int(lstm.batch_first), reverse
        self.input = VecQLinear(inputs, 4 * width, lstm.bias, **options)
        self.recurrent = VecQLinear(width, 4 * width, False, **options)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(width**-0.5), width**-0.5)
        self.formats = None if bits is None else CellFormats.of(bits)
        self.product: nn.Module = nn.Identity()
        self.roundings = nn.ModuleList(nn.Identity() for _ in CellFormats._fields)
        if self.formats:
            grid = self.formats.product
            self.product = qnn.QuantIdentity(
                bit_width=grid.bits, scaling_impl_type="CONST", scaling_init=-grid.low * grid.scale
            )
            self.roundings = nn.ModuleList(
                GridRounding(grid, saturates=name in ("product", "cell"))
                for name, grid in self.formats._asdict().items()
            )
        self.loop = ScanPlaceholder(width, bits, self.axis, reverse)

    def forward(self, x: Tensor, state: State | None) -> tuple[Tensor, ...]:
        """The last h, the last c, and h at every step."""
        projected = self.product(widened(self.input(x)))
        if state is None:
            size = int(x.shape[1 - self.axis]), self.recurrent.in_features
            h = c = torch.zeros(size, dtype=projected.dtype, device=x.device)
        elif self.formats and not self.roundings[0].disable_quant:
            h, c = _on_grid(state[0], self.formats.hidden), _on_grid(state[1], self.formats.cell)
        else:
            h, c = state
        weights = widened(_plain(self.recurrent.quant_weight())).t()
        loop = self.loop if torch.onnx.is_in_onnx_export() else self._steps
        return loop(h, c, weights, projected)

    def _steps(self, h: Tensor, c: Tensor, weights: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        product, gate, hidden, cell = self.roundings
        order = slice(None, None, -1 if self.reverse else 1)
        steps = []
        for projected in x.unbind(self.axis)[order]:
            i, f, g, o = (projected + product(widened(h @ weights))).chunk(4, 1)
            i, f, o = (gate(z.sigmoid()) for z in (i, f, o))
            c = cell(f * c + i * hidden(g.tanh()))
            h = hidden(o * hidden(c.tanh()))
            steps.append(h)
        return h, c, torch.stack(steps[order], self.axis)


def _on_grid(state: Tensor, grid: FixedPoint) -> Tensor:
    """A given first state, rounded in operators that an export can fold into a constant."""
    codes = (widened(state) / grid.scale).clamp(grid.low, grid.high)
    return (codes + (codes.round() - codes).detach()) * grid.scale


def _plain(x: Tensor | QuantTensor) -> Tensor:
    return x.value if isinstance(x, QuantTensor) else x


class VecQLSTM(nn.Module):
    """torch's LSTM with `weight_bit_width`-bit VecQ weights; it returns `output, (h, c)`.

    With `state_bits` from 4 to 12, gates and states are fixed-point numbers, and the layer compiles
    to integers if its input is quantized. With None they are floats, as in the paper: that form
    trains and exports, but does not compile. Other keywords go to each VecQLinear inside.
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        *,
        state_bits: int | None = 8,
        **options: Any,
    ) -> None:
        super().__init__()
        if options.pop("proj_size", 0):
            raise VecQError("An LSTM with proj_size is not supported. Follow it by a Linear.")
        if min(input_size, hidden_size, num_layers) < 1 or not 0 <= dropout <= 1:
            raise VecQError("An LSTM's sizes must be at least 1, and its dropout from 0 to 1.")
        self.input_size, self.hidden_size, self.num_layers = input_size, hidden_size, num_layers
        self.bias, self.batch_first, self.dropout = bias, batch_first, dropout
        self.bidirectional, self.state_bits = bidirectional, state_bits
        directions = (False, True) if bidirectional else (False,)
        sizes = [input_size] + [hidden_size * len(directions)] * (num_layers - 1)
        self.cells = nn.ModuleList(
            LSTMDirection(size, self, back, **options) for size in sizes for back in directions
        )
        self.register_state_dict_post_hook(_save_as_torch)
        self.register_load_state_dict_pre_hook(_load_from_torch)

    @classmethod
    def from_float(cls, lstm: nn.LSTM, **options: Any) -> VecQLSTM:
        """A copy of `lstm`. Each pair of biases becomes their sum."""
        names = "input_size hidden_size num_layers bias batch_first dropout bidirectional proj_size"
        copy = cls(
            **{name: getattr(lstm, name) for name in names.split()}, device="meta", **options
        )
        copy.load_state_dict(lstm.state_dict(), assign=True)
        for ours, theirs in _keys(copy, ""):
            if hasattr(lstm, theirs[0]):
                learned = any(lstm.get_parameter(key).requires_grad for key in theirs)
                copy.get_parameter(ours).requires_grad_(learned)
        return copy.to(next(lstm.parameters()).device).train(lstm.training)

    def flatten_parameters(self) -> None:
        """Models call this on torch's LSTM for cuDNN's sake. Here nothing needs packing."""

    def forward(self, input: Tensor, hx: State | None = None) -> tuple[Tensor, State]:
        x = _plain(input)
        self._check(x, hx)
        if x.dim() == 2:
            axis = 0 if self.batch_first else 1
            output, (h, c) = self(x.unsqueeze(axis), hx and (hx[0][:, None], hx[1][:, None]))
            return output.squeeze(axis), (h.squeeze(1), c.squeeze(1))
        directions = 1 + self.bidirectional
        results: list[tuple[Tensor, ...]] = []
        for first in range(0, len(self.cells), directions):
            if first and self.training:
                x = functional.dropout(x, self.dropout)
            for index in range(first, first + directions):
                results.append(self.cells[index](x, hx and (hx[0][index], hx[1][index])))
            sequences = [steps for _, _, steps in results[first:]]
            x = torch.cat(sequences, 2) if self.bidirectional else sequences[0]
        hs, cs, _ = zip(*results, strict=True)
        return x, (torch.stack(hs), torch.stack(cs))

    def _check(self, x: Tensor, hx: State | None) -> None:
        if not isinstance(x, Tensor):
            raise VecQError(
                f"VecQLSTM takes a tensor, not a {type(x).__name__}. "
                "Pad the sequences at their start to one length."
            )
        if x.dim() not in (2, 3) or x.shape[-1] != self.input_size:
            raise VecQError(
                f"This LSTM takes sequences of {self.input_size} features on the last axis, "
                f"and got shape {tuple(x.shape)}."
            )
        batch = (x.shape[0 if self.batch_first else 1],) if x.dim() == 3 else ()
        if not x.shape[int(self.batch_first and x.dim() == 3)]:
            raise VecQError("An LSTM needs sequences of at least one step.")
        wanted = (len(self.cells), *batch, self.hidden_size)
        if hx is not None and [tuple(state.shape) for state in hx] != [wanted] * 2:
            raise VecQError(f"This LSTM's initial state must be two tensors of shape {wanted}.")

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}, state_bits={self.state_bits}"


def _keys(lstm: VecQLSTM, prefix: str) -> Iterator[tuple[str, list[str]]]:
    """Each parameter's key, and the keys in torch's LSTM whose sum it is."""
    for index in range(len(lstm.cells)):
        layer, back = divmod(index, 1 + lstm.bidirectional)
        ending = f"_l{layer}" + "_reverse" * back
        for ours, theirs in _TORCH_NAMES.items():
            yield f"{prefix}cells.{index}.{ours}", [prefix + name + ending for name in theirs]


def _save_as_torch(lstm: VecQLSTM, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A state_dict has torch's keys, so that weights pass between float and quantized models."""
    for ours, (first, *others) in _keys(lstm, prefix):
        if ours in state:
            state[first] = state.pop(ours)
            state.update({key: torch.zeros_like(state[first]) for key in others})


def _load_from_torch(lstm: VecQLSTM, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for ours, theirs in _keys(lstm, prefix):
        if all(key in state for key in theirs):
            state[ours] = torch.stack([state.pop(key) for key in theirs]).sum(0)
