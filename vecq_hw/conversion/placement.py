"""Puts activation quantizers where the integer graph needs them, and nowhere else.

A quantizer goes as far back as it can: right after the function that made the values, and before
any pooling or reshaping, which then move integer codes.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

import torch
from torch import fx, nn

from vecq_hw.conversion.curves import share_curves
from vecq_hw.conversion.gradients import without_own_gradients
from vecq_hw.conversion.kinds import (
    CARRIERS,
    CONDITIONS,
    ELEMENTWISE,
    RECTIFIERS,
    Kind,
    classify,
    is_concatenation,
    operands,
)
from vecq_hw.conversion.model import (
    PLACEMENT_MARK,
    Placement,
    Program,
    QuantizedModel,
    add_group,
    add_module,
)
from vecq_hw.conversion.refusals import lacks_integer_form, require_integer_forms
from vecq_hw.conversion.regions import annotate, never_negative
from vecq_hw.conversion.replacement import rule_for
from vecq_hw.conversion.rules.states import carry_states
from vecq_hw.conversion.settings import Policy
from vecq_hw.conversion.steps import put_in_steps
from vecq_hw.nn import VecQIdentity, VecQReLU, VecQShared

# The input, and values that lead only to an output, are data that few bits would ruin.
_LEAST_EDGE_BITS = 8
_VERSION = 2
_JUMPS = (
    *("sign", "heaviside", "floor", "ceil", "round", "trunc", "frac", "floordiv", "floordivide"),
    *("remainder", "mod", "fmod", "threshold", "hardshrink", *CONDITIONS),
)


def place_quantizers(
    root: QuantizedModel, policy: Policy, input_bits: int | None, input_signed: bool
) -> None:
    """Also keeps version 1's placement where that differs, for the state_dicts stored with it."""
    graph, outputs = root.program.graph, root.program.outputs
    spare = _copy(graph)
    changed = without_own_gradients(spare)
    classify(spare, root, version=1)
    kinds = ([node.meta["kind"] for node in x.nodes] for x in (graph, spare))
    changed |= operator.ne(*kinds)
    was_refused = any(map(lacks_integer_form, spare.nodes))
    changed |= put_in_steps(root, graph, policy)
    require_integer_forms(root, policy)

    def placed(graph: fx.Graph, version: int) -> Placement:
        _Placer(root, graph, policy, input_bits, input_signed).run(version)
        if version > 1 and share_curves(graph, root, policy):
            graph.output_node().meta["new_since_version_1"] = True
        carry_states(root, graph, policy)
        group = add_group(root, "activations")
        quantizers = root.get_submodule(group)
        delattr(root, group)
        return Placement(Program(graph, _pooling_first(graph), outputs), group, quantizers)

    present = placed(graph, _VERSION)
    if not was_refused and (changed or graph.output_node().meta["new_since_version_1"]):
        present.quantizers.register_buffer(PLACEMENT_MARK, torch.tensor(_VERSION))
        root.placements = placed(spare, 1), present
    root.use(present)


