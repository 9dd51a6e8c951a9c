"""Gives each smooth activation a quantizer for its input, so that its channels share a table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor, fx, nn

from vecq_hw.conversion.kinds import ELEMENTWISE, Kind, operands
from vecq_hw.conversion.model import add_module
from vecq_hw.conversion.settings import Policy
from vecq_hw.nn import VecQIdentity, VecQReLU, VecQShared
from vecq_hw.nn.curves import BYTES_PER_KNOT, MOST_KNOT_BITS, MOST_TABLE_BITS, WIDE_BITS, VecQCurve

#: None is steep, so an error in the input is no larger in the result.
_CURVES = (
    *("sigmoid", "logsigmoid", "tanh", "tanhshrink", "softsign", "silu", "gelu", "mish"),
    *("hardswish", "softplus", "elu", "selu", "celu"),
)
#: Under a narrower quantizer, a channel's own thresholds are few, and quicker than a table.
_LEAST_BITS = 4
_LEAST_INPUT_BITS, _LEAST_KNOT_BITS = 8, 6
#: The bytes per channel that a network's tables, or its knots, may take. With the multipliers, of
#: which knots need more, that makes under 64.
_TABLE_BYTES, _KNOT_BYTES = 42, 36
_MANY_CHANNELS = 32
_QUANTIZERS = VecQIdentity | VecQReLU | VecQShared


def share_curves(graph: fx.Graph, root: nn.Module, policy: Policy) -> bool:
    """Rewrite `graph`, whose quantizers are placed. Returns whether anything changed."""
    curves = [node for node in graph.nodes if _is_curve(node) and not node.meta["edge"]]
    rounded = (node for node in curves if _readers(node, root)[0])
    table_bits, knot_bits = _table_sizes([_channels(node, root) for node in rounded])
    changed = False
    for node in curves:
        readers, by_channel = _readers(node, root)
        bits = max((reader.quantizer.bits for reader in readers), default=0)
        if bits < _LEAST_BITS or _code_bits(operands(node)[0], root) <= MOST_TABLE_BITS:
            continue
        name = f"{node.meta['name']}.input"
        if (asked := policy.for_activation([name], bits).act_bits) is None:
            continue
        if by_channel or max(asked, bits + 1) > MOST_TABLE_BITS:
            bits = WIDE_BITS
        else:
            bits = max(asked, min(bits + 1, table_bits), _LEAST_INPUT_BITS)
        equalizers = [reader.equalizer for reader in readers]
        curve = VecQCurve(_Call.of(node, root), bits, equalizers, knot_bits)
        node.args, node.kwargs = (operands(node)[0],), {}
        node.op, node.target = "call_module", add_module(root, "activations", name, curve)
        node.meta = node.meta | {"rounds": name, "at_input": False, "curve": True}
        changed = True
    return changed


def _table_sizes(channels: list[int]) -> tuple[int, int]:
    """The most bits that index a table, and that pick a knot, for curves of so many channels."""
    mean = sum(channels) / len(channels) if channels else 1
    table_bits = int(math.log2(mean * _TABLE_BYTES))
    knot_bits = int(math.log2(mean * _KNOT_BYTES / BYTES_PER_KNOT))
    return table_bits, min(max(knot_bits, _LEAST_KNOT_BITS), MOST_KNOT_BITS)


def _channels(node: fx.Node, root: nn.Module) -> int:
    """Those of the last layer before `node`, which do not change with the size of an image."""
    while node.all_input_nodes:
        node = node.all_input_nodes[0]
        layer = root.get_submodule(str(node.target)) if node.op == "call_module" else None
        for name in ("out_channels", "out_features"):
            if channels := getattr(layer, name, 0):
                return int(channels)
    return _MANY_CHANNELS


def _is_curve(node: fx.Node) -> bool:
    is_function = node.meta["kind"] is Kind.FUNCTION and "rounds" not in node.meta
    return is_function and node.meta["operation"] in _CURVES and _has_one_tensor(node)


def _has_one_tensor(node: fx.Node) -> bool:
    return len(node.all_input_nodes) == 1


def _treats_channels_alike(node: fx.Node) -> bool:
    kind = node.meta["kind"]
    plain = kind is not Kind.FUNCTION or node.op != "call_module" or _is_curve(node)
    return kind in (*ELEMENTWISE, Kind.RESHAPE) and plain and _has_one_tensor(node)


def _readers(curve: fx.Node, root: nn.Module) -> tuple[list[Any], bool]:
    """The quantizers that round the result, and whether a step between may differ by channel."""
    found: list[Any] = []
    by_channel, waiting = False, list(curve.users)
    while waiting:
        node = waiting.pop()
        if "rounds" in node.meta or node.meta["kind"] is Kind.STEP:
            parts = root.get_submodule(str(node.target)).modules()
            found += [part for part in parts if isinstance(part, _QUANTIZERS)][:1]
        elif node.meta["kind"] in (*ELEMENTWISE, Kind.RESHAPE):
            by_channel |= not _treats_channels_alike(node)
            waiting += node.users
    return found, by_channel


def _code_bits(node: fx.Node, root: nn.Module) -> float:
    """The width of the codes that `node` is one function of in all channels, if there are any."""
    while not node.meta.get("quantized"):
        if not _treats_channels_alike(node) and node.meta["kind"] is not Kind.MOVE:
            return float("inf")
        node = operands(node)[0]
    source = node if "rounds" in node.meta else node.all_input_nodes[0]
    layer: Any = root.get_submodule(str(source.target))
    return int(layer.quantizer.bits)


@dataclass
class _Call:
    """What a node computes, as a function of its one tensor, which an ellipsis stands for."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, node: fx.Node, root: nn.Module) -> _Call:
        function = node.target
        if node.op == "call_module":
            function = root.get_submodule(str(node.target)).forward
        elif node.op == "call_method":
            function = getattr(Tensor, str(node.target))
        args = tuple(... if isinstance(x, fx.Node) else x for x in node.args)
        kwargs = {key: ... if isinstance(x, fx.Node) else x for key, x in node.kwargs.items()}
        return cls(function, args, kwargs)

    def __call__(self, x: Tensor) -> Tensor:
        args = [x if value is ... else value for value in self.args]
        return self.function(*args, **{k: x if v is ... else v for k, v in self.kwargs.items()})
