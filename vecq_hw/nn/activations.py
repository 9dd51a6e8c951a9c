"""Activation quantizers as layers."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import brevitas.nn as qnn
from torch import Tensor, nn

from vecq_hw.nn.equalizer import Equalizer
from vecq_hw.quant.activations import (
    ActivationProxy,
    ActivationQuantizer,
    MovingAverageAct,
    Statistic,
)


class _Equalized:
    equalizer: Equalizer

    def bounded(self, x: Tensor, operand: int = 0) -> Tensor:
        """What the quantizer reads when the layer is given `x` as that operand."""
        return self.equalizer(x, operand)


class _MovingAverage(_Equalized):
    _signed: bool
    act_quant: ActivationProxy

    def __init__(
        self,
        bit_width: int = 8,
        *,
        statistic: Statistic = "auto",
        momentum: float = 0.1,
        max_value: float = math.inf,
        return_quant_tensor: bool = False,
    ) -> None:
        options: dict[str, Any] = {
            "act_quant": MovingAverageAct,
            "signed": self._signed,
            "bit_width": bit_width,
            "statistic": statistic,
            "momentum": momentum,
            "max_value": max_value,
            "return_quant_tensor": return_quant_tensor,
        }
        super().__init__(**options)
        self.equalizer = Equalizer()

    def forward(self, x: Any) -> Any:
        if not self.act_quant.is_quant_enabled and self.quantizer.max_value < math.inf:
            x = x.clamp(max=self.quantizer.max_value)
        return super().forward(self.equalizer(x))  # type: ignore[misc]

    @property
    def quantizer(self) -> ActivationQuantizer:
        return self.act_quant.quantizer

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        self.equalizer.prepare_for(state, prefix, self.quantizer.range.device)
        super()._load_from_state_dict(state, prefix, *rest)  # type: ignore[misc]


class VecQReLU(_MovingAverage, qnn.QuantReLU):
    """ReLU and an unsigned quantizer, whose range is a moving average over training batches.

    Args:
        bit_width: From 1 to 16.
        statistic: What each batch contributes: "max", "search" (the range with the least squared
            error) or "auto" (search below 8 bits).
        momentum: The weight of each new batch in the average.
        max_value: The most that the range may be. 6 makes the layer a ReLU6.
        return_quant_tensor: Whether to return Brevitas's QuantTensor, which holds the scale too.

    Raises:
        VecQError: If an option is out of its range.

    Example:
        >>> VecQReLU(2, statistic="max")(torch.tensor([-1.0, 1.2, 3.0]))
        tensor([0., 1., 3.])
    """

    _signed = False


class VecQIdentity(_MovingAverage, qnn.QuantIdentity):
    """A signed quantizer. One bit gives the codes -1 and 1.

    Args:
        bit_width, statistic, momentum, max_value, return_quant_tensor: As for `VecQReLU`.

    Raises:
        VecQError: If an option is out of its range.

    Example:
        >>> VecQIdentity(3, statistic="max")(torch.tensor([-1.8, 1.2, 3.0]))
        tensor([-2.,  1.,  3.])
    """

    _signed = True


class VecQShared(_Equalized, nn.Module):
    """Puts several tensors on one grid, as an addition or a concatenation wants them.

    Args:
        layer: The quantizer. Its range covers all the tensors of a call.

    Example:
        >>> a, b = VecQShared(VecQIdentity(8))(torch.randn(4), torch.randn(4))
    """

    def __init__(self, layer: VecQReLU | VecQIdentity) -> None:
        super().__init__()
        self.layer, self.equalizer = layer, Equalizer()

    @property
    def quantizer(self) -> ActivationQuantizer:
        return self.layer.quantizer

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        self.equalizer.prepare_for(state, prefix, self.quantizer.range.device)
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        tensors = tuple(self.equalizer(x, index) for index, x in enumerate(tensors))
        proxy = self.layer.act_quant
        enabled = proxy.is_quant_enabled
        with proxy.quantizer.covering(tensors) if enabled else contextlib.nullcontext():
            return tuple(self.layer(x) for x in tensors)
