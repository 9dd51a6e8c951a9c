"""Float code that is traced in place of a torch module or function, and computes the same."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from vecq_hw.conversion.replacement import torch_class

_F = TypeVar("_F", bound=Callable[..., Any])

MODULES: dict[type[nn.Module], Callable[[Any, str], nn.Module]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}


def for_module(*kinds: type[nn.Module]) -> Callable[[_F], _F]:
    """Register `make(module, name)`, whose result takes the module's place before the trace.

    Return the module itself to have its own forward traced. Either way, the children of the result
    get their stand-ins in turn.
    """

    def register(make: _F) -> _F:
        MODULES.update(dict.fromkeys(kinds, make))
        return make

    return register


def for_function(*functions: Any) -> Callable[[_F], _F]:
    """Register code that is traced with the arguments of a call of one of `functions`.

    It returns NotImplemented to have the call recorded as it is.
    """

    def register(code: _F) -> _F:
        FUNCTIONS.update(dict.fromkeys(functions, code))
        return code

    return register


def put_in_stand_ins(model: nn.Module) -> None:
    """Replace modules in place. A module known by two names stays one module."""
    made: dict[nn.Module, nn.Module] = {}

    def visit(parent: nn.Module, prefix: str) -> None:
        for key, child in list(parent._modules.items()):
            if child is None:
                continue
            if child not in made:
                kind = torch_class(child)
                make = MODULES.get(kind) if kind else None
                made[child] = make(child, prefix + key).train(child.training) if make else child
                visit(made[child], f"{prefix}{key}.")
            parent._modules[key] = made[child]

    visit(model, "")
