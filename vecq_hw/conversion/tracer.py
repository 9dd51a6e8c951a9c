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
from torch.nn.modules.dropout import _DropoutNd
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from vecq_hw.conversion import aten, stand_ins
from vecq_hw.conversion.gradients import own_gradient, watching_functions
from vecq_hw.conversion.kinds import CONDITIONS, operation, read_nodes
from vecq_hw.conversion.model import erase_unused
from vecq_hw.conversion.programs import interpreting_functions
from vecq_hw.conversion.replacement import torch_class
from vecq_hw.conversion.restating import restated
from vecq_hw.conversion.sizes import TracedFloat, TracedInt, TracedNumber, plain_number, traced
from vecq_hw.errors import UnsupportedError, VecQError

_READS_VALUES = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy"}
_OPERATORS = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_IN_PLACE = {f"__i{name}__" for name in _OPERATORS}
#: Calls that draw random numbers. They are recorded even where no argument comes from the input.
DRAWS = {"rand", "randn", "rand_like", "randn_like", "bernoulli", "uniform", "normal"}
DRAWS |= {"randint", "randint_like", "randperm", "random"}
RANDOM = {name.replace("_", "") for name in DRAWS}
# Other calls take a float only as a constant once the model is exported.
_TAKE_TRACED_FLOATS = {"add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "true_divide"}


def _plain_name(name: str) -> str:
    """That of the call which returns what `name` writes in place."""
    if name in _IN_PLACE:
        return name.replace("__i", "__")
    return name if name.endswith("__") else name.removesuffix("_")


class Tracer(TorchFunctionMode):
    """A tensor node's `meta` holds its `name`, `scope` and `shape`, and whether it is `float`."""

    def __init__(self, model: nn.Module, leaves: Collection[nn.Module]) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.constants: dict[fx.Node, Tensor] = {}
        #: What each node gave that does not depend on the values of the inputs.
        self.values: dict[fx.Node, Any] = {}
        #: The nodes that do, and those that depend on them, on parameters or on chance.
        self._varying: set[fx.Node] = set()
        self._unfixed: set[fx.Node] = set()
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
            with watching_functions(self._note_function), interpreting_functions(self._model), self:
                result = self._model(*copies)
        finally:
            for hook in hooks:
                hook.remove()
        outputs, structure = pytree.tree_flatten(result)
        if not any(isinstance(x, Tensor) for x in outputs):
            raise VecQError(
                "The model must return a tensor, or a tuple, named tuple, list or dict of them."
            )
        self.graph.output([self._argument(x) for x in outputs])
        erase_unused(self.graph)
        self._nodes.clear()
        return structure

    def _enter(self, name: str, module: nn.Module, args: Any) -> None:
        self._scope.append(name)
        if self._is_leaf(module):
            self._depth += 1
            module.eval()  # Its insides are not traced, and must leave no statistics behind.

    def _leave(self, name: str, module: nn.Module, args: Any, kwargs: Any, result: Any) -> Any:
        if self._is_leaf(module):
            if self._depth == 1:
                is_noise = module in self._leaves or isinstance(module, _DropoutNd)
                if is_noise and not getattr(module, "inplace", False):
                    result = result.view_as(result)  # Later readers of its operand get no noise.
                node = self.graph.call_module(name, *self._argument((args, kwargs)))
                self._bind(result, node, name)
            self._depth -= 1
        self._scope.pop()
        return result

    def _is_leaf(self, module: nn.Module) -> bool:
        kind = torch_class(module)
        return module in self._leaves or not (kind is None or kind in stand_ins.MODULES)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._depth:
            return func(*args, **kwargs)
        if aten.name_of(func) and (result := self._through(aten.call, func, args, kwargs)):
            return result[0]
        name = aten.name_of(func) or func.__name__
        given = pytree.tree_leaves((args, kwargs))
        if not (name.rstrip("_") in DRAWS or any(self._is_traced(x) for x in given)):
            return func(*args, **kwargs)
        name = func.__self__.__name__ if name == "__get__" else name
        if (stand_in := stand_ins.FUNCTIONS.get(func)) and (
            result := self._through(stand_in, *args, **kwargs)
        ):
            return result[0]
        may_restate = name not in _READS_VALUES and any(map(self._varies, given))
        if may_restate and (result := self._restated(name, args, kwargs)):
            return result[0]
        place = ".".join(filter(None, (self._scope[-1], name.strip("_"))))
        if name in _READS_VALUES or name == "__setitem__":
            self._require_fixed(place, name, given)
            return func(*args, **kwargs)
        value = func(*args, **kwargs)
        if "dropout" in name and isinstance(value, Tensor) and not kwargs.get("inplace"):
            value = value.view_as(value)
        if name in ("shape", "size"):
            return self._sizes(args[0], value, *args[1:], **kwargs)
        if any(isinstance(x, Tensor) for x in pytree.tree_leaves(value)):
            self._bind(value, self._record(func, name, args, kwargs), place)
        return value

    def _through(self, code: Any, /, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Trace `code`. Gives its result alone in a tuple, or nothing if it declines."""
        with self:
            result = code(*args, **kwargs)
        return () if result is NotImplemented else (result,)

    def _restated(self, name: str, args: Any, kwargs: Any) -> tuple[Any, ...]:
        plain = _plain_name(name)
        result = self._through(restated, plain.strip("_"), self._varies, args, kwargs)
        if plain != name and plain in CONDITIONS:
            result = self._through(getattr(torch, plain), *args, **kwargs)
        if result and (plain != name or name == "__setitem__"):
            if result[0].dtype != args[0].dtype:
                result = self._through(Tensor.to, result[0], args[0].dtype)
            node = self._argument(result[0])
            self._nodes[id(args[0])] = args[0].copy_(result[0]), node
            return (args[0],)
        return result

    def _require_fixed(self, place: str, name: str, given: list[Any]) -> None:
        """Python may read the values of buffers and constants, which a trace can take as given."""
        if name == "__setitem__":
            if any(map(self._is_unfixed, given)):
                raise UnsupportedError(
                    place,
                    "it writes into a tensor at places that are no plain slices",
                    "build the tensor with torch.cat or torch.where",
                )
            if id(given[0]) not in self._state:
                self._nodes.pop(id(given[0]), None)  # From here on it is a constant of its own.
        elif any(map(self._is_unfixed, given)):
            raise UnsupportedError(
                place,
                "it reads a tensor's values",
                "compute with tensors alone: choose with torch.where in place of `if`, and "
                "multiply by a random mask in place of skipping a block",
            )

    def _note_function(self, function: Any, args: Any, result: Any) -> Any:
        """After an autograd function of one activation, whose forward pass has been traced."""
        tensors = [x for x in args if isinstance(x, Tensor)]
        varying = [x for x in tensors if self._varies(x)]
        if self._depth or len(varying) != 1 or not isinstance(result, Tensor):
            return result
        self._depth += 1
        if id(result) not in self._nodes and result.data_ptr() == varying[0].data_ptr():
            self._nodes[id(result)] = result, self._argument(varying[0])
        has_weights = any(x.dim() > 1 and x is not varying[0] for x in tensors)
        if result.shape == varying[0].shape and result.is_floating_point() and not has_weights:
            values = self._argument(result)
            node = self.graph.call_function(own_gradient, (values, function, *self._argument(args)))
            self._bind(result, node, values.meta["name"])
        self._depth -= 1
        return result

    def _record(self, func: Any, name: str, args: Any, kwargs: Any) -> fx.Node:
        """In-place calls are recorded as their plain forms, since quantizers will read operands."""
        plain = _plain_name(name)
        kwargs = {key: value for key, value in kwargs.items() if key not in ("inplace", "out")}
        floats = (plain if name in _IN_PLACE else name).strip("_") in _TAKE_TRACED_FLOATS
        args, kwargs = self._argument((args, kwargs), floats)
        if func.__name__ == "__get__":
            return self.graph.call_function(getattr, (args[0], name))
        is_method = getattr(Tensor, name, None) is func
        owner = Tensor if is_method else torch if hasattr(torch, plain) else nn.functional
        if plain != name and hasattr(owner, plain):
            name, func = plain, getattr(owner, plain)
        if is_method:
            return self.graph.call_method(name, args, kwargs)
        return self.graph.call_function(func, args, kwargs)

    def _varies(self, x: Any) -> bool:
        return id(x) in self._nodes and self._nodes[id(x)][1] in self._varying

    def _is_unfixed(self, x: Any) -> bool:
        is_known = id(x) in self._nodes
        return isinstance(x, nn.Parameter) or (is_known and self._nodes[id(x)][1] in self._unfixed)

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
            self.values[x.node] = plain_number(x)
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
        kind = operation(node, self._model)
        sources = read_nodes(node, kind)
        if node.op == "placeholder" or not self._varying.isdisjoint(sources):
            self._varying.add(node)
        else:
            self.values[node] = result
        is_source = node in self._varying or isinstance(result, nn.Parameter) or kind in RANDOM
        if is_source or not self._unfixed.isdisjoint(sources):
            self._unfixed.add(node)
        if isinstance(result, Tensor):
            node.meta.update(float=result.is_floating_point(), shape=tuple(result.shape))
            node.meta["bool"] = result.dtype == torch.bool
            self._nodes[id(result)] = result, node
        elif isinstance(result, tuple | list):
            for index, item in enumerate(result):
                self._bind(item, self.graph.call_function(operator.getitem, (node, index)), name)
