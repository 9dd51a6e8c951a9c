"""Marks where each node lies between the model's inputs and outputs, for placing quantizers.

Each node's `meta` gets these flags:

    raw          an input, or arithmetic with constants on one
    edge         computed from one input feature by feature, so it can stay in float
    joins_edges  concatenates such values
    unsigned     never negative
    result       no weight layer follows
    tail         only elementwise steps, reshapes and a softmax follow
    normalized   follows a softmax that ends the model
    own_scales   a concatenation that is only rearranged on its way to an output

Version 1 of the placement took only raw values for the edge, and gave every concatenation one
scale.
"""

from __future__ import annotations

from torch import fx, nn

from vecq_hw.conversion.kinds import (
    CARRIERS,
    CASTS,
    CHOICES,
    CONDITIONS,
    ELEMENTWISE,
    RECTIFIERS,
    Kind,
    is_concatenation,
    operands,
    option,
    rearranges,
)

_PREPROCESSING = (Kind.TRANSPARENT, Kind.RESHAPE, Kind.ARITHMETIC)
_READS_OTHER_FEATURES = ("groupnorm", "instancenorm")
_NEVER_NEGATIVE = (*RECTIFIERS, "sigmoid", "hardsigmoid", "softplus", "abs", "exp", "square")
_NEVER_NEGATIVE += ("rsqrt", "exp2", *CONDITIONS)
_LOWER_BOUNDS = {"hardtanh": "min_val", "clamp": "min", "clip": "min", "clampmin": "min"}


def annotate(graph: fx.Graph, root: nn.Module, version: int) -> None:
    for node in graph.nodes:
        maps = _maps_each_value(node)
        node.meta["origin"] = operands(node)[0].meta["origin"] if maps else node.name
        if maps and node.meta["operation"] in CHOICES:
            node.meta["kind"] = Kind.FUNCTION
    for node in reversed(graph.nodes):
        _look_ahead(node)
    changed = False
    for node in graph.nodes:
        meta, sources = node.meta, operands(node)
        kind = meta["kind"]
        meta["raw"] = kind is Kind.INPUT or (kind in _PREPROCESSING and sources[0].meta["raw"])
        meta["normalized"] = kind is Kind.TRAILING or any(x.meta["normalized"] for x in sources)
        meta["edge"] = meta["raw"] or (version > 1 and _extends_edge(node))
        joins = version > 1 and is_concatenation(node) and bool(meta.get("float"))
        meta["own_scales"] = joins and meta["only_rearranged"]
        meta["joins_edges"] = joins and not meta["result"] and all(x.meta["edge"] for x in sources)
        keeps_sign = kind in (*CARRIERS, Kind.AVERAGE, Kind.MERGE, Kind.PRODUCT)
        keeps_sign &= meta["operation"] not in ("where", "maskedfill")
        keeps_sign |= meta["operation"] in CASTS and not all(x.meta.get("float") for x in sources)
        meta["unsigned"] = _cuts_negatives(node, root) or (
            keeps_sign and never_negative(node, root)
        )
        changed |= meta["own_scales"] or meta["joins_edges"]
        changed |= meta["edge"] and not meta["raw"] and kind not in CARRIERS
    graph.output_node().meta["new_since_version_1"] = changed


def never_negative(node: fx.Node, root: nn.Module) -> bool:
    """Whether `node` only combines values that are never negative."""
    subtracts = node.meta["operation"] == "sub" or option(node, root, "alpha")
    return not subtracts and all(x.meta["unsigned"] for x in operands(node))


def _look_ahead(node: fx.Node) -> None:
    users = [user for user in node.users if user.meta["kind"] is not Kind.CONSTANT]
    node.meta["result"] = all(u.meta["kind"] is not Kind.LAYER and u.meta["result"] for u in users)
    node.meta["tail"] = all(
        u.meta["kind"] is Kind.TRAILING
        or (u.meta["kind"] in (*ELEMENTWISE, Kind.RESHAPE) and u.meta["tail"])
        for u in users
    )
    node.meta["only_rearranged"] = all(
        (rearranges(u) or is_concatenation(u)) and u.meta["only_rearranged"] for u in users
    )
    # An output needs integers behind it, so what reaches one directly cannot stay in float.
    node.meta["exposed"] = any(u.op == "output" for u in node.users) or any(
        (rearranges(u) or u.meta["kind"] in (*ELEMENTWISE, Kind.TRAILING)) and u.meta["exposed"]
        for u in users
    )


def _maps_each_value(node: fx.Node) -> bool:
    """A function of one tensor, which it may read twice, as x * sigmoid(x) does."""
    kind, sources = node.meta["kind"], operands(node)
    if kind in ELEMENTWISE:
        return node.meta["operation"] not in _READS_OTHER_FEATURES
    combines = kind in (Kind.PRODUCT, Kind.MERGE) and not is_concatenation(node)
    return combines and len({x.meta["origin"] for x in sources}) == 1


def _extends_edge(node: fx.Node) -> bool:
    return (
        (_maps_each_value(node) or rearranges(node))
        and all(x.meta["edge"] for x in operands(node))
        and not (node.meta["exposed"] or node.meta["result"])
    )


def _cuts_negatives(node: fx.Node, root: nn.Module) -> bool:
    if node.meta["kind"] is Kind.STEP:
        return node.meta["never_negative"]
    name = node.meta["operation"]
    least = option(node, root, _LOWER_BOUNDS[name], 1) if name in _LOWER_BOUNDS else None
    return name in _NEVER_NEGATIVE or (isinstance(least, int | float) and least >= 0)
