"""Brevitas's weight layers with `weight_quant=VecQWeight`. They take the same arguments."""

from __future__ import annotations

from typing import Any

import brevitas.nn as qnn

from vecq_hw.quant.pickling import refuse_pickling
from vecq_hw.quant.weights import VecQWeight


class _VecQDefault:
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{"weight_quant": VecQWeight, **kwargs})
        refuse_pickling(self)  # type: ignore[arg-type]


class VecQLinear(_VecQDefault, qnn.QuantLinear):
    """A dense layer with `weight_bit_width`-bit VecQ weights."""


class VecQConv1d(_VecQDefault, qnn.QuantConv1d):
    """A 1-D convolution with `weight_bit_width`-bit VecQ weights."""


class VecQConv2d(_VecQDefault, qnn.QuantConv2d):
    """A 2-D convolution with `weight_bit_width`-bit VecQ weights."""


class VecQConvTranspose1d(_VecQDefault, qnn.QuantConvTranspose1d):
    """A transposed 1-D convolution with `weight_bit_width`-bit VecQ weights."""


class VecQConvTranspose2d(_VecQDefault, qnn.QuantConvTranspose2d):
    """A transposed 2-D convolution with `weight_bit_width`-bit VecQ weights."""
