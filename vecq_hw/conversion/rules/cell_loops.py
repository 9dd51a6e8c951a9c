"""Turns a Python loop over a cell into one call on the whole sequence.

A trace has one call for each step, and generated code would hold the weights as often. A loop that
is not recognised here stays so, and computes the same.
"""

from __future__ import annotations

import operator
from typing import Any

from torch import fx, nn

from vecq_hw.conversion.kinds import operation, option
from vecq_hw.conversion.model import erase_unused
from vecq_hw.conversion.rules import recurrent

#: These do to a sequence what they do to each of its steps.
_STEP_BY_STEP = (
    *("linear", "embedding", "layernorm", "rmsnorm", "identity", "dropout", "contiguous"),
    *("relu", "relu6", "leakyrelu", "elu", "gelu", "silu", "tanh", "sigmoid", "add", "sub", "mul"),
)
_ALL = slice(None)


def roll_loops(root: nn.Module, graph: fx.Graph) -> None:
    calls = [node for node in graph.nodes if recurrent.called_layer(node, root)]
    for call in calls:
        recurrent.simplify_call(call, root)
    seen: set[fx.Node] = set()
    rolled = False
    for call in calls:
        cell = recurrent.called_layer(call, root)
        if call not in seen and type(cell) in (*recurrent.LOOPING, *recurrent.LOOPING.values()):
            chain = _chain(call)
            if _Roller(root, call).roll(chain):
                cell.__class__ = recurrent.LOOPING.get(type(cell), type(cell))
                rolled = True
            seen.update(chain)
    for node in list(graph.nodes) if rolled else ():
        _Roller(root, node).unstack()
    if calls:
        erase_unused(graph)


def _results(call: fx.Node) -> list[fx.Node | None]:
    """The nodes of a cell's h, and of an LSTM cell's c. None for one that nothing reads."""
    if "shape" in call.meta:
        return [call]
    found: dict[Any, fx.Node] = {user.args[1]: user for user in call.users}
    return [found.get(0), found.get(1)]


def _chain(first: fx.Node) -> list[fx.Node]:
    """The calls of one cell from `first` on, of which each takes the state of the one before."""
    chain = [first]
    while (states := _results(chain[-1]))[0]:
        calls = (user for user in states[0].users if user.target == first.target)
        following = [call for call in calls if recurrent.arguments(call)[1] == states]
        if len(following) != 1:
            break
        chain += following
    return chain


def _form(call: fx.Node) -> tuple[Any, ...]:
    """All of a call but its positional arguments. Each read of an attribute has its own node."""
    options = fx.node.map_arg(call.kwargs, lambda x: str(x.target) if x.op == "get_attr" else x)
    return call.target, len(call.args), options


