"""What the rewrites of a model share: reading a node, and replacing it by several."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import onnx
from onnx import helper

from vecq_hw.errors import UnsupportedError

QUANT_DOMAIN = "qonnx.custom_op.general"


@contextmanager
def blamed_on(node: onnx.NodeProto) -> Iterator[None]:
    """What a damaged node makes go wrong within is a refusal that names it."""
    try:
        yield
    except (ValueError, LookupError, TypeError, ArithmeticError, AttributeError) as error:
        cause = f"its inputs or attributes do not fit {node.op_type} ({error})"
        fix = "check the model with onnx.checker and export it again"
        raise UnsupportedError(node.name, cause, fix) from error


def each_rewritten(
    nodes: Iterable[onnx.NodeProto], rewrite: Callable[[onnx.NodeProto], Iterable[onnx.NodeProto]]
) -> list[onnx.NodeProto]:
    result: list[onnx.NodeProto] = []
    for node in nodes:
        with blamed_on(node):
            result += rewrite(node)
    return result


def attribute(node: onnx.NodeProto, name: str, default: Any = None) -> Any:
    for entry in node.attribute:
        if entry.name == name:
            with blamed_on(node):
                return helper.get_attribute_value(entry)
    return default


class Expansion:
    """Collects the nodes that stand for `node`. They all bear its name."""

    def __init__(self, node: onnx.NodeProto) -> None:
        self.node = node
        self.nodes: list[onnx.NodeProto] = []

    def input(self, i: int) -> str:
        """The name of an input of `node`, which is empty if it is left out."""
        return self.node.input[i] if i < len(self.node.input) else ""

    def add(self, kind: str, *inputs: str, domain: str = "", **attributes: Any) -> str:
        """One more node. The result is the name of its output."""
        output = f"{self.node.output[0]} (part {len(self.nodes)})"
        self.nodes.append(
            helper.make_node(kind, inputs, [output], self.node.name, domain=domain, **attributes)
        )
        return output

    def number(self, value: float) -> str:
        return self.add("Constant", value_float=float(value))

    def add_like(self, kind: str, *inputs: str, **attributes: Any) -> str:
        """One more node, with the attributes of `node` too."""
        output = self.add(kind, *inputs, **attributes)
        self.nodes[-1].attribute.extend(self.node.attribute)
        return output

    def finish(self) -> None:
        """Let the last node write the output of `node`."""
        self.nodes[-1].output[0] = self.node.output[0]
