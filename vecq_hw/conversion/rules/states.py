"""Keeps a recurrent state on its layer's own grid, wherever the model carries it.

Placement treats a state as any other activation, and rounds it to a measured range. That would
give a model's state input and state output different scales, and change the state between two
calls of a cell. So those quantizers are taken off the paths that only move a state.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from torch import fx, nn

from vecq_hw.conversion.kinds import CARRIERS, Kind, is_concatenation, operands
from vecq_hw.conversion.model import add_group, add_module, erase_unused
from vecq_hw.conversion.rules import recurrent
from vecq_hw.conversion.rules.batch_first import require_batch_first
from vecq_hw.conversion.settings import Policy
from vecq_hw.nn import VecQIdentity, VecQShared
from vecq_hw.nn.fixed_point import FixedPoint
from vecq_hw.nn.recurrent.direction import StateQuantizer
from vecq_hw.nn.recurrent.equations import EQUATIONS
from vecq_hw.nn.recurrent.layers import mode_of


def carry_states(root: nn.Module, graph: fx.Graph, policy: Policy) -> None:
    """Change a graph whose quantizers have just been placed."""
    grids = {node: found for node in graph.nodes if (found := _state_grids(node, root, policy))}
    for call in grids:
        require_batch_first(call, root)
    given = [
        (call, index, state)
        for call in grids
        for index, state in enumerate(recurrent.arguments(call)[1])
        if state.meta["kind"] is not Kind.CONSTANT
    ]
    if not given:
        return
    placed = [node for node in graph.nodes if "rounds" in node.meta]
    paths = _Paths(root, set(grids))
    # An input that holds both states of an LSTM takes the wider grid. Their steps are equal.
    for call, index, state in sorted(given, key=lambda use: -grids[use[0]][use[1]].bits):
        for source in sorted(paths.sources(state) or ()):
            if source.op == "placeholder" and source not in paths.starts:
                paths.starts[source] = _quantizer(root, source, grids[call][index], call)
    for call, index, state in given:
        states = recurrent.arguments(call)[1]
        source = paths.unrounded(state) if paths.sources(state) else state
        states[index] = _quantizer(root, source, grids[call][index], call)
        recurrent.with_states(call, states)
    if any(source.op == "placeholder" for source in paths.starts):
        output = graph.output_node()
        for result in output.all_input_nodes:
            if paths.sources(result):
                output.replace_input_with(result, paths.unrounded(result))
    erase_unused(graph)
    _drop_quantizers(root, placed, set(graph.nodes))


def _state_grids(node: fx.Node, root: nn.Module, policy: Policy) -> list[FixedPoint]:
    if node.meta["kind"] is not Kind.LAYER or not (layer := recurrent.called_layer(node, root)):
        return []
    bits = recurrent.state_bits(policy.for_layer(str(node.target), options=recurrent.OPTIONS))
    return EQUATIONS[mode_of(layer)].state_grids(bits) if bits else []


def _quantizer(root: nn.Module, state: fx.Node, grid: FixedPoint, call: fx.Node) -> fx.Node:
    target = add_module(root, "activations", "state", StateQuantizer(grid, str(call.target)))
    graph, before = state.graph, state.next
    while before.op == "placeholder":
        before = before.next
    with graph.inserting_before(before):
        node = graph.call_module(target, (state,))
    node.meta = {key: x for key, x in state.meta.items() if key not in _OF_PLACED_QUANTIZERS}
    node.meta.update(kind=Kind.FUNCTION, operation="state", edge=False, raw=False)
    return node


_OF_PLACED_QUANTIZERS = ("rounds", "quantized", "declared_unsigned")


class _Paths:
    """The ways on which values are only moved, from the model's inputs or its recurrent layers."""

    def __init__(self, root: nn.Module, calls: set[fx.Node]) -> None:
        self._root, self._calls = root, calls
        #: What stands for a node on these ways, once placed quantizers are left out.
        self.starts = {call: call for call in calls}
        self.sources: Callable[[fx.Node], set[fx.Node] | None] = functools.cache(self._sources)

    def _sources(self, node: fx.Node) -> set[fx.Node] | None:
        """Where the values of `node` come from. None if any is computed on the way."""
        if node.op == "placeholder" or node in self._calls:
            return {node}
        if before := self._before_quantizer(node):
            return self.sources(before)
        moves = node.meta["kind"] in CARRIERS or is_concatenation(node)
        if not moves or node.meta.get("quantized"):
            return None
        parts = [self.sources(x) for x in operands(node)]
        return set().union(*filter(None, parts)) if all(parts) else None

    def _before_quantizer(self, node: fx.Node) -> fx.Node | None:
        """What a placed quantizer rounds. None also if it does the work of a ReLU."""
        if not node.meta.get("quantized"):
            return None
        picks = "rounds" not in node.meta
        quantizer: Any = node.args[0] if picks else node
        module: Any = self._root.get_submodule(quantizer.target)
        layer = module.layer if isinstance(module, VecQShared) else module
        if not (isinstance(layer, VecQIdentity) or quantizer.meta["declared_unsigned"]):
            return None
        return quantizer.args[node.args[1] if picks else 0]

    def unrounded(self, node: fx.Node) -> fx.Node:
        """A node with the same values, on a way with no placed quantizer."""
        if node not in self.starts and node.op != "placeholder":
            if before := self._before_quantizer(node):
                new = self.unrounded(before)
            else:
                new = self._copy(node, {x: self.unrounded(x) for x in operands(node)})
            self.starts[node] = new
            node.replace_all_uses_with(new, _reads_only_shape)
        return self.starts.get(node, node)

    @staticmethod
    def _copy(node: fx.Node, changes: dict[fx.Node, fx.Node]) -> fx.Node:
        if all(old is new for old, new in changes.items()):
            return node
        with node.graph.inserting_after(node):
            return node.graph.node_copy(node, lambda x: changes.get(x, x))


def _reads_only_shape(user: fx.Node) -> bool:
    return user.op != "output" and user.meta["kind"] is Kind.CONSTANT


def _drop_quantizers(root: nn.Module, placed: list[fx.Node], live: set[fx.Node]) -> None:
    """Those that stay get the names that they have in the same model without state inputs."""
    group = add_group(root, "activations")
    modules = root.get_submodule(group)._modules
    order = list(modules)
    renamed: dict[str, str | None] = {}
    for stem in dict.fromkeys(node.meta["name"] for node in placed if node not in live):
        keys = {n: str(n.target).rpartition(".")[2] for n in placed if n.meta["name"] == stem}
        nodes = sorted(keys, key=lambda node: order.index(keys[node]))
        free = (keys[node] for node in nodes)
        for node in nodes:
            module = modules.pop(keys[node])
            renamed[keys[node]] = key = next(free) if node in live else None
            if key:
                modules[key], node.target = module, f"{group}.{key}"
    hook = functools.partial(_load_with_state_ranges, renamed)
    root.get_submodule(group).register_load_state_dict_pre_hook(hook)


def _load_with_state_ranges(
    renamed: dict[str, str | None], group: nn.Module, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    """A state_dict may be from a release that measured ranges for states, under the old names."""
    parts = {
        key: key.removeprefix(prefix).partition(".") for key in state if key.startswith(prefix)
    }
    if any(name in renamed and not hasattr(group, name) for name, _, _ in parts.values()):
        old = {key: state.pop(key) for key, (name, _, _) in parts.items() if name in renamed}
        for key, value in old.items():
            name, rest = parts[key][::2]
            if renamed[name]:
                state[f"{prefix}{renamed[name]}.{rest}"] = value
