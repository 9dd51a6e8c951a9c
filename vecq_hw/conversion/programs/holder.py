"""What the two kinds of program share: a home for their weights, and their calls of operators."""

from __future__ import annotations

from typing import Any

from torch import nn
from torch._ops import OpOverload

from vecq_hw.conversion import aten


class Holder(nn.Module):
    """The parameters and buffers of a module of a program, under their own names.

    Where one call uses them as a torch.nn layer would, that layer later takes the holder's place.
    """

    def __init__(self, source: nn.Module) -> None:
        super().__init__()
        for name, x in source.named_parameters(recurse=False, remove_duplicate=False):
            self._parameters[name] = x if isinstance(x, nn.Parameter) else nn.Parameter(x)
        self._buffers.update(source.named_buffers(recurse=False, remove_duplicate=False))
        for name, child in source._modules.items():
            self._modules[name] = None if child is None else Holder(child)


class Shared:
    """A program's code. Copies of the model share it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Shared:
        return self


def run_operator(op: Any, args: Any, kwargs: dict[str, Any], training: bool) -> Any:
    """Call `op`, whatever mode the program was recorded in.

    Dropout follows `training`. BatchNorm and loops do once they are layers again.
    """
    name = aten.name_of(op)
    if not (name and isinstance(op, OpOverload)):
        return op(*args, **kwargs)
    given = dict(zip((argument.name for argument in op._schema.arguments), args, strict=False))
    if "train" in given:
        given["train"] = training and "dropout" in name
    if "training" in given and given.get("running_mean") is not None:
        given["training"] = False
    result = aten.call(op, tuple(given.values()), kwargs)
    return op(*args, **kwargs) if result is NotImplemented else result
