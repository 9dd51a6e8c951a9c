"""Puts activation quantizers where the integer graph needs them, and nowhere else.

A quantizer goes as far back as it can: right after the function that made the values, and before
any pooling or reshaping, which then move integer codes.
"""

from __future__ import annotations

import math
import operator

from torch import fx, nn

from vecq_hw.conversion.kinds import Kind, operands, option
from vecq_hw.conversion.model import add_module
from vecq_hw.conversion.replacement import rule_for
from vecq_hw.conversion.settings import Policy
from vecq_hw.nn import VecQIdentity, VecQReLU, VecQShared

_CARRIERS = (Kind.TRANSPARENT, Kind.RESHAPE, Kind.MOVE)
_ELEMENTWISE = (Kind.TRANSPARENT, Kind.ARITHMETIC, Kind.FUNCTION)
_PREPROCESSING = (Kind.TRANSPARENT, Kind.RESHAPE, Kind.ARITHMETIC)
_RECTIFIERS = {"relu": math.inf, "relu6": 6.0}
_NEVER_NEGATIVE = (*_RECTIFIERS, "sigmoid", "hardsigmoid", "softplus", "abs", "exp", "square")
_LOWER_BOUNDS = {"hardtanh": "min_val", "clamp": "min", "clip": "min", "clampmin": "min"}
# The input, and values that lead only to an output, are data that few bits would ruin.
_LEAST_EDGE_BITS = 8


