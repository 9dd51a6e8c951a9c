"""The module that `quantize` returns."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import fx, nn
from torch.utils import _pytree as pytree

from vecq_hw.errors import VecQError
from vecq_hw.nn.equalizer import Equalizer

#: The buffer that tells a state_dict of the present placement from one of version 1.
PLACEMENT_MARK = "placement_version"
_RANGE = ".tensor_quant.range"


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
        #: The shapes of one sample, if the graph is known to be wrong for others.
        self.only_shapes: list[tuple[int, ...]] | None = None
        #: Version 1 and the present one, if they put the quantizers in different places.
        self.placements: tuple[Placement, ...] = ()

    def forward(self, *inputs: Any) -> Any:
        if len(inputs) != self.input_count:
            raise TypeError(f"The model takes {self.input_count} inputs, not {len(inputs)}.")
        if self.only_shapes and [tuple(x.shape[1:]) for x in inputs] != self.only_shapes:
            raise VecQError(
                f"This quantized model takes only samples of shape {self.only_shapes}, since its "
                "forward() turns a size into a constant or branches on one. Call quantize with an "
                "example of the size that you need."
            )
        program = self.program
        interpreter = fx.Interpreter(
            self, graph=program.training if self.training else program.graph
        )
        interpreter.extra_traceback = False
        return pytree.tree_unflatten(interpreter.run(*inputs), program.outputs)

    def use(self, placement: Placement) -> None:
        like = next(self.parameters(), None)
        quantizers = placement.quantizers.train(self.training)
        self.program = placement.program
        self._modules[placement.group] = quantizers if like is None else quantizers.to(like.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Stored ranges bring their placement. Float weights alone bring no equalized channels."""
        if self.placements:
            first, present = self.placements
            group = f"{prefix}{present.group}."
            if any(key.startswith(group) for key in state):
                self.use(present if group + PLACEMENT_MARK in state else first)
        weights = [name for name, _ in self.named_parameters(prefix.rstrip("."))]
        if not any(key.endswith(_RANGE) for key in state) and _most_in(weights, state):
            for module in self.modules():
                if isinstance(module, Equalizer):
                    module.clear()
        super()._load_from_state_dict(state, prefix, *rest)


def _most_in(names: list[str], state: dict[str, Any]) -> bool:
    return 2 * sum(name in state for name in names) > len(names)


@dataclasses.dataclass
class Placement:
    """The activation quantizers, under the attribute `group`, and the program that calls them."""

    program: Program
    group: str
    quantizers: nn.Module


@dataclasses.dataclass
class Program:
    """The order of the layers, and a faster order with the same results for training."""

    graph: fx.Graph
    training: fx.Graph
    outputs: pytree.TreeSpec

    def __deepcopy__(self, memo: dict[int, Any]) -> Program:
        """Nothing changes it once conversion is over, so copies of a model share it."""
        return self


def erase_unused(graph: fx.Graph) -> None:
    for node in reversed(graph.nodes):
        if not node.users and node.op not in ("placeholder", "output"):
            graph.erase_node(node)


def add_group(root: nn.Module, group: str) -> str:
    """The name of the container `root.<group>`, lengthened if the user's model has taken it."""
    while not isinstance(getattr(root, group, _Added()), _Added):
        group += "_"
    if not hasattr(root, group):
        root.add_module(group, _Added().train(root.training))
    return group


def add_module(root: nn.Module, group: str, name: str, module: nn.Module) -> str:
    """Put `module` into the container `root.<group>` under a free name, and return its path."""
    group = add_group(root, group)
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
