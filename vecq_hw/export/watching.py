"""Follows the tensors that a model's layers return, under names that are the same in every run."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from brevitas.nn.mixin.base import QuantLayerMixin
from brevitas.proxy.parameter_quant import WeightQuantProxyFromInjectorBase
from brevitas.proxy.quant_proxy import QuantProxyFromInjector
from brevitas.quant_tensor import QuantTensor
from torch import Tensor, nn

from vecq_hw.nn.recurrent.export import ScanPlaceholder


class Mark(NamedTuple):
    """One tensor of a run: result number `item` of call number `call` of a module."""

    module: str
    call: int
    item: int


class ModuleCall(NamedTuple):
    """A module that has just returned."""

    name: str
    number: int
    module: nn.Module
    inputs: tuple[Any, ...]
    output: Any

    def results(self) -> dict[Mark, Tensor]:
        """The tensors in the output, also from nested tuples."""
        return {Mark(self.name, self.number, i): x for i, x in enumerate(_tensors(self.output))}

    def replaced(self, change: Callable[[Mark, Tensor], Tensor]) -> Any:
        """The output, with `change` applied to each of its tensors."""
        return _rebuilt(self.output, (change(*result) for result in self.results().items()))


def is_layer(name: str, module: nn.Module) -> bool:
    """Whether the module gives its name to the node that computes its output."""
    if isinstance(module, QuantLayerMixin | WeightQuantProxyFromInjectorBase):
        return True
    return next(module.children(), None) is None and "_quant." not in name


def is_loop(module: nn.Module) -> bool:
    """Whether the module is one direction of a recurrent layer, which the file holds as a Scan."""
    return any(isinstance(child, ScanPlaceholder) for child in module.children())


@contextlib.contextmanager
def watching(
    model: nn.Module, visit: Callable[[ModuleCall], Any]
) -> Iterator[collections.Counter[str]]:
    """Show `visit` each call of a layer or quantizer. What it returns replaces the output.

    Yields how often each module has returned so far in the present run of `model`.
    """
    calls: collections.Counter[str] = collections.Counter()

    def hook(name: str, module: nn.Module, inputs: tuple[Any, ...], output: Any) -> Any:
        calls[name] += 1
        return visit(ModuleCall(name, calls[name] - 1, module, inputs, output))

    with contextlib.ExitStack() as stack:
        stack.enter_context(model.register_forward_pre_hook(lambda *_: calls.clear()))
        for name, module in model.named_modules():
            quantizes = isinstance(module, QuantProxyFromInjector) and module.is_quant_enabled
            if quantizes or is_layer(name, module) or is_loop(module):
                stack.enter_context(module.register_forward_hook(functools.partial(hook, name)))
        yield calls


def _tensors(output: Any) -> Iterator[Tensor]:
    if _has_one_value(output):
        yield output.value
    elif type(output) is tuple:
        for item in output:
            yield from _tensors(item)
    elif isinstance(output, Tensor):
        yield output


def _rebuilt(output: Any, tensors: Iterator[Tensor]) -> Any:
    if _has_one_value(output):
        return output.set(value=next(tensors))
    if type(output) is tuple:
        return tuple([_rebuilt(item, tensors) for item in output])
    return next(tensors) if isinstance(output, Tensor) else output


def _has_one_value(output: Any) -> bool:
    """A groupwise QuantTensor has none: it keeps its values in groups."""
    return isinstance(output, QuantTensor) and "value" in output._fields
