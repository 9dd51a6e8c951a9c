"""Activation quantizers whose range is a moving average in training and frozen for inference."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

import torch
import torch.distributed as dist
from brevitas.inject import ExtendedInjector
from brevitas.proxy import ActQuantProxyFromInjector
from brevitas.proxy.runtime_quant import FusedActivationQuantProxy
from torch import Tensor, nn

from vecq_hw._sampling import coprime_stride
from vecq_hw.errors import VecQError
from vecq_hw.quant._brevitas import QONNXManager
from vecq_hw.quant.method import widened
from vecq_hw.quant.template import checked_bits
from vecq_hw.quant.weights import QuantNodeHandler

Statistic = Literal["auto", "max", "search"]

_LEAST_RANGE = 2.0**-40
_SEARCH_SAMPLES = 4096
_SEARCH_CANDIDATES = 32


def checked_statistic(statistic: object) -> None:
    if statistic not in get_args(Statistic):
        raise VecQError(
            f"The activation statistic must be 'auto', 'max' or 'search', not {statistic!r}."
        )


class _RoundToGrid(torch.autograd.Function):
    """Round and clip; the gradient passes straight through wherever nothing was clipped."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, scale: Tensor, quantizer: ActivationQuantizer) -> Tensor:
        steps = widened(x) / scale
        ctx.save_for_backward(steps)
        # The lower edge of an unsigned window is ReLU's.
        ctx.window = quantizer.low - 0.5 if quantizer.signed else 0, quantizer.high + 0.5
        return quantizer.codes(steps).mul_(scale).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (steps,) = ctx.saved_tensors
        return torch.ops.aten.hardtanh_backward(gradient, steps, *ctx.window), None, None