class _Placer:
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

    def run(self, version: int) -> None:
        for node in list(self.graph.nodes):
            self._hoist(node)
        annotate(self.graph, self.root, version)
        for node in list(self.graph.nodes):
            also = [node.meta["name"]] if node.meta["own_scales"] else []
            for operand in self._needed(node):
                self._quantize(operand, also)
                if version > 1 and _is_foreign_condition(operand, node):
                    self._quantize_condition(operand, node)
            if _is_last_jump(node) and _is_only_a_verdict(node):
                for reader in list(node.users):
                    self._quantize_condition(node, reader)
        for node in list(self.graph.nodes):
            if node.meta["kind"] is Kind.MERGE and not (
                node.meta["own_scales"] or node.meta["edge"]
            ):
                self._share(node)

    def _hoist(self, node: fx.Node) -> None:
        """Move a ReLU before the max pool or reshape it follows, to quantize only once."""
        if node.meta["operation"] not in RECTIFIERS or node.meta["kind"] is not Kind.FUNCTION:
            return
        (first,) = (last,) = operands(node)
        above = first
        while above.meta["kind"] in CARRIERS and len(above.users) == 1:
            if "shape" not in operands(above)[0].meta:
                break
            first, above = above, operands(above)[0]
        if above is not last:
            node.replace_all_uses_with(last)
            node.replace_input_with(last, above)
            first.replace_input_with(above, node)
            first.prepend(node)

    def _needed(self, node: fx.Node) -> list[fx.Node]:
        """The operands that must reach `node` as codes."""
        kind, sources = node.meta["kind"], operands(node)
        if kind is Kind.LAYER:
            rule = rule_for(self.root.get_submodule(str(node.target)))
            return sources[:1] if rule and rule.quantized_input else []
        if kind is Kind.STEP:
            return sources if node.meta["quantized_input"] else []
        if node.meta["edge"] or node.meta["joins_edges"]:
            return []
        if node.meta["normalized"]:
            return [x for x in sources if node.meta["own_scales"] and not x.meta["normalized"]]
        if node.meta["operation"] in ("argmax", "argmin"):  # Rounding the scores would make ties.
            return [x for x in sources if self._source(x).meta["kind"] is not Kind.LAYER]
        if kind in (Kind.MOVE, Kind.AVERAGE, Kind.PRODUCT, Kind.MIXTURE) or node.meta["own_scales"]:
            return sources
        if kind is Kind.RESHAPE and not node.meta["tail"]:
            return sources
        if _is_last_jump(node) and not _is_only_a_verdict(node):
            return sources
        if kind in (Kind.FUNCTION, Kind.MERGE):
            return [x for x in sources if x.meta["edge"]]
        return []

    def _source(self, node: fx.Node) -> fx.Node:
        while node.meta["kind"] in CARRIERS and not node.meta.get("quantized"):
            node = operands(node)[0]
        return node

    def _quantize(self, operand: fx.Node, also: Sequence[str] = ()) -> None:
        """Round what `operand` carries. Overrides may `also` go by other names than its layers'."""
        node = self._source(operand)
        if node.meta.get("quantized") or not operand.meta.get("float"):
            return
        kind = node.meta["kind"]
        if node.meta.get("quantized_output"):
            return
        if is_concatenation(node):
            return  # It keeps the grids of its operands.
        if kind is Kind.LAYER and (rule := rule_for(self.root.get_submodule(str(node.target)))):
            settings = self.policy.for_layer(str(node.target), options=rule.options)
            if settings.weight_bits is not None and rule.quantized_output(settings):
                return
        if "shape" not in node.meta:
            node = operand  # The layer returned a tuple.
        ceiling = RECTIFIERS.get(node.meta["operation"])
        chain, unsigned = _chain(node), self._is_unsigned(node)
        layer = self._layer(node, [*chain, *also], unsigned, ceiling or math.inf)
        if layer is None:
            return
        with self.graph.inserting_after(node):
            new = self._call(node.meta["name"], layer, (node,), node.meta)
        new.meta.update(rounds=chain[-1], declared_unsigned=unsigned and node.meta["raw"])
        node.replace_all_uses_with(new, lambda user: user is not new and user.op != "output")
        if ceiling and len(node.users) == 1:
            new.args = (operands(node)[0],)
            self.graph.erase_node(node)

    def _quantize_condition(self, condition: fx.Node, reader: fx.Node) -> None:
        """A comparison is a function of a wide sum until its zeros and ones are codes."""
        with self.graph.inserting_before(reader):
            ones = self.graph.call_method("float", (condition,))
            again = self.graph.call_method("gt", (ones, 0.5))
        again.meta = condition.meta | {"kind": Kind.FUNCTION, "operation": "gt", "edge": False}
        again.meta.update(unsigned=True, raw=False)
        ones.meta = again.meta | {"operation": "float", "float": True, "bool": False}
        reader.replace_input_with(condition, again)
        self._quantize(ones)
        self.graph.output_node().meta["new_since_version_1"] = True

    def _is_unsigned(self, node: fx.Node) -> bool:
        return not self.input_signed if node.meta["raw"] else node.meta["unsigned"]

    def _share(self, node: fx.Node) -> None:
        """Give the operands of an addition or a concatenation one scale."""
        if not node.meta.get("float"):
            return
        unsigned = never_negative(node, self.root)
        declared = node.meta["joins_edges"] and all(map(self._is_unsigned, operands(node)))
        unsigned = unsigned or declared
        for operand in operands(node):
            # FINN takes no signed quantizer straight after a ReLU.
            if not unsigned and self._source(operand).meta["operation"] in RECTIFIERS:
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
            shared.meta.update(rounds=node.meta["name"], declared_unsigned=declared)
            for index, source in enumerate(sources):
                item = self.graph.call_function(operator.getitem, (shared, index))
                item.meta = source.meta | {"quantized": True}
                item.meta.pop("rounds", None)
                node.replace_input_with(source, item)
        for source in sources:
            is_plain_relu = source.meta["operation"] == "relu" and not source.meta.get("quantized")
            # An unsigned quantizer does the ReLU's work.
            absorbed = is_plain_relu and unsigned and len(source.users) == 1
            if absorbed and operands(source)[0] not in sources:
                shared.replace_input_with(source, operands(source)[0])
                self.graph.erase_node(source)

    def _layer(
        self, node: fx.Node, names: list[str], unsigned: bool, ceiling: float
    ) -> VecQReLU | VecQIdentity | None:
        bits = self.policy.defaults.act_bits
        bits = bits and max(bits, node.meta.get("least_bits", 0))  # as a rule may ask
        edge = node.meta["edge"] or node.meta["joins_edges"]
        if bits is not None and (edge or node.meta["result"]):
            bits = max(bits, _LEAST_EDGE_BITS)
            if edge and self.input_bits:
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
        node.meta.update(edge=False, raw=False, at_input=meta["edge"] or meta["joins_edges"])
        return node


