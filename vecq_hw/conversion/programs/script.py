"""Runs TorchScript's graphs from Python, where the tracer sees their operators and sizes."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn

from vecq_hw.conversion.programs.holder import Holder, Shared, run_operator
from vecq_hw.errors import UnsupportedError

#: TorchScript's numbers for types.
_TYPES = {0: torch.uint8, 1: torch.int8, 2: torch.int16, 3: torch.int32, 4: torch.int64}
_TYPES |= {5: torch.float16, 6: torch.float32, 7: torch.float64, 11: torch.bool, 15: torch.bfloat16}


def _same(x: Any, *_: Any) -> Any:
    return x


def _whole(x: Any) -> Any:
    return x if isinstance(x, int) else int(x)


def _quotient(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    return a // b if rounding_mode else a / b


#: What Python computes itself if no argument is a tensor, so that traced sizes stay traced.
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, *_: a + b,
    "sub": lambda a, b, *_: a - b,
    "rsub": lambda a, b, *_: b - a,
    "add_": operator.iadd,
    "div": _quotient,
    "floor": math.floor,
    "remainder": operator.mod,
    "floor_divide": operator.floordiv,
    "slice": lambda items, *cut: items[slice(*cut)],
    "list": list,
    **dict.fromkeys(("Int", "IntImplicit"), _whole),
    **dict.fromkeys(("to", "detach", "ScalarImplicit"), _same),
    **{name: getattr(operator, name) for name in ("mul", "floordiv", "neg", "pow", "eq", "ne")},
}
#: What Python computes itself in any case.
_ON_ANYTHING: dict[str, Callable[..., Any]] = {
    "ListConstruct": lambda *items: list(items),
    "TupleConstruct": lambda *items: items,
    "DictConstruct": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "dict": dict,
    "Uninitialized": lambda: None,
    **dict.fromkeys(("ListUnpack", "TupleUnpack", "unchecked_cast", "NumToTensor"), _same),
    **dict.fromkeys(("__getitem__", "TupleIndex"), operator.getitem),
    **dict.fromkeys(("warn", "Print"), lambda *_: None),
    **{name: operator.attrgetter(name) for name in ("dtype", "device", "data", "is_nested")},
    "_set_item": lambda items, key, value: items.__setitem__(key, value) or items,
    "append": lambda items, item: items.append(item) or items,
    "len": lambda x: x.size(0) if isinstance(x, Tensor) else len(x),
    "format": lambda text, *values: text.format(*values),
    "__is__": operator.is_,
    "__isnot__": operator.is_not,
    "__not__": operator.not_,
    "Bool": bool,
    "Float": float,
}


class Scripted(Holder):
    """A scripted or traced module."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.source, self.graph = Shared(source), Shared(source.inlined_graph)
        self.input_count = sum(
            not argument.has_default_value() for argument in source.forward.schema.arguments[1:]
        )
        self.train(getattr(source, "training", False))

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        source = self.source.value
        inputs = _bound(source.forward.schema, (_Module(self, source), *args), kwargs)
        return _Interpreter(self.training).call(self.graph.value, inputs)


@contextlib.contextmanager
def interpreting_functions(model: nn.Module) -> Iterator[None]:
    """Within, scripted functions run from Python."""

    def call(function: Any, *args: Any, **kwargs: Any) -> Any:
        inputs = _bound(function.schema, args, kwargs)
        return _Interpreter(model.training).call(function.inlined_graph, inputs)

    with mock.patch.object(torch._C.ScriptFunction, "__call__", call):
        yield


def _bound(schema: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    rest = schema.arguments[len(args) :]
    return [*args, *(kwargs.get(argument.name, argument.default_value) for argument in rest)]


class _Module(NamedTuple):
    """Tensors are read from the copy, and other attributes from the script's own module."""

    copy: Any
    source: Any

    def read(self, name: str) -> Any:
        if name == "training":
            return self.copy.training and not hasattr(self.copy, "running_mean")
        if name in self.copy._modules:
            return _Module(self.copy._modules[name], self.source._modules[name])
        if name == "_flat_weights":
            return [self.read(key) for key in self.source._flat_weights_names]
        is_state = name in self.copy._parameters or name in self.copy._buffers
        return getattr(self.copy if is_state else self.source, name)


class _Interpreter:
    def __init__(self, training: bool) -> None:
        self.training = training
        self.values: dict[int, Any] = {}

    def call(self, graph: Any, inputs: Sequence[Any]) -> Any:
        (result,) = self._block(graph, inputs)
        return result

    def _block(self, block: Any, inputs: Sequence[Any]) -> list[Any]:
        self.values.update(zip((x.unique() for x in block.inputs()), inputs, strict=True))
        for node in block.nodes():
            result = self._node(node, [self.values[x.unique()] for x in node.inputs()])
            several = node.outputsSize() != 1 or node.kind().endswith(("Unpack", "::If", "::Loop"))
            results = result if several else [result]
            self.values.update(
                zip((x.unique() for x in node.outputs()), results or (), strict=False)
            )
        return [self.values[x.unique()] for x in block.outputs()]

    def _node(self, node: Any, args: list[Any]) -> Any:
        space, name = node.kind().split("::")
        match name:
            case "Constant":
                return _constant(node)
            case "GetAttr":
                return args[0].read(node.s("name"))
            case "If":
                return self._block(list(node.blocks())[not args[0]], ())
            case "Loop":
                count, goes_on, *carried = args
                for step in range(count):
                    if not goes_on:
                        break
                    goes_on, *carried = self._block(next(node.blocks()), (step, *carried))
                return carried
            case "RaiseException":
                raise ValueError(args[0])
            case "TupleConstruct" if fields := _fields(node.output().type()):
                return fields(*args)
        if name in _ON_ANYTHING:
            return _ON_ANYTHING[name](*args)
        if name in _ON_NUMBERS and not any(isinstance(x, Tensor) for x in args):
            return _ON_NUMBERS[name](*args)
        if node.schema() == "(no schema)" or "..." in node.schema():
            raise UnsupportedError(
                name, "this step of TorchScript cannot be read", "pass the Python model instead"
            )
        return self._operator(space, name, node.schema(), args)

    def _operator(self, space: str, name: str, text: str, args: list[Any]) -> Any:
        schema = torch._C.parse_schema(text)
        op = getattr(getattr(getattr(torch.ops, space), name), schema.overload_name or "default")
        given = [
            (argument, _TYPES.get(x, x) if argument.name == "dtype" else x)
            for argument, x in zip(schema.arguments, args, strict=True)
        ]
        kwargs = {argument.name: x for argument, x in given if argument.kwarg_only}
        args = [x for argument, x in given if not argument.kwarg_only]
        return run_operator(op, args, kwargs, self.training)


def _constant(node: Any) -> Any:
    """A trace keeps every number as a tensor."""
    value = None if node.output().type().kind() == "FunctionType" else node.output().toIValue()
    return value.item() if isinstance(value, Tensor) and not value.dim() else value


def _fields(kind: Any) -> Any:
    """The class of a named tuple, or None for a plain one."""
    names = re.findall(r"(\w+) : ", str(kind)) if str(kind).startswith("NamedTuple") else []
    return _named_tuple(tuple(names)) if names else None


@functools.cache
def _named_tuple(names: tuple[str, ...]) -> Any:
    return NamedTuple("Result", [(name, Any) for name in names])
