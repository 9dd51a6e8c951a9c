"""Rewrites traced calls into the forms that the later steps know.

Calls that hold weights become torch.nn modules, and the usual ways to sum a list of tensors become
plain additions.
"""

from __future__ import annotations

import math
from typing import cast

import torch
from torch import fx, nn

from vecq_hw.conversion.kinds import operation, option
from vecq_hw.conversion.lifted_layers import LayerLifter
from vecq_hw.conversion.model import erase_unused


def lift_calls(root: nn.Module, graph: fx.Graph, layers: LayerLifter) -> None:
    for node in list(graph.nodes):
        name = operation(node, root)
        if node.op == "call_module":
            module = root.get_submodule(str(node.target))
            if getattr(module, "inplace", False):
                module.inplace = False  # type: ignore[assignment]
        elif name == "sum":
            _unstack(root, node)
        elif name in ("add", "radd") and node.args[1:] == (0,):
            node.replace_all_uses_with(node.all_input_nodes[0])  # The start of Python's sum().
        elif name == "pad" and node.kwargs.get("value") == -math.inf:
            # Before a max pool, a repeated edge never wins either.
            if all(operation(user, root) in ("maxpool", "size") for user in node.users):
                node.kwargs = {"mode": "replicate"}
        else:
            layers.lift(node)
    erase_unused(graph)


def _unstack(root: nn.Module, total: fx.Node) -> None:
    """torch.stack(tensors).sum(0)."""
    stack = total.all_input_nodes[0]
    if operation(stack, root) != "stack" or len(stack.users) > 1:
        return
    axis = option(stack, root, "dim", 1) or 0
    if option(total, root, "dim", 1) != axis or option(total, root, "keepdim", 2):
        return
    result, *terms = cast(list[fx.Node], option(stack, root, "tensors", 0))
    with total.graph.inserting_before(total):
        for term in terms:
            result = total.graph.call_function(torch.add, (result, term))
            result.meta = dict(total.meta)
    total.replace_all_uses_with(result)
    total.graph.erase_node(total)
    total.graph.erase_node(stack)
