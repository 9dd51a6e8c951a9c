"""torch's recurrent layers and cells, with their arguments, results and state_dict keys."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.errors import VecQError
from vecq_hw.nn.recurrent.direction import Direction, FirstState, plain
from vecq_hw.nn.recurrent.equations import EQUATIONS

#: h, or an LSTM's (h, c).
State = Any


class Recurrent(nn.Module):
    """What layers and cells share. `cells` has one Direction for each layer and direction."""

    mode: str
    #: The attributes of torch's layer that are arguments of this one.
    _ARGUMENTS: tuple[str, ...]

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
            raise VecQError(
                f"A {self._name}'s sizes must be at least 1, and its dropout from 0 to 1."
            )
        self.input_size, self.hidden_size, self.num_layers = input_size, hidden_size, num_layers
        self.bias, self.batch_first, self.dropout = bias, batch_first, dropout
        self.bidirectional, self.state_bits = bidirectional, state_bits
        directions = (False, True) if bidirectional else (False,)
        sizes = [input_size] + [hidden_size * len(directions)] * (num_layers - 1)
        axis = int(batch_first)
        self.cells = nn.ModuleList(
            Direction(self.mode, (size, hidden_size), bias, state_bits, axis, back, **options)
            for size in sizes
            for back in directions
        )
        equations = EQUATIONS[self.mode]
        self.first_states = nn.ModuleList(
            (nn.Identity() for _ in equations.states)
            if state_bits is None
            else map(FirstState, equations.state_grids(state_bits))
        )
        self.register_state_dict_post_hook(_save_as_torch)
        self.register_load_state_dict_pre_hook(_load_from_torch)

    @classmethod
    def from_float(cls, lstm: nn.Module, **options: Any) -> Self:
        """A copy of torch's layer of this kind. Except in a GRU, two biases become their sum.

        Args:
            lstm: The float layer or cell. It is not changed.
            options: `state_bits`, and keywords for the weights such as `weight_bit_width`.

        Returns:
            A layer of this class, on the same device and in the same mode.

        Raises:
            VecQError: If the layer is of another kind, or has a `proj_size`.

        Example:
            >>> gru = VecQGRU.from_float(torch.nn.GRU(8, 16), weight_bit_width=4)
        """
        kind = cls.__name__.removeprefix("VecQ")
        if not isinstance(lstm, getattr(nn, kind, nn.Module)):
            raise VecQError(f"{cls.__name__} copies an nn.{kind}, not a {type(lstm).__name__}.")
        arguments = {name: getattr(lstm, name) for name in cls._ARGUMENTS}
        copy = cls(**arguments, device="meta", **options)
        copy.load_state_dict(lstm.state_dict(), assign=True)
        for ours, theirs in copy.torch_keys(""):
            learned = any(lstm.get_parameter(key).requires_grad for key in theirs)
            copy.get_parameter(ours).requires_grad_(learned)
        return copy.to(next(lstm.parameters()).device).train(lstm.training)

    def torch_keys(self, prefix: str) -> Iterator[tuple[str, list[str]]]:
        """Each parameter's key, and the keys in torch's layer whose sum it is."""
        names = {"input.weight": ["weight_ih"], "recurrent.weight": ["weight_hh"]}
        if self.bias and EQUATIONS[self.mode].two_biases:
            names |= {"input.bias": ["bias_ih"], "recurrent.bias": ["bias_hh"]}
        elif self.bias:
            names["input.bias"] = ["bias_ih", "bias_hh"]
        for index in range(len(self.cells)):
            for ours, theirs in names.items():
                keys = [prefix + name + self._key_ending(index) for name in theirs]
                yield f"{prefix}cells.{index}.{ours}", keys

    def _key_ending(self, index: int) -> str:
        return ""

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _features(self, input: Any, ranks: tuple[int, ...]) -> Tensor:
        x = plain(input)
        if not isinstance(x, Tensor):
            raise VecQError(
                f"{self._name} takes a tensor, not a {type(x).__name__}. "
                "Pad the sequences at their start to one length."
            )
        if x.dim() not in ranks or x.shape[-1] != self.input_size:
            raise VecQError(
                f"This {self._name} takes {' or '.join(map(str, ranks))} axes with "
                f"{self.input_size} features on the last, and got shape {tuple(x.shape)}."
            )
        return x

    def _given(self, hx: State, shape: tuple[int, ...]) -> list[Tensor] | None:
        """The states on their grids."""
        if hx is None:
            return None
        count = len(self.first_states)
        states = list(map(plain, hx if count > 1 and isinstance(hx, tuple | list) else [hx]))
        if [isinstance(x, Tensor) and tuple(x.shape) for x in states] != [shape] * count:
            what = "two tensors" if count > 1 else "a tensor"
            hint = " A model must take its states with the batch first, and transpose them."
            raise VecQError(
                f"This {self._name}'s initial state must be {what} of shape {shape}."
                + hint * (len(shape) == 3)
            )
        return [first(state) for first, state in zip(self.first_states, states, strict=True)]

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}, state_bits={self.state_bits}"


def _as_torch(states: Sequence[Tensor]) -> State:
    return tuple(states) if len(states) > 1 else states[0]


def _save_as_torch(layer: Recurrent, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A state_dict has torch's keys, so that weights pass between float and quantized models."""
    for ours, (first, *others) in layer.torch_keys(prefix):
        if ours in state:
            state[first] = state.pop(ours)
            state.update({key: torch.zeros_like(state[first]) for key in others})