class _Roller:
    """Builds nodes before `place`. A sequence has the batch first and the steps second."""

    def __init__(self, root: nn.Module, place: fx.Node) -> None:
        self.root, self.place = root, place

    def roll(self, chain: list[fx.Node]) -> bool:
        results = [_results(call) for call in chain]
        shows_cells = any(len(c.users) > 1 for _, *cs in results[:-1] for c in cs if c)
        x = self._sequence([recurrent.arguments(call)[0] for call in chain])
        first_h = results[0][0]
        if x is None or first_h is None or shows_cells or len(first_h.meta["shape"]) != 2:
            return False
        batch, width = first_h.meta["shape"]
        hx = recurrent.as_argument(recurrent.arguments(chain[0])[1])
        call = self._node(chain[0], None, x, hx)
        call.kwargs = {"sequence": True}
        steps = self._item(call, 0, (batch, len(chain), width))
        for index, (h, *_) in zip([*range(len(chain) - 1), -1], results, strict=True):
            if h:
                h.replace_all_uses_with(self._item(steps, (_ALL, index), (batch, width)))
        for c in filter(None, results[-1][1:]):
            c.replace_all_uses_with(self._item(self._item(call, 1, None), 1, (batch, width)))
        return True

    def unstack(self) -> None:
        """Where steps are put together again, take the sequence that they came from."""
        node, root = self.place, self.root
        name = operation(node, root)
        parts: Any = option(node, root, "tensors", 0) if name in ("stack", "cat") else None
        axis = isinstance(parts, tuple | list) and (option(node, root, "dim", 1) or 0)
        if type(axis) is not int:
            return
        if name == "cat":
            if {(operation(x, root), option(x, root, "dim", 1)) for x in parts} != {
                ("unsqueeze", axis)
            }:
                return
            parts = [x.args[0] for x in parts]
        if whole := self._sequence(list(parts)):
            node.replace_all_uses_with(self._moved(whole, 1, axis % len(node.meta["shape"])))

    def _sequence(self, steps: list[fx.Node]) -> fx.Node | None:
        """One tensor that holds `steps`, if there is one or can be without stacking them."""
        first = steps[0]
        if not first.meta.get("shape"):
            return None
        picks = [self._pick(step) for step in steps]
        if picks[0] and all(pick and pick[:2] == picks[0][:2] for pick in picks):
            source, axis, _ = picks[0]
            order = list(range(source.meta["shape"][axis]))
            indices = [pick[2] for pick in picks if pick]
            if indices not in (order, order[::-1]):
                return None
            whole = self._moved(source, axis, 1)
            return whole if indices == order else self._method(whole, "flip", whole, 1)
        shape = first.meta["shape"]
        if operation(first, self.root) not in _STEP_BY_STEP or len(shape) != 2:
            return None
        if any(_form(x) != _form(first) for x in steps):
            return None
        args = [self._operand(list(xs)) for xs in zip(*(x.args for x in steps), strict=True)]
        if any(x is NotImplemented for x in args) or tuple(args) == first.args:
            return None
        return self._node(first, (shape[0], len(steps), shape[1]), *args)

    def _operand(self, steps: list[Any]) -> Any:
        """A sequence, or what is the same for every sample at every step; else NotImplemented."""
        first = steps[0]
        if all(isinstance(x, fx.Node) for x in steps) and (whole := self._sequence(steps)):
            return whole
        by_sample = isinstance(first, fx.Node) and len(first.meta.get("shape", ())) > 1
        return first if all(x == first for x in steps) and not by_sample else NotImplemented

    def _pick(self, step: fx.Node) -> tuple[fx.Node, int, int] | None:
        """The tensor, axis and index that `step` is a slice at."""
        name, source = operation(step, self.root), next(iter(step.args), None)
        axis: Any
        if not isinstance(source, fx.Node) or name not in ("getitem", "select"):
            return None
        if name == "select":
            axis, index = option(step, self.root, "dim", 1), option(step, self.root, "index", 2)
        elif operation(source, self.root) == "unbind":
            axis, index = option(source, self.root, "dim", 1) or 0, step.args[1]
            source = source.all_input_nodes[0]
        else:
            key: Any = step.args[1] if isinstance(step.args[1], tuple) else (step.args[1],)
            cuts = [i for i, cut in enumerate(key) if cut != _ALL and cut is not Ellipsis]
            if len(cuts) != 1:
                return None
            axis, index = cuts[0] - len(key) * (Ellipsis in key[: cuts[0]]), key[cuts[0]]
        shape = source.meta.get("shape")
        if type(axis) is not int or type(index) is not int or not shape or len(shape) < 2:
            return None
        return (source, axis % len(shape), index % shape[axis]) if source < self.place else None

    def _moved(self, x: fx.Node, source: int, target: int) -> fx.Node:
        order = list(range(len(x.meta["shape"])))
        order.insert(target, order.pop(source))
        if source == target:
            return x
        moved = self._method(x, "permute", x, tuple(order))
        moved.meta["shape"] = tuple(x.meta["shape"][axis] for axis in order)
        return moved

    def _method(self, like: fx.Node, name: str, *args: Any) -> fx.Node:
        node = self._node(like, like.meta["shape"], *args)
        node.op, node.target, node.kwargs = "call_method", name, {}
        return node

    def _item(self, x: fx.Node, key: Any, shape: tuple[int, ...] | None) -> fx.Node:
        node = self._node(x, shape, x, key)
        node.op, node.target, node.kwargs = "call_function", operator.getitem, {}
        return node

    def _node(self, like: fx.Node, shape: tuple[int, ...] | None, *args: Any) -> fx.Node:
        """The call of `like` with other arguments. With no `shape` its result is a tuple."""
        with like.graph.inserting_before(self.place):
            node = like.graph.create_node(like.op, like.target, args, like.kwargs)
        node.meta = {key: x for key, x in like.meta.items() if key not in ("float", "shape")}
        if shape:
            node.meta.update(float=like.meta.get("float", True), shape=shape)
        return node
