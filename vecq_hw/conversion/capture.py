"""Turns a float model into a graph of its layers that is checked to compute the same."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn

from vecq_hw.conversion.checks import require_same_results
from vecq_hw.conversion.kinds import operation
from vecq_hw.conversion.lifted_layers import LayerLifter
from vecq_hw.conversion.lifting import lift_calls
from vecq_hw.conversion.model import QuantizedModel, add_module
from vecq_hw.conversion.modes import follow_the_mode
from vecq_hw.conversion.replacement import torch_class
from vecq_hw.conversion.rules.cell_loops import roll_loops
from vecq_hw.conversion.tracer import Tracer
from vecq_hw.errors import VecQError
from vecq_hw.quant.running import evaluating, run_example


def capture(
    model: nn.Module, inputs: tuple[Tensor, ...], is_wanted: Callable[[list[str]], bool]
) -> QuantizedModel:
    """A module that runs the traced graph on `model`'s own layers. See LayerLifter for the rest."""
    with evaluating(model), torch.random.fork_rng(devices=[]):
        noise = _training_only(model, inputs)
        tracer = Tracer(model, noise)
        outputs = tracer.trace(inputs)
        training = _trace_training(model, noise, inputs)
    graph = tracer.graph
    root = QuantizedModel(model, graph, outputs)
    follow_the_mode(root, graph, training)
    for node in graph.nodes:
        if node in tracer.constants:
            holder = nn.Module()
            holder.register_buffer("value", tracer.constants[node].clone(), persistent=False)
            node.target = add_module(root, "constants", "tensor", holder) + ".value"
    for node in list(graph.nodes):
        _free_batch_size(node, root, graph)
    layers = LayerLifter(root, tracer.values, is_wanted)
    lift_calls(root, graph, layers)
    roll_loops(root, graph)
    require_same_results(model, root, inputs)
    layers.find_masks(model, inputs)
    layers.drop_replaced_parameters(graph)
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


def _trace_training(model: nn.Module, noise: set[nn.Module], inputs: tuple[Tensor, ...]) -> Tracer:
    buffers = [(buffer, buffer.clone()) for buffer in model.buffers()]
    tracer = Tracer(model.train(), noise)
    try:
        tracer.trace(inputs)
    except VecQError:
        raise
    except Exception as error:  # Users' code fails in any way that it likes.
        raise VecQError(
            f"In training mode the model does not run on the example input: {error}. "
            "Pass an example of at least two samples, and all that forward() needs."
        ) from error
    for buffer, before in buffers:
        buffer.copy_(before)
    return tracer


def _free_batch_size(node: fx.Node, root: nn.Module, graph: fx.Graph) -> None:
    """In `x.view(len(x), -1)` the tracer sees a plain number; read it from `x` instead."""
    if operation(node, root) not in ("view", "reshape") or len(node.args) < 2:
        return
    source, *shape = node.args
    sizes = list(shape[0]) if isinstance(shape[0], tuple | list) else shape
    if isinstance(source, fx.Node) and sizes and source.meta["shape"][:1] == (sizes[0],):
        with graph.inserting_before(node):
            node.args = (source, (graph.call_method("size", (source, 0)), *sizes[1:]))
