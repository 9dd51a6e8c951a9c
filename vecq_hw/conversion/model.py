"""The module that `quantize` returns."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import fx, nn
from torch.utils import _pytree as pytree


class QuantizedModel(nn.Module):
    """The float model's layers under their own names, run in the order of a graph.

    The graph is interpreted, not turned into source, so that no layer name ever becomes code.
    """

    def __init__(self, source: nn.Module, graph: fx.Graph, outputs: pytree.TreeSpec) -> None:
        super().__init__()
        self._modules.update(source._modules)
        self._parameters.update(source._parameters)
        self._buffers.update(source._buffers)
        self._non_persistent_buffers_set.update(source._non_persistent_buffers_set)
        self.training = source.training
        self.program = Program(graph, graph, outputs)
        self.input_count = len(graph.find_nodes(op="placeholder"))

    def forward(self, *inputs: Any) -> Any:
        if len(inputs) != self.input_count:
            raise TypeError(f"The model takes {self.input_count} inputs, not {len(inputs)}.")
        program = self.program
        interpreter = fx.Interpreter(
            self, graph=program.training if self.training else program.graph
        )
        interpreter.extra_traceback = False
        return pytree.tree_unflatten(interpreter.run(*inputs), program.outputs)


@dataclasses.dataclass
class Program:
    """The order of the layers, and a faster order with the same results for training."""

    graph: fx.Graph
    training: fx.Graph
    outputs: pytree.TreeSpec

    def __deepcopy__(self, memo: dict[int, Any]) -> Program:
        """Nothing changes it once conversion is over, so copies of a model share it."""
        return self


def add_module(root: nn.Module, group: str, name: str, module: nn.Module) -> str:
    """Put `module` into the container `root.<group>` under a free name, and return its path."""
    while not isinstance(getattr(root, group, _Added()), _Added):
        group += "_"
    if not hasattr(root, group):
        root.add_module(group, _Added().train(root.training))
    container = root.get_submodule(group)
    key = stem = name.replace(".", "_")
    count = 0
    while hasattr(container, key):
        count += 1
        key = f"{stem}_{count}"
    container.add_module(key, module.train(root.training))
    return f"{group}.{key}"


class _Added(nn.Module):
    """Holds the modules that a conversion added."""
