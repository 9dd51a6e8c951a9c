"""Turns a float model into a graph of its layers that is checked to compute the same."""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils import _pytree as pytree

from vecq_hw.conversion.kinds import operation
from vecq_hw.conversion.lifting import lift_calls
from vecq_hw.conversion.model import QuantizedModel, add_module
from vecq_hw.conversion.replacement import torch_class
from vecq_hw.conversion.tracer import Tracer
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.quant.running import evaluating, run_example


def capture(model: nn.Module, inputs: tuple[Tensor, ...]) -> QuantizedModel:
    """A module that runs the traced graph on `model`'s own layers."""
    with evaluating(model), torch.random.fork_rng(devices=[]):
        noise = _training_only(model, inputs)
        tracer = Tracer(model, noise)
        outputs = tracer.trace(inputs)
        training = _trace_training(model, noise, inputs)
    graph = tracer.graph
    root = QuantizedModel(model, graph, outputs)
    _follow_the_mode(graph, training)
    for node in graph.nodes:
        if node in tracer.constants:
            holder = nn.Module()
            holder.register_buffer("value", tracer.constants[node].clone(), persistent=False)
            node.target = add_module(root, "constants", "tensor", holder) + ".value"
    for node in list(graph.nodes):
        _free_batch_size(node, root, graph)
    lift_calls(root, graph)
    _require_same_results(model, root, inputs)
    return root


def _training_only(model: nn.Module, inputs: tuple[Tensor, ...]) -> set[nn.Module]:
    """Users' modules that hand their input on in evaluation mode, such as stochastic depth."""
    passes_on: dict[nn.Module, bool] = {}

    def note(module: nn.Module, args: tuple[Any, ...], result: Any) -> None:
        same = len(args) == 1 and result is args[0] and result._version == versions[module]
        passes_on[module] = passes_on.get(module, True) and same

    def before(module: nn.Module, args: tuple[Any, ...]) -> None:
        versions[module] = getattr(args[0], "_version", None) if args else None

    versions: dict[nn.Module, int | None] = {}
    hooks = []
    for module in model.modules():
        if module is not model and not torch_class(module) and not any(module.children()):
            hooks += [module.register_forward_pre_hook(before), module.register_forward_hook(note)]
    try:
        run_example(model, inputs)
    finally:
        for hook in hooks:
            hook.remove()
    return {module for module, same in passes_on.items() if same}


def _trace_training(
    model: nn.Module, noise: set[nn.Module], inputs: tuple[Tensor, ...]
) -> fx.Graph:
    buffers = [(buffer, buffer.clone()) for buffer in model.buffers()]
    tracer = Tracer(model.train(), noise)
    try:
        tracer.trace(inputs)
    except (RuntimeError, TypeError, ValueError) as error:
        raise VecQError(
            f"In training mode the model does not run on the example input: {error}. "
            "Pass an example of at least two samples, and all that forward() needs."
        ) from error
    for buffer, before in buffers:
        buffer.copy_(before)
    return tracer.graph


def _follow_the_mode(graph: fx.Graph, training: fx.Graph) -> None:
    """Let calls such as F.dropout read their module's mode. No other difference is allowed."""

    def step(node: fx.Node) -> str:
        kwargs = {key: value for key, value in node.kwargs.items() if key != "training"}
        return repr((node.op, node.target, fx.node.map_arg((node.args, kwargs), order.get)))

    order = {node: index for g in (graph, training) for index, node in enumerate(g.nodes)}
    for node, twin in list(zip(graph.nodes, training.nodes, strict=False)):
        if step(node) != step(twin):
            raise UnsupportedError(
                twin.meta.get("name") or node.meta.get("name") or "output",
                "the model computes something else here in training than in evaluation",
                "leave that to torch.nn modules such as Dropout and BatchNorm, and turn off "
                "auxiliary outputs",
            )
        if node.kwargs.get("training") != twin.kwargs.get("training"):
            flag = f"{node.meta['scope']}.training".removeprefix(".")
            with graph.inserting_before(node):
                node.update_kwarg("training", graph.create_node("get_attr", flag))


def _free_batch_size(node: fx.Node, root: nn.Module, graph: fx.Graph) -> None:
    """In `x.view(len(x), -1)` the tracer sees a plain number; read it from `x` instead."""
    if operation(node, root) not in ("view", "reshape") or len(node.args) < 2:
        return
    source, *shape = node.args
    sizes = list(shape[0]) if isinstance(shape[0], tuple | list) else shape
    if isinstance(source, fx.Node) and sizes and source.meta["shape"][:1] == (sizes[0],):
        with graph.inserting_before(node):
            node.args = (source, (graph.call_method("size", (source, 0)), *sizes[1:]))


def _require_same_results(model: nn.Module, root: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    """Compare on the example, and on a larger batch of other values if the model takes one."""
    if any(x.is_meta for x in inputs):
        return
    larger = tuple(torch.cat([x, _varied(x[:1])]) if x.dim() else x for x in inputs)
    with evaluating(model), evaluating(root):
        for batch in (inputs, larger):
            wanted = _outputs(model, batch)
            if wanted is not None and not _agree(wanted, _outputs(root, batch)):
                raise VecQError(
                    "The traced model does not compute what the model does"
                    + (" at another batch size" if batch is larger else "")
                    + ". Write x.size(0) for len(x), change no view of a tensor in place, and "
                    "use no random numbers or numpy in evaluation mode."
                )


def _varied(x: Tensor) -> Tensor:
    if not x.is_floating_point():
        return x
    return x + torch.rand(x.shape, generator=torch.Generator().manual_seed(0)).to(x)


def _outputs(model: nn.Module, inputs: tuple[Tensor, ...]) -> list[Any] | None:
    try:
        return pytree.tree_leaves(model(*(x.clone() for x in inputs)))
    except (RuntimeError, ValueError, AssertionError):
        return None


def _agree(wanted: list[Any], got: list[Any] | None) -> bool:
    def close(a: Any, b: Any) -> bool:
        if not isinstance(a, Tensor):
            return True
        if a.shape != b.shape or not a.numel():
            return bool(a.shape == b.shape)
        tolerance = 1e-3 * a.double().nan_to_num().abs().max().item()
        return torch.allclose(a.double(), b.double(), atol=tolerance, equal_nan=True)

    return got is not None and all(itertools.starmap(close, zip(wanted, got, strict=True)))
