"""Normalization by each sample's own statistics, as a chain of quantized steps.

The inverse root has no integer form, so it is looked up by the rounded logarithm of the variance.
All steps after the first quantizer work in its codes, and so have grids that never change.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from vecq_hw.nn.activations import VecQIdentity
from vecq_hw.nn.grids import fixed_grid
from vecq_hw.quant.method import widened
from vecq_hw.quant.norms import FrozenNorm

#: Keeps the logarithm defined, far below any variance that the grids can tell from zero.
_LEAST_VARIANCE = 2.0**-100


class Divisor(enum.Enum):
    """What a sum of squares is divided by."""

    COUNT = enum.auto()
    COUNT_LESS_ONE = enum.auto()
    ONE = enum.auto()


class VecQNorm(nn.Module):
    """`(x - mean) / sqrt(variance + eps) * weight + bias` over `axes`: LayerNorm.

    Without `centred` no mean is taken off: RMSNorm. `bits` are those of the activations around it.
    """

    def __init__(
        self,
        axes: Sequence[int],
        eps: float,
        bits: int,
        centred: bool = True,
        divisor: Divisor = Divisor.COUNT,
    ) -> None:
        super().__init__()
        self.axes, self.eps, self.centred, self.divisor = tuple(axes), eps, centred, divisor
        extra = min(max(bits - 8, 0), 4)
        # The deviation may be this many octaves below the input's range.
        octaves, log_bits = 10 + extra // 2, 9 + (extra + 1) // 2
        gain_bits = octaves + log_bits - 3
        self.input = VecQIdentity(12 + extra)
        self.mean = fixed_grid(12 + extra, 1, signed=True) if centred else None
        self.log_variance = fixed_grid(log_bits, math.log(4) * octaves / ((1 << log_bits) - 1))
        self.gain = fixed_grid(gain_bits, 2.0 ** (octaves - gain_bits))

    def forward(self, x: Tensor, weight: Any = None, bias: Any = None) -> Tensor:
        return _affine(self._normalized(x), weight, bias).to(x.dtype)

    def _normalized(self, x: Tensor) -> Tensor:
        rounded = self.input(widened(x))
        scale, share = self.input.quantizer.scale(), self._share(x)
        codes = rounded / scale
        if self.mean is not None:
            codes = codes - self.mean(codes.mean(self.axes, keepdim=True))
        # In units of `span`, the mean square with its epsilon is at most 1.
        eps = self.eps * share
        span = ((scale * self.input.quantizer.high).square() + eps).sqrt()
        variance = (codes * codes).mean(self.axes, keepdim=True) * (scale / span).square()
        variance = self._guarded(variance, eps / span.square()).clamp(min=_LEAST_VARIANCE)
        gain = self.gain((self.log_variance(-variance.log()) / 2).exp())
        return codes * gain * (scale / span * math.sqrt(share))

    def _share(self, x: Tensor) -> float:
        """The divisor, over the count of values."""
        if self.divisor is Divisor.COUNT:
            return 1
        count = math.prod(int(x.shape[axis]) for axis in self.axes)
        return (1 if self.divisor is Divisor.ONE else count - 1) / count

    def _guarded(self, variance: Tensor, eps: Tensor) -> Tensor:
        return variance + eps

    def extra_repr(self) -> str:
        return f"axes={self.axes}, eps={self.eps}, centred={self.centred}"


class VecQUnitLength(VecQNorm):
    """`x / max(length, eps)` over `axes`: F.normalize."""

    def __init__(self, axes: Sequence[int], eps: float, bits: int) -> None:
        super().__init__(axes, eps * eps, bits, centred=False, divisor=Divisor.ONE)

    def _guarded(self, variance: Tensor, eps: Tensor) -> Tensor:
        return variance.maximum(eps)


class FinalUnitLength(nn.Module):
    """F.normalize at the end of a model, where it stays in float. It exports as one node."""

    def __init__(self, axis: int, eps: float) -> None:
        super().__init__()
        self.axis, self.eps = axis, eps

    def forward(self, x: Tensor) -> Tensor:
        if torch.jit.is_tracing():
            return _TracedUnitLength.apply(x, self.axis)
        if torch.onnx.is_in_onnx_export():
            options: dict[str, Any] = {"axis": self.axis, "p": 2}
            return torch.onnx.ops.symbolic(
                "::LpNormalization", (x,), options, dtype=x.dtype, shape=x.shape
            )
        return nn.functional.normalize(x, 2, self.axis, self.eps)


class _TracedUnitLength(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, axis: int) -> Tensor:
        return nn.functional.normalize(x, 2, axis)

    @staticmethod
    def symbolic(graph: Any, x: Any, axis: int) -> Any:
        return graph.op("LpNormalization", x, axis_i=axis, p_i=2).setType(x.type())


class VecQGroupNorm(VecQNorm):
    """GroupNorm over `spatial` last axes, or InstanceNorm if it is not `grouped`."""

    def __init__(self, spatial: int, grouped: bool, eps: float, bits: int) -> None:
        super().__init__(range(-spatial - grouped, 0), eps, bits)
        self.spatial = spatial

    def forward(self, x: Tensor, weight: Any = None, bias: Any = None, groups: Any = 0) -> Tensor:
        if len(self.axes) > self.spatial:
            shape = x.shape
            y = self._normalized(x.reshape(shape[0], groups, shape[1] // groups, *shape[2:]))
            y = y.reshape(shape)
        else:
            y = self._normalized(x)
        by_channel = (
            p if p is None else p.reshape(-1, *[1] * self.spatial) for p in (weight, bias)
        )
        return _affine(y, *by_channel).to(x.dtype)


class VecQFreezableNorm(VecQGroupNorm):
    """Is called with the float `layer` that it stands for, which `freeze_norms` may replace."""

    def forward(self, x: Tensor, layer: Any) -> Tensor:  # type: ignore[override]
        if isinstance(layer, FrozenNorm):
            return layer(x)
        return super().forward(x, layer.weight, layer.bias, getattr(layer, "num_groups", 0))


class VecQSampleNorm(VecQGroupNorm):
    """BatchNorm without running statistics, on each sample as on a batch of one."""

    def forward(self, x: Tensor, weight: Any = None, bias: Any = None, groups: Any = 0) -> Tensor:
        if self.input.act_quant.disable_quant:  # the float model, which mixes the samples
            return nn.functional.batch_norm(x, None, None, weight, bias, True, eps=self.eps)
        return super().forward(x, weight, bias)


def _affine(x: Tensor, weight: Any, bias: Any) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias
