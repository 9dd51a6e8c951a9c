"""Copies a user's model and runs it on their data, leaving it as it was."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from brevitas.quant_tensor import QuantTensor
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from vecq_hw.errors import VecQError


def require_module(model: object, function: str) -> None:
    if not isinstance(model, nn.Module):
        raise VecQError(f"{function} takes a torch.nn.Module, not {type(model).__name__}.")


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside DistributedDataParallel, DataParallel or torch.compile."""
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrapped(inner)


def duplicate(model: nn.Module) -> nn.Module:
    """A deep copy, also of a model that keeps results of its last forward pass."""
    attributes = (value for module in model.modules() for value in vars(module).values())
    kept = {id(x): x.detach() for x in attributes if isinstance(x, Tensor) and x.grad_fn}
    with explained("The model cannot be copied", "Keep files, locks and generators out of it"):
        return copy.deepcopy(model, kept)


@contextlib.contextmanager
def explained(failure: str, fix: str) -> Iterator[None]:
    """Whatever else torch or a user's code raises within becomes a VecQError."""
    try:
        yield
    except (VecQError, Warning, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise VecQError(f"{failure}: {type(error).__name__}: {cause}. {fix}.") from error


def run_example(model: nn.Module, inputs: tuple[Tensor, ...]) -> Any:
    try:
        with torch.no_grad():
            return model(*(x.clone() for x in inputs))
    except (VecQError, Warning):
        raise
    except Exception as error:  # Users' code refuses an input in any way that it likes.
        shapes = " and ".join(str(tuple(x.shape)) for x in inputs)
        raise VecQError(
            f"The model does not run on an input of shape {shapes}: {str(error).rstrip('.')}. "
            "Pass what the model takes, with its batch axis."
        ) from error


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients; every module then gets its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training


def output_tensors(result: Any) -> dict[str, Tensor]:
    """The tensors that a module returned, named "output", "output[0]" or "output['boxes']"."""
    leaves = pytree.tree_leaves_with_path(result, lambda x: isinstance(x, QuantTensor))
    values = {f"output{pytree.keystr(path)}": getattr(x, "value", x) for path, x in leaves}
    return {name: x for name, x in values.items() if isinstance(x, Tensor)}


@contextlib.contextmanager
def recorded_outputs(model: nn.Module, names: Iterable[str]) -> Iterator[list[tuple[str, Tensor]]]:
    """A list that gets a copy of what each of the named layers returns, at every call."""
    calls: list[tuple[str, Tensor]] = []

    def record(name: str, module: nn.Module, args: Any, result: Any) -> None:
        calls.extend((name, x.clone()) for x in output_tensors(result).values())

    with contextlib.ExitStack() as stack:
        for name in names:
            hook = functools.partial(record, name)
            stack.enter_context(model.get_submodule(name).register_forward_hook(hook))
        yield calls


def as_inputs(model: nn.Module, given: Any) -> tuple[Tensor, ...]:
    """One input or a tuple of them, as tensors on the model's device and in its float type."""
    values = given if isinstance(given, tuple | list) else (given,)
    if not values or not all(isinstance(x, Tensor | np.ndarray) for x in values):
        raise VecQError(
            "A model's input must be a tensor or a tuple of tensors, with a batch axis, "
            f"such as torch.zeros(1, 3, 32, 32). Got {type(given).__name__} {given!r:.60}."
        )
    tensors = [torch.as_tensor(x).detach() for x in values]
    like = next(model.parameters(), tensors[0])
    return tuple(x.to(like) if x.is_floating_point() else x.to(like.device) for x in tensors)
