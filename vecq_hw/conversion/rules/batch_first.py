"""Finds a model input or output that has the batch second, as torch's recurrent layers have it.

A compiled model has the batch first everywhere, and `calibrate` picks its samples along that axis.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

from torch import fx, nn

from vecq_hw.conversion.kinds import ELEMENTWISE, Kind, operands
from vecq_hw.conversion.rules.recurrent import arguments, called_layer
from vecq_hw.errors import UnsupportedError


class _Fault(NamedTuple):
    cause: str
    fix: str
    #: Whether a file that is exported for one sample would compile all the same.
    compiles: bool


def require_batch_first(call: fx.Node, root: nn.Module) -> None:
    """Such a model with an LSTM has always converted and trained, so it only draws a warning."""
    layer = called_layer(call, root)
    for fault in _faults(call, layer, root) if isinstance(layer, nn.RNNBase) else ():
        error = UnsupportedError(call.meta["name"], fault.cause, fault.fix)
        if not (fault.compiles or isinstance(layer, nn.LSTM)):
            raise error
        cannot = "be fitted to data or checked in batches" if fault.compiles else "be compiled"
        warnings.warn(f"This model trains, but cannot {cannot}. {error}", stacklevel=2)


def _faults(call: fx.Node, layer: nn.RNNBase, root: nn.Module) -> Iterator[_Fault]:
    x, states = arguments(call)
    shape, single = x.meta["shape"], layer.num_layers == 1 and not layer.bidirectional
    if len(shape) != 3:
        return
    if not layer.batch_first and _has_axes_of_an_input(x, root):
        yield _Fault(
            "the model's input has the steps first, and the batch second",
            "take the batch first, and set batch_first=True or pass the layer x.transpose(0, 1)",
            compiles=shape[:2] == (1, 1),
        )
    if any(_has_axes_of_an_input(state, root) for state in states):
        yield _Fault(
            "its state is a model input with the batch second",
            "take (batch, layers, features), pass the layer h.transpose(0, 1).contiguous(), and "
            "return h.transpose(0, 1)",
            compiles=single,
        )
    elif not single and any(_is_returned(user) for user in call.users if user.args[1:] == (1,)):
        yield _Fault(
            "its state is a model output with the batch second",
            "return h.transpose(0, 1)",
            compiles=False,
        )


def _has_axes_of_an_input(node: fx.Node, root: nn.Module) -> bool:
    """Whether only elementwise steps and dense layers lie between a model input and `node`."""
    while node.meta["kind"] in (*ELEMENTWISE, Kind.LAYER) and not called_layer(node, root):
        node = operands(node)[0]
    return node.op == "placeholder"


def _is_returned(state: fx.Node) -> bool:
    """`state` is a layer's h, or its (h, c)."""
    is_pair = "shape" not in state.meta
    return any(
        user.op == "output"
        or ((is_pair or user.meta["kind"] is Kind.TRANSPARENT) and _is_returned(user))
        for user in state.users
    )