class Placer:
    def __init__(
        self,
        root: nn.Module,
        graph: fx.Graph,
        policy: Policy,
        input_bits: int | None,
        input_signed: bool,
    ) -> None:
        self.root, self.graph, self.policy = root, graph, policy
        self.input_bits, self.input_signed = input_bits, input_signed

    def run(self) -> None:
        for node in list(self.graph.nodes):
            self._hoist(node)
        self._annotate()
        for node in list(self.graph.nodes):
            for operand in self._needed(node):
                self._quantize(operand)
        for node in list(self.graph.nodes):
            if node.meta["kind"] is Kind.MERGE:
                self._share(node)

    def _hoist(self, node: fx.Node) -> None:
        """Move a ReLU before the max pool or reshape it follows, to quantize only once."""
        if node.meta["operation"] not in _RECTIFIERS or node.meta["kind"] is not Kind.FUNCTION:
            return
        (first,) = (last,) = operands(node)
        above = first
        while above.meta["kind"] in _CARRIERS and len(above.users) == 1:
            if "shape" not in operands(above)[0].meta:
                break
            first, above = above, operands(above)[0]
        if above is not last:
            node.replace_all_uses_with(last)
            node.replace_input_with(last, above)
            first.replace_input_with(above, node)
            first.prepend(node)

    def _annotate(self) -> None:
        for node in self.graph.nodes:
            kind, sources = node.meta["kind"], operands(node)
            node.meta["edge"] = kind is Kind.INPUT or (
                kind in _PREPROCESSING and sources[0].meta["edge"]
            )
            keeps_sign = kind in (*_CARRIERS, Kind.AVERAGE, Kind.MERGE, Kind.PRODUCT)
            node.meta["unsigned"] = self._cuts_negatives(node) or (
                keeps_sign and self._is_unsigned(node)
            )
        for node in reversed(self.graph.nodes):
            users = [user for user in node.users if user.meta["kind"] is not Kind.CONSTANT]
            node.meta["result"] = all(
                user.meta["kind"] is not Kind.LAYER and user.meta["result"] for user in users
            )
            node.meta["tail"] = all(
                user.meta["kind"] in (*_ELEMENTWISE, Kind.RESHAPE, Kind.TRAILING)
                and user.meta["tail"]
                for user in users
            )

    def _cuts_negatives(self, node: fx.Node) -> bool:
        name = node.meta["operation"]
        least = option(node, self.root, _LOWER_BOUNDS[name], 1) if name in _LOWER_BOUNDS else None
        return name in _NEVER_NEGATIVE or (isinstance(least, int | float) and least >= 0)

    def _is_unsigned(self, node: fx.Node) -> bool:
        """Whether `node` only combines values that are never negative."""
        subtracts = node.meta["operation"] == "sub" or option(node, self.root, "alpha")
        return not subtracts and all(x.meta["unsigned"] for x in operands(node))

    def _needed(self, node: fx.Node) -> list[fx.Node]:
        """The operands that must reach `node` as codes."""
        kind, sources = node.meta["kind"], operands(node)
        if kind is Kind.LAYER:
            rule = rule_for(self.root.get_submodule(str(node.target)))
            return sources[:1] if rule and rule.quantized_input else []
        if kind in (Kind.MOVE, Kind.AVERAGE, Kind.PRODUCT):
            return sources
        if kind is Kind.RESHAPE and not (node.meta["edge"] or node.meta["tail"]):
            return sources
        if kind in (Kind.FUNCTION, Kind.MERGE):
            return [x for x in sources if x.meta["edge"]]
        return []

    def _source(self, node: fx.Node) -> fx.Node:
        while node.meta["kind"] in _CARRIERS and not node.meta.get("quantized"):
            node = operands(node)[0]
        return node

    def _quantize(self, operand: fx.Node) -> None:
        node = self._source(operand)
        if node.meta.get("quantized") or not operand.meta.get("float"):
            return
        kind = node.meta["kind"]
        if kind is Kind.MERGE and node.meta["operation"] not in ("add", "sub"):
            return  # A concatenation keeps the grid that its operands share.
        if kind is Kind.LAYER and (rule := rule_for(self.root.get_submodule(str(node.target)))):
            settings = self.policy.for_layer(str(node.target), rule.options)
            if settings.weight_bits is not None and rule.quantized_output(settings):
                return
        if "shape" not in node.meta:
            node = operand  # The layer returned a tuple.
        unsigned = not self.input_signed if node.meta["edge"] else node.meta["unsigned"]
        ceiling = _RECTIFIERS.get(node.meta["operation"])
        layer = self._layer(node, _chain(node), unsigned, ceiling or math.inf)
        if layer is None:
            return
        with self.graph.inserting_after(node):
            new = self._call(node.meta["name"], layer, (node,), node.meta)
        node.replace_all_uses_with(new, lambda user: user is not new and user.op != "output")
        if ceiling and len(node.users) == 1:
            new.args = (operands(node)[0],)
            self.graph.erase_node(node)

    def _share(self, node: fx.Node) -> None:
        """Give the operands of an addition or a concatenation one scale."""
        if not node.meta.get("float"):
            return
        unsigned = self._is_unsigned(node)
        for operand in operands(node):
            # FINN takes no signed quantizer straight after a ReLU.
            if not unsigned and self._source(operand).meta["operation"] in _RECTIFIERS:
                self._quantize(operand)
        sources = list(dict.fromkeys(operands(node)))
        origins = {self._source(x) for x in sources}
        if len(origins) == 1 and all(x.meta.get("quantized") for x in origins):
            return
        names = [node.meta["name"], *(name for x in sources for name in _chain(x))]
        layer = self._layer(node, names, unsigned, math.inf)
        if layer is None:
            return
        with self.graph.inserting_before(node):
            shared = self._call(node.meta["name"], VecQShared(layer), tuple(sources), node.meta)
            for index, source in enumerate(sources):
                item = self.graph.call_function(operator.getitem, (shared, index))
                item.meta = source.meta | {"quantized": True}
                node.replace_input_with(source, item)
        for source in sources:
            is_plain_relu = source.meta["operation"] == "relu" and not source.meta.get("quantized")
            if is_plain_relu and len(source.users) == 1 and operands(source)[0] not in sources:
                shared.replace_input_with(source, operands(source)[0])
                self.graph.erase_node(source)

    def _layer(
        self, node: fx.Node, names: list[str], unsigned: bool, ceiling: float
    ) -> VecQReLU | VecQIdentity | None:
        bits = self.policy.defaults.act_bits
        if bits is not None and (node.meta["edge"] or node.meta["result"]):
            bits = max(bits, _LEAST_EDGE_BITS)
            if node.meta["edge"] and self.input_bits:
                bits = self.input_bits
        settings = self.policy.for_activation(names, bits)
        if settings.act_bits is None:
            return None
        kind = VecQReLU if unsigned else VecQIdentity
        return kind(settings.act_bits, statistic=settings.act_statistic, max_value=ceiling)

    def _call(
        self, name: str, module: nn.Module, args: tuple[fx.Node, ...], meta: dict[str, object]
    ) -> fx.Node:
        node = self.graph.call_module(add_module(self.root, "activations", name, module), args)
        node.meta = meta | {"kind": Kind.FUNCTION, "operation": "quantizer", "quantized": True}
        node.meta["edge"] = False
        return node


def pooling_first(graph: fx.Graph) -> fx.Graph:
    """A copy in which a max pool comes before the quantizer that feeds only it.

    The values are the same and there are fewer to quantize. The gradient goes to the largest
    value of a window, not to the first of those that round alike.
    """
    copy = fx.Graph()
    copy.output(copy.graph_copy(graph, {}))
    for pool in list(copy.nodes):
        if pool.meta.get("operation") != "maxpool" or "shape" not in pool.meta:
            continue
        quantizer = pool.all_input_nodes[0]
        if quantizer.meta["operation"] == "quantizer" and len(quantizer.users) == 1:
            (source,) = quantizer.all_input_nodes
            pool.replace_all_uses_with(quantizer)
            pool.replace_input_with(quantizer, source)
            quantizer.replace_input_with(source, pool)
            pool.append(quantizer)
    return copy


def _chain(node: fx.Node) -> list[str]:
    """The names of the layers since the last quantizer, whose result a quantizer here rounds."""
    names = []
    while not node.meta.get("quantized"):
        names.append(node.meta["name"])
        if node.meta["kind"] not in (*_ELEMENTWISE, Kind.RESHAPE):
            break
        node = operands(node)[0]
    return names
