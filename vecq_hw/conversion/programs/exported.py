"""Runs the graph of a torch.export program, on batches of any size."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch._ops import HigherOrderOperator
from torch.utils import _pytree as pytree

from vecq_hw.conversion import aten
from vecq_hw.conversion.programs.holder import Holder, Shared, run_operator
from vecq_hw.errors import UnsupportedError, VecQError

_RESHAPES = ("view", "reshape", "_unsafe_view")
#: The operators that make a tensor of a stated size, and the position of that size.
_SIZED = {"zeros": 0, "ones": 0, "full": 0, "expand": 1, "repeat": 1}
_SIZED |= {"new_zeros": 1, "new_ones": 1, "new_full": 1}
_WRAPPERS = ("wrap_with_set_grad_enabled", "wrap_with_autocast")


def is_exported(module: nn.Module) -> bool:
    """Whether it came from `ExportedProgram.module()`."""
    return isinstance(module, fx.GraphModule) and hasattr(module, "range_constraints")


class Exported(Holder):
    """Unlike the program's own module, it has both modes. It starts in evaluation mode."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._modules.pop("_guards_fn", None)
        self.eval()
        for node in source.graph.find_nodes(op="get_attr"):
            path, _, key = node.target.rpartition(".")
            owner, value = self.get_submodule(path), getattr(source.get_submodule(path), key)
            if isinstance(value, fx.GraphModule):
                delattr(owner, key)
                setattr(owner, key, _Function(value))
            elif not hasattr(owner, key):
                owner.register_buffer(key, value, persistent=False)
        self.outputs = Shared(source._out_spec)
        self.input_count = len(source.graph.find_nodes(op="placeholder"))
        self.steps = Shared(_essential(source.graph))
        self._free_batch_size(source.graph)

    def forward(self, *inputs: Tensor) -> Any:
        if len(inputs) != self.input_count:
            raise TypeError(f"it takes {self.input_count} inputs, not {len(inputs)}")
        results = _Run(self, self.steps.value).run(*inputs)
        return pytree.tree_unflatten(results, self.outputs.value)

    @torch.no_grad()
    def _free_batch_size(self, original: fx.Graph) -> None:
        """A program's sizes are constants by default. Find those that hold the batch size."""
        examples = [node.meta.get("val") for node in original.find_nodes(op="placeholder")]
        if not all(isinstance(x, Tensor) and x.dim() for x in examples):
            raise VecQError(
                "Export the program with only tensors as inputs, each with a batch axis."
            )
        if not all(isinstance(size, int) for size in examples[0].shape[:1]):
            return
        halves = [[_made_up(x, seed) for x in examples] for seed in (0, 1)]
        both = [torch.cat(pair) for pair in zip(*halves, strict=True)]
        wanted = zip(*(pytree.tree_leaves(self(*half)) for half in halves), strict=True)
        joined = [torch.cat(pair) if pair[0].dim() else pair[0] for pair in wanted]
        for also_constants in (False, True):
            graph = _essential(original)
            with contextlib.suppress(RuntimeError, IndexError, AssertionError):
                results = _Freeing(self, graph, len(examples[0]), also_constants).run(*both)
                torch.testing.assert_close(results, joined, rtol=1e-3, atol=1e-3, equal_nan=True)
                self.steps = Shared(graph)
                return
        raise VecQError(
            "The program holds only for the batch size that it was exported with. Export it with "
            "an example of two samples and dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}], with "
            "one entry for each input."
        )


def _made_up(like: Tensor, seed: int) -> Tensor:
    values = torch.rand([*map(int, like.shape)], generator=torch.Generator().manual_seed(seed))
    return values.to(like.device, like.dtype)


def _essential(original: fx.Graph) -> fx.Graph:
    """A copy without the checks of shapes, and without BatchNorm's count of batches."""
    graph = fx.Graph()
    graph.output(graph.graph_copy(original, {}))
    for node in reversed(graph.nodes):
        name = aten.name_of(node.target) or ""
        changes = name.endswith("_") and node.all_input_nodes[0].op != "get_attr"
        if not (node.users or changes or node.op in ("placeholder", "output")):
            graph.erase_node(node)
        elif isinstance(node.target, HigherOrderOperator) and node.target.name() not in _WRAPPERS:
            raise UnsupportedError(
                node.name, "it branches or loops on a tensor's values", "choose with torch.where"
            )
    return graph


class _Run(fx.Interpreter):
    def __init__(self, module: nn.Module, graph: fx.Graph) -> None:
        super().__init__(module, graph=graph)
        self.extra_traceback = False

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        if isinstance(target, HigherOrderOperator):
            at = next(index for index, x in enumerate(args) if callable(x))
            return args[at](*args[at + 1 :])
        return run_operator(target, args, kwargs, self.module.training)


class _Freeing(_Run):
    """Runs on twice the exported batch, and rewrites each size that does not fit it."""

    def __init__(self, module: nn.Module, graph: fx.Graph, batch: int, constants: bool) -> None:
        super().__init__(module, graph)
        self.batch, self.constants, self.garbage_collect_values = batch, constants, False

    def run_node(self, node: fx.Node) -> Any:
        name = aten.name_of(node.target)
        source: Any = node.args[0] if name and node.args else None
        axis = self._grown_axis(source)
        if name in _RESHAPES and axis is not None:
            sizes = list(node.meta["val"].shape)
            sizes[_batch_axis(source.meta["val"].shape, axis, sizes, self.batch)] = -1
            node.update_arg(1, sizes)
        elif name == "expand" and axis is not None:
            sizes = list(node.args[1])  # type: ignore[arg-type]
            sizes[axis - self.env[source].dim()] = -1
            node.update_arg(1, sizes)
        elif name in _SIZED and not (name == "repeat" and axis is not None):
            self._free_constant(node, _SIZED[name])
        return super().run_node(node)

    def _grown_axis(self, node: Any) -> int | None:
        if not (isinstance(node, fx.Node) and isinstance(self.env[node], Tensor)):
            return None
        pairs = zip(self.env[node].shape, node.meta["val"].shape, strict=True)
        return next((axis for axis, (now, before) in enumerate(pairs) if now != before), None)

    def _free_constant(self, node: fx.Node, position: int) -> None:
        is_state = any(aten.name_of(user.target) in ("lstm", "gru") for user in node.users)
        given: Any = node.args[position]
        sizes, axis = list(given), int(is_state)
        if (is_state or self.constants) and len(sizes) > 1 and sizes[axis] == self.batch:
            first = node.graph.find_nodes(op="placeholder")[0]
            with node.graph.inserting_before(node):
                sizes[axis] = node.graph.call_method("size", (first, 0))
            self.env[sizes[axis]] = 2 * self.batch
            node.update_arg(position, sizes)


def _batch_axis(before: Sequence[int], axis: int, after: Sequence[int], batch: int) -> int:
    """Where a reshape puts the samples that were on `axis`."""
    start, end = math.prod(before[:axis]), math.prod(before[: axis + 1])
    ahead = [math.prod(after[:index]) for index in range(len(after))]
    own = [i for i, size in enumerate(after) if size == batch and start <= ahead[i] <= end]
    if own:
        return own[0]
    last = max(index for index, count in enumerate(ahead) if count <= start)
    # With one sample, its axis may have merged into the one before without a trace.
    return last - 1 if last and tuple(after[last:]) == tuple(before[axis + 1 :]) else last


class _Function(Shared):
    """A block under torch.no_grad or torch.autocast, which the program keeps as a graph apart."""

    def __call__(self, *args: Any) -> Any:
        return _Run(self.value, _essential(self.value.graph)).run(*args)
