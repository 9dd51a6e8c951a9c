"""VecQ as a Brevitas weight quantizer, with the handler that exports it to QONNX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from brevitas.inject import ExtendedInjector
from brevitas.proxy import WeightQuantProxyFromInjector
from torch import Tensor, nn

from vecq_hw.errors import VecQError
from vecq_hw.quant._brevitas import (
    BrevitasBinaryQuantOp,
    BrevitasQuantOp,
    ONNXBaseHandler,
    QONNXManager,
)
from vecq_hw.quant.method import (
    Lambda,
    Levels,
    Quantized,
    checked_lambda,
    steer_and_drive,
    steer_as_calibrated,
)
from vecq_hw.quant.template import checked_bits

_NOT_FINITE = (
    "A quantized layer's weights hold NaN or infinity. "
    "Load a sound checkpoint, or lower the learning rate if training diverged."
)


class _StraightThrough(torch.autograd.Function):
    """The quantized weights going forward; their gradient goes to the float weights unchanged."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, direction: Tensor, alpha: Tensor) -> Tensor:
        return (direction * alpha).to(weights.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient, None, None


class WeightQuantizer(nn.Module):
    """Gives Brevitas the levels alpha * (q + 1/2) as odd integers with the scale alpha / 2.

    They take one bit more than `bits`, but need no zero point, which FINN and hls4ml mishandle.
    Levels with a zero are plain integers with the scale alpha.

    What was chosen for the weights at hand is kept in buffers that exist only once it was chosen,
    so that it passes through a state_dict with those weights.
    """

    CHOICES = ("calibrated_bits", "calibrated_lambda", "calibrated_gain", "chosen_zero_level")
    calibrated_lambda: Tensor
    calibrated_gain: Tensor
    kept: Tensor | None

    def __init__(
        self, bits: int, lambda_: Lambda, channel_dim: int | None, zero_level: bool | None = None
    ) -> None:
        super().__init__()
        self.bits = checked_bits(bits, "weight_bit_width")
        self.lambda_ = checked_lambda(lambda_)
        self.channel_dim, self.zero_level = channel_dim, zero_level
        #: Of the weights, while they are still those of the float model. See `inventory`.
        self.float_digest: float | None = None
        #: False for the weights that a mask holds at zero, which get no gradient.
        self.register_buffer("kept", None, persistent=False)
        #: What training does to the quantized weights, as drop-connect does.
        self.noise: nn.Module | None = None
        self.choose({})

    def choose(self, choices: Mapping[str, Tensor]) -> None:
        """Replace all of `CHOICES`. Those left out fall back to the layer's options."""
        for name in self.CHOICES:
            self.register_buffer(name, choices.get(name))
        # Read once, since a training step must not wait for its device.
        bits = choices.get("calibrated_bits")
        self._calibrated_for = None if bits is None or bits.is_meta else int(bits)

    @property
    def is_calibrated(self) -> bool:
        """A calibration holds only at the bits that it was made for."""
        return self._calibrated_for == self.bits

    @property
    def levels(self) -> Levels:
        wanted = self.zero_level or self.chosen_zero_level is not None
        return Levels(self.bits, wanted and self.bits > 1)

    def solve(self, weights: Tensor) -> Quantized:
        channel_dim = self.channel_dim
        if self._calibrated_for is not None:
            lambda_, gain = self.calibrated_lambda, self.calibrated_gain
            channel_dim = next((i for i, size in enumerate(gain.shape) if size > 1), None)
            if self.is_calibrated:
                return steer_as_calibrated(weights, self.levels, lambda_, gain, channel_dim)
        return steer_and_drive(weights, self.levels, self.lambda_, channel_dim)

    def forward(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        direction, alpha, _, _ = self.solve(weights)
        _require_finite(alpha)
        trained = weights if self.kept is None else weights * self.kept
        value = _StraightThrough.apply(trained, direction, alpha)
        if self.noise is not None and self.training:
            value = self.noise(value)
        scale, width = alpha / 2, 1 if self.bits == 1 else self.bits + 1
        if self.levels.zero:
            scale, width = alpha, self.bits
        return value, scale.to(value.dtype), value.new_zeros(()), value.new_full((), width)

    def extra_repr(self) -> str:
        scales = f"lambda_={self.lambda_!r}, channel_dim={self.channel_dim}"
        zero = ", zero_level=True" if self.levels.zero else ""
        return f"bits={self.bits}, {'calibrated' if self.is_calibrated else scales}{zero}"


def _load_choices(layer: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Weights bring the choices that were stored with them, or none."""
    if f"{prefix}weight" in state:
        keys = {
            name: f"{prefix}weight_quant.tensor_quant.{name}" for name in WeightQuantizer.CHOICES
        }
        stored = {name: state[key] for name, key in keys.items() if key in state}
        device = layer.weight.device
        layer.weight_quant.tensor_quant.choose(
            {n: x.to(device, copy=True) for n, x in stored.items()}
        )


def _require_finite(alpha: Tensor) -> None:
    """Fails at once on a CPU, and later on a GPU, where waiting would stall the step."""
    if alpha.device.type in ("cpu", "cuda"):
        try:
            torch._assert_async(alpha.isfinite().all(), _NOT_FINITE)
        except RuntimeError:
            raise VecQError(_NOT_FINITE) from None


class WeightProxy(WeightQuantProxyFromInjector):
    """Exporters choose a handler by the proxy's exact type, so VecQ needs a type of its own."""

    tensor_quant: WeightQuantizer
    # Where Brevitas has no handler for this type, as in its inference mode, it runs as usual.
    requires_export_handler = False

    def init_tensor_quant(self, preserve_state_dict: bool = False) -> None:
        # Brevitas calls this again on every load_state_dict, which must not undo set_weight_bits.
        if self.tensor_quant is None:
            layer, options = self.tracked_module_list[0], self.quant_injector
            channel_dim = layer.output_channel_dim if options.per_channel else None
            self.tensor_quant = WeightQuantizer(
                options.bit_width, options.lambda_, channel_dim, options.zero_level
            )
            layer.register_load_state_dict_pre_hook(_load_choices)


class VecQWeight(ExtendedInjector):
    """`weight_quant=` for any Brevitas layer.

    It is not called. The layer takes its options as keywords.

    Args:
        weight_bit_width: From 1 to 16. The default is 2.
        weight_per_channel: Whether each output channel has its own alpha.
        weight_lambda_: "template", "search" or a number.
        weight_zero_level: Whether to use whole levels that include zero, for pruned weights.

    Example:
        >>> from brevitas.nn import QuantLinear
        >>> layer = QuantLinear(64, 10, weight_quant=VecQWeight, weight_bit_width=4)
    """

    proxy_class = WeightProxy
    bit_width = 2
    per_channel = False
    lambda_ = "template"
    zero_level = None
    signed = True
    narrow_range = False


class QuantNodeHandler(ONNXBaseHandler):
    """Writes a Quant node, or a BipolarQuant for one signed bit."""

    def describe(self, scale: Tensor, bits: int, signed: bool) -> None:
        self.operator = BrevitasBinaryQuantOp if bits == 1 and signed else BrevitasQuantOp
        self.grid = scale.detach().clone(), scale.new_zeros(()), scale.new_full((), bits)
        self.signed = signed

    def symbolic_execution(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.export_op(self.operator, x, *self.grid, False, self.signed, "ROUND"), *self.grid


class _WeightHandler(QuantNodeHandler):
    """Exports the quantized values: the node would round float weights with the wrong step."""

    handled_layer = WeightProxy

    def prepare_for_export(self, module: WeightProxy) -> None:
        weights, *others = module.tracked_parameter_list
        if any(other is not weights for other in others):
            raise VecQError(
                "Layers that share one VecQ quantizer cannot be exported, since each has its own "
                "alpha. Pass weight_quant=VecQWeight to each, and use VecQLSTM for QuantLSTM."
            )
        value, scale, _, width = module.tensor_quant(weights)
        self.value = value.detach()
        self.describe(scale, int(width), signed=True)

    def symbolic_execution(self, x: Tensor) -> tuple[Tensor, ...]:
        return super().symbolic_execution(self.value)


QONNXManager.handlers.append(_WeightHandler)