class ActivationQuantizer(nn.Module):
    """A per-tensor grid whose highest code stands for `range`."""

    range: Tensor
    batches: Tensor

    def __init__(
        self, bits: int, signed: bool, statistic: Statistic, momentum: float, max_value: float
    ) -> None:
        super().__init__()
        checked_statistic(statistic)
        if not (0 < momentum <= 1 and max_value > 0):
            raise VecQError("momentum must lie in (0, 1], and max_value must be positive.")
        self.signed, self.statistic = signed, statistic
        self.momentum, self.max_value = momentum, max_value
        self.resize(bits)
        self.calibrating = False
        self._held = False
        self.register_buffer("range", torch.tensor(min(1.0, max_value)))
        self.register_buffer("batches", torch.tensor(0))

    def resize(self, bits: int) -> None:
        """Divide the same range into the codes of `bits` bits."""
        self.bits = checked_bits(bits, "An activation's bit width")
        self.searches = self.statistic == "search" or (self.statistic == "auto" and bits < 8)
        self.bipolar = self.signed and bits == 1
        self.low = -(2 ** (self.bits - 1)) if self.signed else 0
        self.high = 1 if self.bipolar else self.low + 2**self.bits - 1

    def scale(self) -> Tensor:
        return widened(self.range).clamp_min(_LEAST_RANGE) / self.high

    def codes(self, steps: Tensor) -> Tensor:
        if self.bipolar:
            return (steps >= 0).to(steps.dtype).mul_(2).sub_(1)
        return steps.clamp(self.low, self.high).round_()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        self._observe([x])
        scale = self.scale()
        value = _RoundToGrid.apply(x, scale, self)
        return value, scale, scale.new_zeros(()), scale.new_full((), self.bits)

    @torch.no_grad()
    def settle(self, range_: Tensor) -> None:
        """Take a range that was measured elsewhere. Training moves it only by the momentum."""
        self.range.copy_(range_.clamp(max=self.max_value))
        self.batches.fill_(math.ceil(1 / self.momentum))

    @contextlib.contextmanager
    def covering(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """Update the range once for all of `tensors`, and hold it while each is quantized."""
        self._observe(tensors)
        self._held = True
        try:
            yield
        finally:
            self._held = False

    @torch.no_grad()
    def _observe(self, tensors: Sequence[Tensor]) -> None:
        if self._held or not (self.training or self.calibrating):
            return
        # A rank with an empty batch must still take part in the average.
        filled = [x.detach() if x.numel() else x.new_zeros(1) for x in tensors]
        seen = self._statistic(filled).clamp_max(self.max_value)
        if not self.calibrating and dist.is_available() and dist.is_initialized():
            dist.all_reduce(seen)
            seen /= dist.get_world_size()
        # An overflow under autocast, or a batch of zeros, says nothing about the range.
        usable = seen.isfinite() & (seen > 0)
        self.batches += usable
        weight = 1 / self.batches.clamp_min(1)
        if not self.calibrating:
            weight = weight.clamp_min(self.momentum)
        elif not self.searches:
            weight = torch.where(seen > self.range, 1.0, (self.batches == 1).float())
        average = (1 - weight) * self.range + weight * seen
        self.range.copy_(torch.where(usable, average, self.range))

    def _statistic(self, tensors: Sequence[Tensor]) -> Tensor:
        """The largest magnitude, or the range below it with the least squared error."""
        extremes = [x.amax() for x in tensors] + [-x.amin() for x in tensors if self.signed]
        peak = widened(torch.stack(extremes).amax())
        if not self.searches:
            return peak
        return self.best_range(
            torch.cat([evenly_spaced(x, _SEARCH_SAMPLES) for x in tensors]), peak
        )

    def best_range(
        self, sample: Tensor, peak: Tensor, candidates: int = _SEARCH_CANDIDATES
    ) -> Tensor:
        """The range up to `peak` that rounds `sample` with the least squared error."""
        sample = widened(sample)
        ranges = peak * torch.logspace(0, -5, candidates, base=2, device=peak.device)
        scales = ranges[:, None] / self.high
        errors = (self.codes(sample / scales) * scales - sample).square_().sum(1)
        return ranges.gather(0, errors.argmin(0, keepdim=True))[0]

    def extra_repr(self) -> str:
        return f"bits={self.bits}, signed={self.signed}"


def evenly_spaced(x: Tensor, count: int) -> Tensor:
    """About `count` values, from every channel and position."""
    return x.flatten()[:: coprime_stride(x.numel(), x.numel() // count)]


class _ClippingProxy(FusedActivationQuantProxy):
    """Skips ReLU's pass over the data, since an unsigned quantizer clips at zero anyway."""

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.tensor_quant(x)


class ActivationProxy(ActQuantProxyFromInjector):
    """A type of its own, since Brevitas's handler would export one unsigned bit as bipolar."""

    requires_export_handler = False

    @property
    def quantizer(self) -> ActivationQuantizer:
        return self.fused_activation_quant_proxy.tensor_quant

    def init_tensor_quant(self) -> None:
        # Brevitas calls this again on every load_state_dict, which would move buffers to the CPU.
        if hasattr(self, "fused_activation_quant_proxy"):
            return
        options = self.quant_injector
        quantizer = ActivationQuantizer(
            options.bit_width,
            options.signed,
            options.statistic,
            options.momentum,
            options.max_value,
        )
        function = nn.Identity() if options.signed else nn.ReLU()
        self.fused_activation_quant_proxy = _ClippingProxy(function, quantizer)
        self.is_quant_enabled = True


class MovingAverageAct(ExtendedInjector):
    """The injector behind VecQReLU and VecQIdentity, which supply its options."""

    proxy_class = ActivationProxy
    narrow_range = False
    float_to_int_impl_type = "ROUND"


class _ActivationHandler(QuantNodeHandler):
    handled_layer = ActivationProxy

    def prepare_for_export(self, module: ActivationProxy) -> None:
        quantizer = module.quantizer
        self.describe(quantizer.scale(), quantizer.bits, quantizer.signed)


QONNXManager.handlers.append(_ActivationHandler)
