"""Export handlers for Brevitas's own integer quantizers, where its handlers write other values."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from brevitas.common import ExportMixin
from brevitas.core.function_wrapper import CeilSte, FloorSte, RoundSte, RoundToZeroSte
from brevitas.core.quant import RescalingIntQuant, TernaryQuant
from brevitas.proxy import ActQuantProxyFromInjector, DecoupledWeightQuantProxyFromInjector
from brevitas.proxy.parameter_quant import ParameterQuantProxyFromInjector
from brevitas.proxy.runtime_quant import DynamicActQuantProxyFromInjector
from brevitas.quant_tensor import IntQuantTensor
from torch import Tensor, nn

from vecq_hw.errors import UnsupportedError
from vecq_hw.export.watching import ModuleCall
from vecq_hw.quant._brevitas import (
    BrevitasBinaryQuantOp,
    BrevitasQuantOp,
    ONNXBaseHandler,
    QONNXManager,
)

_MODES = {RoundSte: "ROUND", FloorSte: "FLOOR", CeilSte: "CEIL", RoundToZeroSte: "ROUND_TO_ZERO"}


class StockQuantizers:
    """Notes the weights and biases that a run computes with, so that the export writes those."""

    def __init__(self) -> None:
        self._results: dict[str, list[IntQuantTensor]] = collections.defaultdict(list)

    def record(self, call: ModuleCall) -> None:
        is_parameter = isinstance(call.module, ParameterQuantProxyFromInjector)
        if is_parameter and isinstance(call.output, IntQuantTensor) and _is_stock(call.module):
            self._results[call.name].append(call.output.detach())

    def install(self, model: nn.Module, calls: Mapping[str, int]) -> None:
        """Give the quantizers their handlers. `calls` counts their calls during the export."""
        for name, module in model.named_modules():
            if results := self._results.get(name):
                module.export_handler = _ParameterHandler(results, partial(calls.__getitem__, name))
            elif _is_static_activation(module) and _is_stock(module):
                module.export_handler = _ActivationHandler()


def refuse_unhandled(model: nn.Module) -> None:
    """After a failed export, name a part of `model` that Brevitas has no handler for."""
    for name, module in model.named_modules():
        if isinstance(module, ExportMixin) and module.export_mode and not module.export_handler:
            raise UnsupportedError(
                name,
                f"QONNX has no form for a {type(module).__name__.lstrip('_')}",
                "use quantizers with fixed scales per tensor or channel, and VecQLSTM for loops",
            )


def _is_stock(proxy: nn.Module) -> bool:
    """Whether nobody but Brevitas has registered a handler for this type."""
    handler = QONNXManager.handler_from_module(proxy, no_inheritance=True)
    return handler is None or handler.__module__.startswith("brevitas.")


def _is_static_activation(module: nn.Module) -> bool:
    if isinstance(module, DynamicActQuantProxyFromInjector):
        return False
    is_activation = isinstance(module, ActQuantProxyFromInjector)
    return bool(is_activation and module.is_quant_enabled and not module.is_groupwise)


class _ParameterHandler(ONNXBaseHandler):
    """Writes values that lie on the grid already, so that no reader can round them otherwise.

    Brevitas writes the float values. That loses codes next to a tie, and every method that does
    more than round to the nearest level: accumulator-aware, normalized, ternary, learned rounding.
    """

    def __init__(self, results: list[IntQuantTensor], call: Callable[[], int]) -> None:
        super().__init__()
        self.results, self.call = results, call

    def prepare_for_export(self, module: nn.Module) -> None:
        self.is_decoupled = isinstance(module, DecoupledWeightQuantProxyFromInjector)
        self.nodes = [self._node(x, bool(module.is_narrow_range)) for x in self.results]

    @staticmethod
    def _node(x: IntQuantTensor, narrow: bool) -> tuple[Any, ...]:
        """The operator and its arguments."""
        operator, bits = BrevitasQuantOp, x.bit_width
        if x.signed and bits == 1:
            if x.value.all() and not x.zero_point.any():
                operator = BrevitasBinaryQuantOp
            else:  # the codes -1 and 0, where QONNX reads one signed bit as -1 and 1
                bits = bits + 1
        return operator, x.value, x.scale, x.zero_point, bits, narrow, x.signed, "ROUND"

    def symbolic_execution(self, *_: Any) -> tuple[Tensor, ...]:
        call = min(self.call(), len(self.results) - 1)
        _, scale, zero_point, bits, *_ = self.results[call]
        extra = (scale, zero_point) if self.is_decoupled else ()
        return self.export_op(*self.nodes[call]), scale, zero_point, bits, *extra


class _ActivationHandler(ONNXBaseHandler):
    """Brevitas writes every one-bit quantizer as bipolar, whichever two levels it has."""

    def prepare_for_export(self, module: ActQuantProxyFromInjector) -> None:
        core = module.fused_activation_quant_proxy.tensor_quant
        scale, zero_point, bits = self.grid = (
            module.scale(),
            module.zero_point(),
            module.bit_width(),
        )
        operator, narrow, mode = BrevitasQuantOp, module.is_narrow_range, module.rounding_mode
        self.ceiling: float | None = None
        self.gain = 1.0
        if isinstance(core, RescalingIntQuant):
            mode = _MODES.get(type(core.int_quant.float_to_int_impl), mode)
            if bits == 1 and module.is_signed and not narrow and not zero_point.any():
                # The codes -1 and 0: those of two narrow bits, on values that are not positive.
                self.ceiling, bits, narrow = 0.0, bits + 1, True
        elif isinstance(core, TernaryQuant) and core.threshold > 0:
            self.gain, mode = 0.5 / core.threshold, "ROUND"
        elif bits == 1 and module.is_signed:
            operator = BrevitasBinaryQuantOp
        self.operator = operator
        self.options = scale, zero_point, bits, narrow, module.is_signed, mode

    def symbolic_execution(self, x: Tensor) -> tuple[Tensor, ...]:
        if self.ceiling is not None:
            x = x.clamp(max=self.ceiling)
        if self.gain != 1:
            x = x * self.gain
        return self.export_op(self.operator, x, *self.options), *self.grid
