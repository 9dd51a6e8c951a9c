"""Recurrent layers and cells with VecQ weights, and either integer or float gates and states."""

from vecq_hw.nn.recurrent.layers import (
    Recurrent,
    VecQGRU,
    VecQGRUCell,
    VecQLSTM,
    VecQLSTMCell,
    VecQRNN,
    VecQRNNCell,
)

__all__ = [
    "Recurrent",
    "VecQGRU",
    "VecQGRUCell",
    "VecQLSTM",
    "VecQLSTMCell",
    "VecQRNN",
    "VecQRNNCell",
]
