"""Lets a rule replace a call that has no weight matrix by a quantized layer of its own.

Such a layer is made for each call, and is kept with the activation quantizers. With its quantizers
switched off it must compute what the call does. Version 1 of the placement has none.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

from torch import fx, nn

from vecq_hw.conversion.kinds import Kind, operands, option
from vecq_hw.conversion.model import add_module, erase_unused
from vecq_hw.conversion.settings import LayerSettings, Policy


@dataclasses.dataclass(frozen=True)
class Call:
    """A node that reads activations. Its `meta` has `name`, `operation`, `kind` and `shape`."""

    node: fx.Node
    root: nn.Module
    policy: Policy

    @property
    def module(self) -> Any:
        """The torch module that is called, or None for a function."""
        is_module = self.node.op == "call_module"
        return self.root.get_submodule(str(self.node.target)) if is_module else None

    @property
    def operands(self) -> list[fx.Node]:
        return operands(self.node)

    @property
    def settings(self) -> LayerSettings:
        """With the overrides for the call's name. `act_bits` may be None."""
        return self.policy.for_activation([self.node.meta["name"]], self.policy.defaults.act_bits)

    def option(self, name: str, position: int | None = None) -> Any:
        """An attribute of the module, or an argument of the function. A tensor is its node."""
        return option(self.node, self.root, name, position)


@dataclasses.dataclass(frozen=True)
class QuantizedStep:
    """The layer that replaces a call, and what it asks of the quantizers around it."""

    module: nn.Module
    #: Nodes and plain values to call it with. By default the call's operands.
    args: tuple[Any, ...] | None = None
    #: Whether the activations among them must come as codes.
    quantized_input: bool = True
    #: Whether its result is codes, and whether it is never negative.
    quantized_output: bool = False
    unsigned: bool = False


_StepRule = Callable[[Call], QuantizedStep | None]
_STEPS: dict[str, list[_StepRule]] = collections.defaultdict(list)


def step_for(*operations: str) -> Callable[[_StepRule], _StepRule]:
    """Register a rule for calls with these names of `kinds.operation`. None leaves a call alone."""

    def register(rule: _StepRule) -> _StepRule:
        for name in operations:
            _STEPS[name].append(rule)
        return rule

    return register


def put_in_steps(root: nn.Module, graph: fx.Graph, policy: Policy) -> bool:
    """Apply the rules to a classified graph, and return whether any took a call."""
    changed = False
    for node in list(graph.nodes):
        if node.meta["kind"] in (Kind.CONSTANT, Kind.INPUT):
            continue
        call = Call(node, root, policy)
        rules = _STEPS.get(node.meta["operation"], ())
        if step := next(filter(None, (rule(call) for rule in rules)), None):
            args = tuple(call.operands) if step.args is None else step.args
            node.op, node.args, node.kwargs = "call_module", args, {}
            node.target = add_module(root, "activations", node.meta["name"], step.module)
            node.meta.update(
                kind=Kind.STEP,
                quantized_input=step.quantized_input,
                quantized_output=step.quantized_output,
                never_negative=step.unsigned,
            )
            changed = True
    erase_unused(graph)
    return changed
