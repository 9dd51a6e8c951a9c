"""VecQ layers, thin over brevitas.nn."""

from vecq_hw.nn.activations import VecQIdentity, VecQReLU, VecQShared
from vecq_hw.nn.embedding import VecQEmbedding
from vecq_hw.nn.layers import (
    VecQConv1d,
    VecQConv2d,
    VecQConvTranspose1d,
    VecQConvTranspose2d,
    VecQLinear,
)
from vecq_hw.nn.recurrent import VecQGRU, VecQGRUCell, VecQLSTM, VecQLSTMCell, VecQRNN, VecQRNNCell

__all__ = [
    "VecQConv1d",
    "VecQConv2d",
    "VecQConvTranspose1d",
    "VecQConvTranspose2d",
    "VecQEmbedding",
    "VecQGRU",
    "VecQGRUCell",
    "VecQIdentity",
    "VecQLSTM",
    "VecQLSTMCell",
    "VecQLinear",
    "VecQRNN",
    "VecQRNNCell",
    "VecQReLU",
    "VecQShared",
]
