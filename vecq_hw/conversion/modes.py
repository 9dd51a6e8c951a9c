"""Carries what a model does only in training into the graph that was traced for evaluation."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any

from torch import Tensor, fx, nn

from vecq_hw.conversion.kinds import operation, read_nodes
from vecq_hw.conversion.model import add_module
from vecq_hw.conversion.tracer import RANDOM, Tracer
from vecq_hw.errors import UnsupportedError

_RANDOM = RANDOM | {"dropout", "alphadropout"}


class TrainingNoise(nn.Module):
    """Hand-written dropout, drop-connect or noise. In evaluation mode it hands its input on."""

    def __init__(self) -> None:
        super().__init__()
        self.steps = fx.Graph()

    def forward(self, x: Tensor) -> Tensor:
        return fx.Interpreter(self, graph=self.steps).run(x) if self.training else x


def follow_the_mode(root: nn.Module, graph: fx.Graph, training: Tracer) -> None:
    """Let calls such as F.dropout read their module's mode, and keep random steps of training.

    No other difference between the two traces is allowed.
    """
    _Alignment(root, graph, training).run()


class _Alignment:
    """Nodes that compute the same get the same number. Noise gets the number of its operand."""

    def __init__(self, root: nn.Module, graph: fx.Graph, training: Tracer) -> None:
        self.root, self.graph, self.training = root, graph, training
        self.numbers: dict[fx.Node, int] = {}
        self.known: dict[str, int] = {}
        #: Training's nodes that depend on inputs or parameters, and those that only it has.
        self.data: set[fx.Node] = set()
        self.extra: set[fx.Node] = set()
        self.noises: dict[fx.Node, fx.Node] = {}

    def run(self) -> None:
        waiting = collections.defaultdict(list)
        for node in self.graph.nodes:
            waiting[self._number(node)].append(node)
        weights = dict(self.root.named_parameters())
        for twin in self.training.graph.nodes:
            sources = [x for x in read_nodes(twin, self._name(twin)) if x in self.data]
            is_weight = twin.op == "get_attr" and twin.target in weights
            if twin.op == "placeholder" or is_weight or sources:
                self.data.add(twin)
            if waiting[self._number(twin)]:
                self._match(waiting[self.numbers[twin]].pop(0), twin)
            elif twin in self.data:
                origins = {self.numbers[x] for x in sources}
                is_call = twin.op in ("call_function", "call_method")
                if not is_call or len(origins) > 1 or _shape(twin) != _shape(sources[0]):
                    raise _differs(min((*self.extra.intersection(sources), twin)))
                self.extra.add(twin)
                self.numbers[twin] = origins.pop()

    def _name(self, node: fx.Node) -> str:
        return operation(node, self.root)

    def _switches(self, node: fx.Node) -> tuple[str, ...]:
        """The arguments that may follow the mode."""
        return ("training", "p") if self._name(node) == "dropout" else ("training",)

    def _number(self, node: fx.Node) -> int:
        kwargs = {key: x for key, x in node.kwargs.items() if key not in self._switches(node)}
        arguments = fx.node.map_arg((node.args, kwargs), lambda x: f"node {self.numbers[x]}")
        text = repr((node.op, node.target, arguments))
        self.numbers[node] = self.known.setdefault(text, len(self.known))
        return self.numbers[node]

    def _match(self, node: fx.Node, twin: fx.Node) -> None:
        theirs: list[fx.Node] = []
        fx.node.map_arg((twin.args, twin.kwargs), theirs.append)

        def with_noise(source: fx.Node) -> fx.Node:
            last = theirs.pop(0)
            if last in self.extra and last not in self.noises:
                self.noises[last] = self._noise(last, source)
            return self.noises.get(last, source)

        with self.graph.inserting_before(node):
            node.args, node.kwargs = fx.node.map_arg((node.args, node.kwargs), with_noise)
            if any(node.kwargs.get(key) != twin.kwargs.get(key) for key in self._switches(node)):
                if "p" in self._switches(node):
                    node.update_kwarg("p", twin.kwargs["p"])
                flag = f"{node.meta['scope']}.training".removeprefix(".")
                node.update_kwarg("training", self.graph.create_node("get_attr", flag))

    def _noise(self, last: fx.Node, source: fx.Node) -> fx.Node:
        """A call on `source` of a module that runs training's extra steps up to `last`."""
        module = TrainingNoise()
        steps, x = module.steps, module.steps.placeholder("x")
        copies: dict[fx.Node, fx.Node] = {}

        def copy(node: fx.Node) -> fx.Node:
            if node in self.data and node not in self.extra:
                return x  # The operand, or a tensor whose batch size or device is read.
            if node not in copies:
                copies[node] = self._copy(node, module, copy, self.training.constants)
                _free_batch_size(copies[node], x, _shape(source))
            return copies[node]

        steps.output(copy(last))
        if not any(self._name(node) in _RANDOM for node in copies):
            raise _differs(min(self.extra.intersection(copies)))
        name = add_module(self.root, "noise", last.meta["scope"] or "model", module)
        call = self.graph.call_module(name, (source,))
        call.meta = source.meta | {"name": name}
        return call

    def _copy(
        self, node: fx.Node, module: TrainingNoise, copy: Any, constants: Mapping[fx.Node, Tensor]
    ) -> fx.Node:
        if node in constants:
            name = f"constant_{len(module._buffers)}"
            module.register_buffer(name, constants[node].clone(), persistent=False)
            return module.steps.get_attr(name)
        if node.op not in ("call_function", "call_method"):
            raise _differs(node)
        return module.steps.node_copy(node, copy)


def _free_batch_size(node: fx.Node, x: fx.Node, shape: tuple[int, ...]) -> None:
    """In `torch.rand(len(x), 1, 1, 1)` the tracer sees a plain number; read it from `x`."""
    if getattr(node.target, "__name__", "") in ("rand", "randn") and node.args:
        sizes = node.args[0] if isinstance(node.args[0], tuple | list) else node.args
        if len(sizes) == len(shape) and sizes[0] == shape[0]:
            with node.graph.inserting_before(node):
                node.args = ((node.graph.call_method("size", (x, 0)), *sizes[1:]),)


def _shape(node: fx.Node) -> tuple[int, ...]:
    return node.meta.get("shape", ())


def _differs(node: fx.Node) -> UnsupportedError:
    return UnsupportedError(
        node.meta.get("name") or "output",
        "the model computes something else here in training than in evaluation",
        "keep only dropout, noise and BatchNorm for training, and turn off auxiliary outputs",
    )
