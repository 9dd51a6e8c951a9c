"""Keeps the backward pass of a user's autograd function, such as a spike's surrogate gradient."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import torch
from torch import Tensor, fx
from torch.autograd.function import _SingleLevelFunction


def own_gradient(result: Tensor, function: Any, *args: Any) -> Tensor:
    """The values of `result`, with the gradient of `function.apply(*args)`."""
    if not torch.is_grad_enabled() or torch.jit.is_tracing() or torch.compiler.is_exporting():
        return result
    y = function.apply(*(x.clone() if isinstance(x, Tensor) else x for x in args))
    return result.detach() + (y - y.detach())


def without_own_gradients(graph: fx.Graph) -> bool:
    """Remove those calls, which version 1 of the placement lacks. Returns whether it did."""
    nodes = graph.find_nodes(op="call_function", target=own_gradient)
    for node in nodes:
        node.replace_all_uses_with(node.all_input_nodes[0])
        graph.erase_node(node)
    return bool(nodes)


def watching_functions(note: Callable[[Any, Any, Any], Any]) -> AbstractContextManager[Any]:
    """Within, every autograd function returns `note(function, args, result)`."""

    def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
        return note(function, args, super(_SingleLevelFunction, function).apply(*args, **kwargs))

    # Function.apply is often bound to a name ahead of time, and hands on to this base class.
    return mock.patch.object(_SingleLevelFunction, "apply", classmethod(apply))
