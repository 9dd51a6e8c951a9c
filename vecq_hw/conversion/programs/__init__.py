"""Turns torch.export programs and TorchScript into plain modules, which can be traced."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from vecq_hw.conversion.programs.exported import Exported, is_exported
from vecq_hw.conversion.programs.holder import Holder
from vecq_hw.conversion.programs.script import Scripted, interpreting_functions
from vecq_hw.quant.running import require_module, unwrapped

__all__ = ["Holder", "float_model", "interpreting_functions"]


def float_model(model: Any, function: str) -> nn.Module:
    """What a user passed to `function` as the float model, as a plain module."""
    plain = _as_plain_module(model)
    require_module(plain, function)
    return unwrapped(plain)


def _as_plain_module(model: Any) -> Any:
    """A module with the same parameters and no program in it. Anything else is handed back."""
    if isinstance(model, torch.export.ExportedProgram):
        return Exported(model.module())
    if not isinstance(model, nn.Module) or not any(map(_is_program, model.modules())):
        return model
    if _is_program(model):
        return Exported(model) if is_exported(model) else Scripted(model)
    shell = object.__new__(type(model))
    children = {name: _as_plain_module(child) for name, child in model._modules.items()}
    vars(shell).update(vars(model), _modules=children)
    return shell


def _is_program(module: nn.Module) -> bool:
    return isinstance(module, torch.jit.ScriptModule) or is_exported(module)
