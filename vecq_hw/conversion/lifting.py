"""Rewrites traced calls into the forms that the later steps know.

Calls that hold weights become torch.nn modules, and the usual ways to sum a list of tensors become
plain additions.
"""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import fx, nn
from torch.nn import functional

from vecq_hw.conversion.kinds import operation, option
from vecq_hw.conversion.model import add_module

_FORWARD = ("stride", "padding", "dilation", "groups")
_TRANSPOSED = ("stride", "padding", "output_padding", "groups", "dilation")
_WEIGHTED: dict[Any, tuple[Any, tuple[str, ...]]] = {
    functional.linear: (nn.Linear, ()),
    torch.conv1d: (nn.Conv1d, _FORWARD),
    torch.conv2d: (nn.Conv2d, _FORWARD),
    torch.conv_transpose1d: (nn.ConvTranspose1d, _TRANSPOSED),
    torch.conv_transpose2d: (nn.ConvTranspose2d, _TRANSPOSED),
}


def lift_calls(root: nn.Module, graph: fx.Graph) -> None:
    for node in list(graph.nodes):
        if node.op == "call_module":
            module = root.get_submodule(str(node.target))
            if getattr(module, "inplace", False):
                module.inplace = False  # type: ignore[assignment]
        elif node.op == "call_function" and node.target in _WEIGHTED:
            _lift_weights(root, node)
        elif operation(node, root) == "sum":
            _unstack(root, node)
        elif operation(node, root) in ("add", "radd") and node.args[1:] == (0,):
            node.replace_all_uses_with(node.all_input_nodes[0])  # The start of Python's sum().
            graph.erase_node(node)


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


def _lift_weights(root: nn.Module, node: fx.Node) -> None:
    """F.linear or a convolution on the model's own parameters, as they are."""
    kind, names = _WEIGHTED[node.target]
    options: dict[str, Any] = dict(
        zip(("input", "weight", "bias", *names), node.args, strict=False)
    )
    options |= node.kwargs
    source, weight_node, bias_node = (options.pop(key, None) for key in ("input", "weight", "bias"))
    weight, bias = _parameter(root, weight_node), _parameter(root, bias_node)
    computed: list[fx.Node] = []
    fx.node.map_arg(options, computed.append)
    if weight is None or (bias is None and bias_node is not None) or computed:
        return
    channels = weight.shape[1] * options.get("groups", 1), weight.shape[0]
    if kind is not nn.Linear:
        options["kernel_size"] = tuple(weight.shape[2:])
    layer = kind(*(channels[::-1] if names is _TRANSPOSED else channels), **options, device="meta")
    layer.weight, layer.bias = weight, bias
    owner, _, attribute = str(weight_node.target).rpartition(".")
    if owner == node.meta["scope"] and owner and attribute == "weight":
        layer.known_as = owner  # Overrides may name the user's layer that makes the call.
    node.op, node.target = "call_module", add_module(root, "calls", node.meta["name"], layer)
    node.args, node.kwargs = (source,), {}
    node.meta["name"] = node.target


def _parameter(root: nn.Module, node: Any) -> nn.Parameter | None:
    if isinstance(node, fx.Node) and node.op == "get_attr":
        return dict(root.named_parameters()).get(str(node.target))
    return None
