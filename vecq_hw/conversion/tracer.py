"""Records a model's forward pass as a torch.fx graph, by running it on real tensors.

torch.fx's own tracer stops at any `if` on a shape, and torch.export dissolves the modules that
training needs. Here torch.nn layers stay whole, and sizes read from a tensor stay symbolic, so
the graph takes other batch and image sizes.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from vecq_hw.conversion import stand_ins
from vecq_hw.conversion.replacement import torch_class
from vecq_hw.conversion.sizes import TracedFloat, TracedInt, TracedNumber, traced
from vecq_hw.errors import UnsupportedError, VecQError

_READS_VALUES = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy"}
_IN_PLACE = {"__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__"}
#: Calls that draw random numbers. They are recorded even where no argument comes from the input.
DRAWS = {"rand", "randn", "rand_like", "randn_like", "bernoulli", "uniform", "normal"}
# Other calls take a float only as a constant once the model is exported.
_TAKE_TRACED_FLOATS = {"add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "true_divide"}


class Tracer(TorchFunctionMode):
    """A tensor node's `meta` holds its `name`, `scope` and `shape`, and whether it is `float`."""

    def __init__(self, model: nn.Module, leaves: Collection[nn.Module]) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.constants: dict[fx.Node, Tensor] = {}
        self._model, self._leaves = model, leaves
        self._state = {id(t): n for n, t in (*model.named_parameters(), *model.named_buffers())}
        # Each tensor is kept beside its node, so that its id is not given to another.
        self._nodes: dict[int, tuple[Tensor, fx.Node]] = {}
        self._scope = [""]
        self._depth = 0

    def trace(self, inputs: tuple[Tensor, ...]) -> pytree.TreeSpec:
        """Fill the graph, and return the structure of the model's outputs."""
        copies = [x.clone() for x in inputs]
        for index, x in enumerate(copies):
            self._bind(x, self.graph.placeholder(f"input_{index}"), "input")
        hooks = []
        for name, module in self._model.named_modules():
            enter, leave = (functools.partial(f, name) for f in (self._enter, self._leave))
            hooks.append(module.register_forward_pre_hook(enter))
            hooks.append(module.register_forward_hook(leave, with_kwargs=True, prepend=True))
        try:
            with self:
                result = self._model(*copies)
        finally:
            for hook in hooks:
                hook.remove()
        outputs, structure = pytree.tree_flatten(result)
        if not any(isinstance(x, Tensor) for x in outputs):
            raise VecQError("The model must return a tensor, or a tuple, list or dict of them.")
        self.graph.output([self._argument(x) for x in outputs])
        for node in reversed(self.graph.nodes):
            if not node.users and node.op not in ("placeholder", "output"):
                self.graph.erase_node(node)
        self._nodes.clear()
        return structure

    def _enter(self, name: str, module: nn.Module, args: Any) -> None:
        self._scope.append(name)
        if self._is_leaf(module):
            self._depth += 1
            module.eval()  # Its insides are not traced, and must leave no statistics behind.

    def _leave(self, name: str, module: nn.Module, args: Any, kwargs: Any, result: Any) -> None:
        if self._is_leaf(module):
            if self._depth == 1:
                node = self.graph.call_module(name, *self._argument((args, kwargs)))
                self._bind(result, node, name)
            self._depth -= 1
        self._scope.pop()

    def _is_leaf(self, module: nn.Module) -> bool:
        kind = torch_class(module)
        return module in self._leaves or not (kind is None or kind in stand_ins.MODULES)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = pytree.tree_leaves((args, kwargs))
        draws = func.__name__.rstrip("_") in DRAWS
        if self._depth or not (draws or any(self._is_traced(x) for x in given)):
            return func(*args, **kwargs)
        if stand_in := stand_ins.FUNCTIONS.get(func):
            with self:
                result = stand_in(*args, **kwargs)
            if result is not NotImplemented:
                return result
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        place = ".".join(filter(None, (self._scope[-1], name.strip("_"))))
        if name in _READS_VALUES or name == "__setitem__":
            raise UnsupportedError(
                place,
                "it writes into a tensor"
                if name == "__setitem__"
                else "it reads a tensor's values",
                "use tensor operations such as torch.cat, with no branch that depends on the data",
            )
        result = func(*args, **kwargs)
        if name in ("shape", "size"):
            return self._sizes(args[0], result, *args[1:], **kwargs)
        if any(isinstance(x, Tensor) for x in pytree.tree_leaves(result)):
            self._bind(result, self._record(func, name, args, kwargs), place)
        return result

    def _record(self, func: Any, name: str, args: Any, kwargs: Any) -> fx.Node:
        """In-place calls are recorded as their plain forms, since quantizers will read operands."""
        plain = name.replace("__i", "__") if name in _IN_PLACE else name
        args, kwargs = self._argument((args, kwargs), plain.strip("_") in _TAKE_TRACED_FLOATS)
        if func.__name__ == "__get__":
            return self.graph.call_function(getattr, (args[0], name))
        is_method = getattr(Tensor, name, None) is func
        if name in _IN_PLACE:
            name = plain
        elif name.endswith("_") and not name.endswith("__"):
            owner = Tensor if is_method else torch if hasattr(torch, name[:-1]) else nn.functional
            if hasattr(owner, name[:-1]):
                name, func = name[:-1], getattr(owner, name[:-1])
        kwargs = {key: value for key, value in kwargs.items() if key != "inplace"}
        if is_method:
            return self.graph.call_method(name, args, kwargs)
        return self.graph.call_function(func, args, kwargs)

    def _sizes(self, x: Tensor, result: Any, dim: int | None = None) -> Any:
        if dim is None:
            return torch.Size([self._sizes(x, size, axis) for axis, size in enumerate(result)])
        return traced(result, self.graph.call_method("size", (self._argument(x), dim)))

    def _is_traced(self, x: Any) -> bool:
        if isinstance(x, torch.Size):
            return any(isinstance(size, TracedInt) for size in x)
        return isinstance(x, TracedInt) or id(x) in self._nodes or id(x) in self._state

    def _argument(self, x: Any, floats: bool = False) -> Any:
        """`x` with nodes in place of tensors and traced sizes, and if `floats` of their ratios."""
        if isinstance(x, tuple | list):
            return (list if isinstance(x, list) else tuple)(self._argument(v, floats) for v in x)
        if isinstance(x, dict):
            return {key: self._argument(value, floats) for key, value in x.items()}
        if isinstance(x, slice):
            return slice(*self._argument((x.start, x.stop, x.step)))
        if isinstance(x, TracedFloat) and not floats:
            return float(x)
        if isinstance(x, TracedNumber):
            return x.node
        if isinstance(x, torch.device):
            first_input = self.graph.find_nodes(op="placeholder")[0]
            return self.graph.call_function(getattr, (first_input, "device"))
        if not isinstance(x, Tensor):
            return x
        if id(x) not in self._nodes:
            name = self._state.get(id(x), "constant")
            node = self.graph.create_node("get_attr", name)
            if id(x) not in self._state:
                self.constants[node] = x
            self._bind(x, node, name)
        return self._nodes[id(x)][1]

    def _bind(self, result: Any, node: fx.Node, name: str) -> None:
        node.meta.update(name=name, scope=self._scope[-1])
        if isinstance(result, Tensor):
            node.meta.update(float=result.is_floating_point(), shape=tuple(result.shape))
            self._nodes[id(result)] = result, node
        elif isinstance(result, tuple | list):
            for index, item in enumerate(result):
                self._bind(item, self.graph.call_function(operator.getitem, (node, index)), name)
