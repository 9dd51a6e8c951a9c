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
    """A dense layer with VecQ weights.

    Args:
        *args: Those of torch's Linear.
        **kwargs: Those of Brevitas's QuantLinear, and the options of `VecQWeight`.

    Example:
        >>> y = VecQLinear(4, 2, weight_bit_width=4)(torch.rand(1, 4))
    """


class VecQConv1d(_VecQDefault, qnn.QuantConv1d):
    """A 1-D convolution with VecQ weights.

    Args:
        *args: Those of torch's Conv1d.
        **kwargs: Those of Brevitas's QuantConv1d, and the options of `VecQWeight`.

    Example:
        >>> y = VecQConv1d(4, 2, 3, weight_bit_width=4)(torch.rand(1, 4, 8))
    """


class VecQConv2d(_VecQDefault, qnn.QuantConv2d):
    """A 2-D convolution with VecQ weights.

    Args:
        *args: Those of torch's Conv2d.
        **kwargs: Those of Brevitas's QuantConv2d, and the options of `VecQWeight`.

    Example:
        >>> y = VecQConv2d(4, 2, 3, weight_bit_width=4)(torch.rand(1, 4, 8, 8))
    """


class VecQConvTranspose1d(_VecQDefault, qnn.QuantConvTranspose1d):
    """A transposed 1-D convolution with VecQ weights.

    Args:
        *args: Those of torch's ConvTranspose1d.
        **kwargs: Those of Brevitas's QuantConvTranspose1d, and the options of `VecQWeight`.

    Example:
        >>> y = VecQConvTranspose1d(4, 2, 3, weight_bit_width=4)(torch.rand(1, 4, 8))
    """


class VecQConvTranspose2d(_VecQDefault, qnn.QuantConvTranspose2d):
    """A transposed 2-D convolution with VecQ weights.

    Args:
        *args: Those of torch's ConvTranspose2d.
        **kwargs: Those of Brevitas's QuantConvTranspose2d, and the options of `VecQWeight`.

    Example:
        >>> y = VecQConvTranspose2d(4, 2, 3, weight_bit_width=4)(torch.rand(1, 4, 8, 8))
    """