def _load_from_torch(layer: Recurrent, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for ours, theirs in layer.torch_keys(prefix):
        if all(key in state for key in theirs):
            state[ours] = torch.stack([state.pop(key) for key in theirs]).sum(0)


class _Layer(Recurrent):
    _ARGUMENTS: tuple[str, ...] = (
        *("input_size", "hidden_size", "num_layers", "bias"),
        *("batch_first", "dropout", "bidirectional", "proj_size"),
    )

    def _key_ending(self, index: int) -> str:
        layer, back = divmod(index, 1 + self.bidirectional)
        return f"_l{layer}" + "_reverse" * back

    def flatten_parameters(self) -> None:
        """Models call this on torch's layers for cuDNN's sake. Here nothing needs packing."""

    def forward(self, input: Tensor, hx: State = None) -> tuple[Tensor, State]:
        x, axis = self._features(input, (2, 3)), 1 - self.batch_first
        batch = (x.shape[axis],) if x.dim() == 3 else ()
        states = self._given(hx, (len(self.cells), *batch, self.hidden_size))
        if batch:
            steps, states = self._run(x, states)
            return steps, _as_torch(states)
        steps, states = self._run(x.unsqueeze(axis), states and [h[:, None] for h in states])
        return steps.squeeze(axis), _as_torch([h.squeeze(1) for h in states])

    def _run(self, x: Tensor, states: list[Tensor] | None) -> tuple[Tensor, list[Tensor]]:
        if not x.shape[int(self.batch_first)]:
            raise VecQError(f"A {self._name} needs sequences of at least one step.")
        directions = 1 + self.bidirectional
        results: list[tuple[Tensor, ...]] = []
        for first in range(0, len(self.cells), directions):
            if first and self.training:
                x = functional.dropout(x, self.dropout)
            for index in range(first, first + directions):
                results.append(self.cells[index](x, states and [h[index] for h in states]))
            sequences = [result[-1] for result in results[first:]]
            x = torch.cat(sequences, 2) if self.bidirectional else sequences[0]
        return x, [torch.stack(last) for last in list(zip(*results, strict=True))[:-1]]


class _Cell(Recurrent):
    _ARGUMENTS: tuple[str, ...] = ("input_size", "hidden_size", "bias")

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        bias: bool = True,
        *,
        state_bits: int | None = 8,
        **options: Any,
    ) -> None:
        super().__init__(input_size, hidden_size, 1, bias, True, state_bits=state_bits, **options)

    def forward(self, input: Tensor, hx: State = None, *, sequence: bool = False) -> Any:
        """With `sequence`, run over (batch, steps, features), and return each h and the state."""
        x = self._features(input, (3,) if sequence else (1, 2))
        states = self._given(hx, (*x.shape[: min(x.dim() - 1, 1)], self.hidden_size))
        if x.dim() == 1:
            *last, _ = self.cells[0](x[None, None], states and [h[None] for h in states])
            return _as_torch([h[0] for h in last])
        *last, steps = self.cells[0](x if sequence else x[:, None], states)
        return (steps, _as_torch(last)) if sequence else _as_torch(last)


