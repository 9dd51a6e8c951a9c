"""A softmax that does not end the model, with the masks and biases of its logits."""

from __future__ import annotations

from typing import Any

from torch import fx

from vecq_hw.conversion.kinds import CARRIERS, Kind, ends_the_model, operands, option
from vecq_hw.conversion.steps import Call, QuantizedStep, step_for
from vecq_hw.nn.softmax import Extra, VecQSoftmax

#: A logit that is filled with this or less is meant to be left out.
_HIDING = -1e4
_FINE_BITS = 12


@step_for("softmax", "logsoftmax")
def _softmax(call: Call) -> QuantizedStep | None:
    bits, node = call.settings.act_bits, call.node
    if bits is None or (ends_the_model(node) and not _is_masked(call)):
        return None
    rank, axis = len(node.meta["shape"]), call.option("dim", 1)
    if axis is None:  # as torch chooses it
        axis = -3 if type(call.module).__name__ == "Softmax2d" else int(rank not in (0, 1, 3))
    others, extras = _take_extras(call)
    _keep_expectation_fine(call)
    log = "log" in node.meta["operation"]
    layer = VecQSoftmax(axis, bits, log, extras)
    return QuantizedStep(
        layer, (call.operands[0], *others), quantized_input=False, unsigned=not log
    )


def _keep_expectation_fine(call: Call) -> None:
    """A frozen layer with one output turns probabilities into a number, such as a box's side.

    Its few weights cannot adapt in training, and the coordinates after it have no noise to spare.
    """
    node = call.node
    while len(readers := _readers(node)) == 1 and readers[0].meta["kind"] in CARRIERS:
        node = readers[0]
    if len(readers) != 1 or readers[0].meta["kind"] is not Kind.LAYER:
        return
    weight = getattr(call.root.get_submodule(str(readers[0].target)), "weight", None)
    if weight is None or weight.requires_grad or len(weight) > 1:
        return
    if 0 < (call.policy.defaults.weight_bits or 0) < _FINE_BITS:
        fine = {str(readers[0].target): {"weight_bits": _FINE_BITS}}
        call.policy.overrides = fine | call.policy.overrides
    later = set(readers)
    for node in call.node.graph.nodes:
        if not later.isdisjoint(operands(node)) and node.meta["kind"] is not Kind.CONSTANT:
            later.add(node)
    if sum(node.meta["kind"] is Kind.LAYER for node in later) == 1:
        for node in later:
            node.meta["least_bits"] = _FINE_BITS


def _readers(node: fx.Node) -> list[fx.Node]:
    return [user for user in node.users if user.meta["kind"] is not Kind.CONSTANT]


def _is_masked(call: Call) -> bool:
    return _masking(call, call.operands[0]) is not None


def _take_extras(call: Call) -> tuple[list[fx.Node], list[Extra]]:
    """Cut masks and added terms out of the steps that lead to the softmax alone."""
    others, extras = [], []
    reader, scaled = call.node, False
    while len((node := operands(reader)[0]).users) == 1:
        if found := _masking(call, node) or (None if scaled else _addition(call, node)):
            logits, other, hides = found
            others.append(other)
            extras.append(Extra(hides, other.meta["kind"] is Kind.CONSTANT))
            reader.replace_input_with(node, logits)
            node.graph.erase_node(node)
        elif node.meta["kind"] is Kind.TRANSPARENT and "dropout" not in node.meta["operation"]:
            reader = node
        elif _scales(node):
            reader, scaled = node, True
        else:
            break
    return others, extras


def _masking(call: Call, node: fx.Node) -> tuple[fx.Node, fx.Node, bool] | None:
    """The logits and the mask, if `node` is masked_fill or where with a very low value."""

    def argument(name: str, position: int) -> Any:
        return option(node, call.root, name, position)

    if node.meta["operation"] == "maskedfill":
        logits, mask, value = argument("input", 0), argument("mask", 1), argument("value", 2)
    elif node.meta["operation"] == "where":
        first = node.op == "call_method"
        mask, chosen = argument("condition", first), argument("input", not first)
        value, logits = chosen, argument("other", 2)
        if _is_low(call, logits) and _is_whole(chosen, node):
            return chosen, _inverted(mask, node), True
    else:
        return None
    return (logits, mask, True) if _is_low(call, value) and _is_whole(logits, node) else None


def _addition(call: Call, node: fx.Node) -> tuple[fx.Node, fx.Node, bool] | None:
    terms = [x for x in node.args if isinstance(x, fx.Node) and "shape" in x.meta]
    if node.meta["operation"] not in ("add", "radd") or node.kwargs or len(terms) != 2:
        return None
    logits, other = terms if _is_whole(terms[0], node) else terms[::-1]
    return (logits, other, False) if _is_whole(logits, node) else None


def _is_whole(x: Any, result: fx.Node) -> bool:
    """Whether `x` is an activation that is not broadcast on its way to `result`."""
    is_activation = isinstance(x, fx.Node) and x.meta["kind"] is not Kind.CONSTANT
    return is_activation and x.meta.get("shape") == result.meta["shape"]


def _is_low(call: Call, value: Any) -> bool:
    if isinstance(value, fx.Node) and value.op == "get_attr":
        owner, _, name = str(value.target).rpartition(".")
        tensor = getattr(call.root.get_submodule(owner), name)
        return not tensor.is_meta and bool((tensor <= _HIDING).all())
    return isinstance(value, int | float) and value <= _HIDING


def _scales(node: fx.Node) -> bool:
    """Whether it multiplies or divides by a positive number, which leaves a mask a mask."""
    if node.meta["operation"] not in ("mul", "rmul", "div", "truediv") or len(node.args) != 2:
        return False
    factor = node.args[1]
    if isinstance(factor, fx.Node):  # computed from sizes
        return factor.meta["kind"] is Kind.CONSTANT and "shape" not in factor.meta
    return isinstance(factor, int | float) and factor > 0


def _inverted(mask: fx.Node, before: fx.Node) -> fx.Node:
    with mask.graph.inserting_before(before):
        node = mask.graph.call_method("logical_not", (mask,))
    kind = Kind.CONSTANT if mask.meta["kind"] is Kind.CONSTANT else Kind.FUNCTION
    node.meta = mask.meta | {"operation": "logicalnot", "kind": kind}
    return node
