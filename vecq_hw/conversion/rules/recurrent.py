"""Converts recurrent layers and cells, and finds the states that a call of one is given."""

from __future__ import annotations

import functools
import operator
from typing import Any

import torch
from torch import Tensor, fx, nn

from vecq_hw import nn as vnn
from vecq_hw.conversion.kinds import operation
from vecq_hw.conversion.replacement import LAYERS, Rule, torch_class
from vecq_hw.conversion.settings import LayerSettings
from vecq_hw.errors import UnsupportedError
from vecq_hw.nn.recurrent import Recurrent


class _OverSequences:
    """A float cell that also takes a whole sequence, as its VecQ form does."""

    def forward(self, input: Tensor, hx: Any = None, *, sequence: bool = False) -> Any:
        step = super().forward  # type: ignore[misc]
        if not sequence:
            return step(input, hx)
        steps = []
        for x in input.unbind(1):
            hx = step(x, hx)
            steps.append(hx[0] if isinstance(hx, tuple) else hx)
        return torch.stack(steps, 1), hx


class _LSTMCell(_OverSequences, nn.LSTMCell): ...


class _GRUCell(_OverSequences, nn.GRUCell): ...


class _RNNCell(_OverSequences, nn.RNNCell): ...


#: For each of torch's cells, the class that can stand for a loop over it.
LOOPING: dict[Any, Any] = {
    nn.LSTMCell: _LSTMCell,
    nn.GRUCell: _GRUCell,
    nn.RNNCell: _RNNCell,
}
_FORMS: dict[Any, type[Recurrent]] = {
    nn.LSTM: vnn.VecQLSTM,
    nn.GRU: vnn.VecQGRU,
    nn.RNN: vnn.VecQRNN,
    nn.LSTMCell: vnn.VecQLSTMCell,
    nn.GRUCell: vnn.VecQGRUCell,
    nn.RNNCell: vnn.VecQRNNCell,
}
_FORMS |= {looping: _FORMS[cell] for cell, looping in LOOPING.items()}
OPTIONS = ("act_bits", "state_bits")


def state_bits(settings: LayerSettings) -> int | None:
    """None if the layer's gates and states stay in float."""
    return settings.state_bits if settings.act_bits and settings.weight_bits else None


def _convert(form: type[Recurrent], layer: nn.Module, settings: LayerSettings) -> nn.Module:
    return form.from_float(layer, state_bits=state_bits(settings), **settings.weight_options())


def _output_fits(settings: LayerSettings) -> bool:
    """Whether the hidden state's own grid has no more bits than an activation may."""
    bits = state_bits(settings)
    return bits is not None and bits <= (settings.act_bits or 0)


LAYERS.update(
    (kind, Rule(functools.partial(_convert, form), quantized_output=_output_fits, options=OPTIONS))
    for kind, form in _FORMS.items()
)


def called_layer(node: fx.Node, root: nn.Module) -> Any:
    """The float recurrent layer or cell that `node` calls, or None."""
    module = root.get_submodule(str(node.target)) if node.op == "call_module" else None
    return module if module is not None and torch_class(module) in _FORMS else None


def arguments(call: fx.Node) -> tuple[Any, list[Any]]:
    """The input of a recurrent layer, and the nodes of its first states if it is given any."""
    given = dict(zip(("input", "hx"), call.args, strict=False)) | call.kwargs
    hx = given.get("hx")
    return given["input"], list(hx) if isinstance(hx, tuple | list) else [hx] * (hx is not None)


def with_states(call: fx.Node, states: list[fx.Node]) -> None:
    call.args = arguments(call)[0], as_argument(states)
    call.kwargs = {key: x for key, x in call.kwargs.items() if key not in ("input", "hx")}


def as_argument(states: list[fx.Node]) -> Any:
    return tuple(states) if len(states) > 1 else next(iter(states), None)


def simplify_call(call: fx.Node, root: nn.Module) -> None:
    """Leave out first states of zeros, whose batch size the trace may hold as a plain number."""
    x, states = arguments(call)
    if not isinstance(x, fx.Node):
        raise UnsupportedError(
            call.meta["name"],
            "it reads a packed sequence, whose lengths depend on the data",
            "pad the sequences at their start to one length, and pass the tensor",
        )
    if states and all(_is_zeros(state, root) for state in states):
        with_states(call, [])


def _is_zeros(node: fx.Node, root: nn.Module) -> bool:
    """A buffer of the user's is not, as it may be loaded with other values."""
    if node.op == "get_attr":
        value = operator.attrgetter(str(node.target))(root)
        return node.meta["name"] == "constant" and not value.any()
    name = operation(node, root)
    if name in ("to", "float", "detach", "contiguous", "clone", "typeas"):
        return _is_zeros(node.all_input_nodes[0], root)
    return name in ("zeros", "newzeros", "zeroslike")