class VecQLSTM(_Layer):
    """torch's LSTM with VecQ weights. A call returns `output, (h, c)`.

    Args:
        input_size: The features of one step.
        hidden_size: The features of the state.
        num_layers: How many layers are stacked.
        bias: Whether the products have biases.
        batch_first: Whether sequences are (batch, steps, features), or have the steps first.
        dropout: The share of values that training drops between layers.
        bidirectional: Whether each layer also reads the sequence backward.
        state_bits: From 4 to 12, for fixed-point gates and states, which compile if the input is
            quantized. With None they are floats, which train and export but do not compile.
        options: Keywords for each VecQLinear inside, such as `weight_bit_width`.

    Raises:
        VecQError: If a size or `state_bits` is out of range, or there is a `proj_size`.

    Example:
        >>> steps, (h, c) = VecQLSTM(8, 16, weight_bit_width=4)(torch.randn(20, 2, 8))
    """

    mode = "LSTM"


class VecQGRU(_Layer):
    """torch's GRU with VecQ weights. A call returns `output, h`.

    Args:
        input_size: The features of one step.
        hidden_size: The features of the state.
        num_layers: How many layers are stacked.
        bias, batch_first, dropout, bidirectional, state_bits, options: As in VecQLSTM.

    Raises:
        VecQError: If a size or `state_bits` is out of range.

    Example:
        >>> steps, h = VecQGRU(8, 16, weight_bit_width=4)(torch.randn(20, 2, 8))
    """

    mode = "GRU"


class VecQRNN(_Layer):
    """torch's RNN with VecQ weights. A call returns `output, h`.

    Args:
        input_size: The features of one step.
        hidden_size: The features of the state.
        num_layers: How many layers are stacked.
        nonlinearity: "tanh", or "relu", whose fixed-point state saturates at 16.
        args, options: The arguments of VecQLSTM from `bias` on.

    Raises:
        VecQError: If a size or `state_bits` is out of range, or the nonlinearity is unknown.

    Example:
        >>> steps, h = VecQRNN(8, 16, weight_bit_width=4)(torch.randn(20, 2, 8))
    """

    _ARGUMENTS = (*_Layer._ARGUMENTS, "nonlinearity")

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        nonlinearity: str = "tanh",
        *args: Any,
        **options: Any,
    ) -> None:
        self.nonlinearity, self.mode = nonlinearity, _rnn_mode(nonlinearity)
        super().__init__(input_size, hidden_size, num_layers, *args, **options)


class VecQLSTMCell(_Cell):
    """torch's LSTMCell: one step of VecQLSTM, bit for bit. A call returns `h, c`.

    Args:
        input_size: The features of one step.
        hidden_size: The features of the state.
        bias, state_bits, options: As in VecQLSTM.

    Raises:
        VecQError: If a size or `state_bits` is out of range.

    Example:
        >>> h, c = VecQLSTMCell(8, 16, weight_bit_width=4)(torch.randn(2, 8))
    """

    mode = "LSTM"


class VecQGRUCell(_Cell):
    """torch's GRUCell: one step of VecQGRU, bit for bit. A call returns `h`.

    Args:
        input_size: The features of one step.
        hidden_size: The features of the state.
        bias, state_bits, options: As in VecQLSTM.

    Raises:
        VecQError: If a size or `state_bits` is out of range.

    Example:
        >>> h = VecQGRUCell(8, 16, weight_bit_width=4)(torch.randn(2, 8))
    """

    mode = "GRU"


class VecQRNNCell(_Cell):
    """torch's RNNCell: one step of VecQRNN, bit for bit. A call returns `h`.

    Args:
        input_size: The features of one step.
        hidden_size: The features of the state.
        bias, nonlinearity, options: As in VecQRNN.

    Raises:
        VecQError: If a size or `state_bits` is out of range, or the nonlinearity is unknown.

    Example:
        >>> h = VecQRNNCell(8, 16, weight_bit_width=4)(torch.randn(2, 8))
    """

    _ARGUMENTS = (*_Cell._ARGUMENTS, "nonlinearity")

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        bias: bool = True,
        nonlinearity: str = "tanh",
        **options: Any,
    ) -> None:
        self.nonlinearity, self.mode = nonlinearity, _rnn_mode(nonlinearity)
        super().__init__(input_size, hidden_size, bias, **options)


def mode_of(layer: Any) -> str:
    """The key in EQUATIONS for one of torch's layers or cells."""
    if isinstance(layer, nn.RNNCell):
        return _rnn_mode(layer.nonlinearity)
    return getattr(layer, "mode", "GRU" if isinstance(layer, nn.GRUCell) else "LSTM")


def _rnn_mode(nonlinearity: str) -> str:
    if nonlinearity not in ("tanh", "relu"):
        raise VecQError(f"An RNN's nonlinearity is 'tanh' or 'relu', not {nonlinearity!r}.")
    return f"RNN_{nonlinearity.upper()}"