def _is_last_jump(node: fx.Node) -> bool:
    """A function that jumps and that no quantizer follows. It needs one before it or after it."""
    is_function = node.meta["kind"] is Kind.FUNCTION and not node.meta["edge"]
    return is_function and node.meta["operation"] in _JUMPS and node.meta["tail"]


def _is_only_a_verdict(node: fx.Node) -> bool:
    """A comparison that chooses among no activations, so that rounding its result loses nothing."""
    alone = all(user.op == "output" or set(operands(user)) <= {node} for user in node.users)
    return alone and node.meta["operation"] in CONDITIONS


def _is_foreign_condition(operand: fx.Node, reader: fx.Node) -> bool:
    """Whether `reader` combines true and false with values that come from another tensor."""
    origins = {x.meta["origin"] for x in operands(reader)}
    is_read = operand in reader.all_input_nodes and reader.meta["kind"] is Kind.PRODUCT
    return bool(operand.meta.get("bool")) and is_read and len(origins) > 1


def _copy(graph: fx.Graph) -> fx.Graph:
    copy = fx.Graph()
    copy.output(copy.graph_copy(graph, {}))
    return copy


def _pooling_first(graph: fx.Graph) -> fx.Graph:
    """A copy in which a max pool comes before the quantizer that feeds only it.

    The values are the same and there are fewer to quantize. The gradient goes to the largest
    value of a window, not to the first of those that round alike.
    """
    copy = _copy(graph)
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
        passes = node.meta["kind"] in (*ELEMENTWISE, Kind.RESHAPE) or node.meta["edge"]
        if not passes or node.meta["kind"] is Kind.INPUT:
            break
        node = operands(node)[0]
    return names
