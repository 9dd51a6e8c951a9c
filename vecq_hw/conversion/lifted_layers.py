"""Turns calls that use weights, such as F.conv2d on a parameter or a buffer, into torch.nn layers.

Weights that the model computes from its parameters become parameters themselves.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn import functional

from vecq_hw.conversion.kinds import operation, option, read_nodes
from vecq_hw.conversion.model import add_module
from vecq_hw.conversion.modes import TrainingNoise
from vecq_hw.conversion.programs import Holder
from vecq_hw.conversion.replacement import is_pruned, torch_class
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.running import evaluating, run_example

_FORWARD = ("stride", "padding", "dilation", "groups")
_TRANSPOSED = ("stride", "padding", "output_padding", "groups", "dilation")
_WEIGHTED: dict[Any, tuple[Any, tuple[str, ...]]] = {
    functional.linear: (nn.Linear, ()),
    torch.conv1d: (nn.Conv1d, _FORWARD),
    torch.conv2d: (nn.Conv2d, _FORWARD),
    torch.conv_transpose1d: (nn.ConvTranspose1d, _TRANSPOSED),
    torch.conv_transpose2d: (nn.ConvTranspose2d, _TRANSPOSED),
}
_LOOPS: dict[Any, Any] = {torch.lstm: nn.LSTM, torch.gru: nn.GRU}
_CELLS: dict[Any, Any] = {torch.lstm_cell: nn.LSTMCell, torch.gru_cell: nn.GRUCell}
_NORMS = {2: nn.BatchNorm1d, 3: nn.BatchNorm1d, 4: nn.BatchNorm2d}
_STATE_OF_A_NORM = ("running_mean", "running_var", "weight", "bias")


class LayerLifter:
    """`values` has the value of each node that does not depend on the inputs' values.

    `is_wanted` is asked about the parameters behind weights that are no plain parameter.
    """

    def __init__(
        self,
        root: nn.Module,
        values: Mapping[fx.Node, Any],
        is_wanted: Callable[[list[str]], bool],
    ) -> None:
        self.root, self.values, self.is_wanted = root, values, is_wanted
        self.parameters = dict(root.named_parameters())
        #: Each parameter that was made, and the names of the tensors that it is computed from.
        self.made: list[tuple[nn.Parameter, list[str]]] = []
        #: The layers that may be under a mask, and the paths where a layer replaced a Holder.
        self.sparse: list[Any] = []
        self.restored: set[str] = set()

    def lift(self, node: fx.Node) -> None:
        if node.op != "call_function":
            return
        if node.target in _WEIGHTED:
            self._weighted(node, *_WEIGHTED[node.target])
        elif node.target is functional.embedding:
            self._embedding(node)
        elif node.target is functional.batch_norm:
            self._batch_norm(node)
        elif node.target in _LOOPS or node.target in _CELLS:
            self._recurrent(node)

    def find_masks(self, model: nn.Module, inputs: Batch) -> None:
        """PixelCNN and its like set some weights to zero in every call, which no graph shows."""
        for layer in (x for x in self.sparse if not hasattr(x, "kept_weights")):
            weights = layer.weight.data.clone()
            layer.weight.data.fill_(1)
            with evaluating(model):
                run_example(model, inputs)
            if not layer.weight.all():
                layer.kept_weights = layer.weight.detach() != 0
            layer.weight.data.copy_(weights)

    def drop_replaced_parameters(self, graph: fx.Graph) -> None:
        """Those that only served to compute weights would get no gradient."""
        calls = (self.root.get_submodule(x.target) for x in graph.find_nodes(op="call_module"))
        used = {p for module in calls for p in module.parameters()}
        read = {node.target for node in graph.find_nodes(op="get_attr")}
        used |= {p for name, p in self.parameters.items() if name in read}
        for name in {name for _, names in self.made for name in names} & self.parameters.keys():
            if self.parameters[name] not in used:
                owner, _, key = name.rpartition(".")
                if owner and torch_class(layer := self.root.get_submodule(owner)):
                    self.root.set_submodule(owner, Holder(layer))  # It can no longer be called.
                del self.root.get_submodule(owner)._parameters[key]

    def _weighted(self, node: fx.Node, kind: Any, names: tuple[str, ...]) -> None:
        options = dict(zip(("input", "weight", "bias", *names), node.args, strict=False))
        options |= node.kwargs
        source, given, bias = (options.pop(key, None) for key in ("input", "weight", "bias"))
        weight, noise = self._without_noise(given)
        needed: list[fx.Node] = []
        fx.node.map_arg((weight, bias, options), needed.append)
        if not all(x in self.values for x in needed) or self.values[weight].dim() < 2:
            return
        is_plain = weight is given and all(self._parameter(x) is not None for x in needed)
        if not (is_plain or self.is_wanted(self._sources(weight))):
            return
        settings: Any = fx.node.map_arg(options, self.values.__getitem__)
        settings = {key: tuple(x) if isinstance(x, list) else x for key, x in settings.items()}
        shape = self.values[weight].shape
        channels = shape[1] * settings.get("groups", 1), shape[0]
        if kind is not nn.Linear:
            settings["kernel_size"] = tuple(shape[2:])
            for key in settings.keys() & {*_TRANSPOSED}:
                if isinstance(settings[key], tuple) and len(settings[key]) == 1:
                    settings[key] = settings[key][0]
        layer = kind(
            *(channels[::-1] if names is _TRANSPOSED else channels), **settings, device="meta"
        )
        layer.weight, layer.bias = self._tensor(weight), bias and self._tensor(bias)
        sources = self._sources(weight)
        if is_pruned(layer.weight) and set(sources) > self.parameters.keys() & sources > set():
            layer.kept_weights = layer.weight.detach() != 0  # Parameters under a fixed mask.
        elif is_pruned(layer.weight) and is_plain:
            self.sparse.append(layer)
        if noise is not None:
            vars(layer)["weight_noise"] = noise
        self._install(node, layer, sources, (source,), named=not is_plain)

    def _embedding(self, node: fx.Node) -> None:
        tokens, table = node.args
        names = ("padding_idx", "max_norm", "scale_grad_by_freq")
        if table in self.values and self.is_wanted(sources := self._sources(table)):
            weight = self._tensor(table)
            settings: Any = {key: node.kwargs[key] for key in names} | {"device": "meta"}
            layer = nn.Embedding(len(weight), weight.shape[1], **settings)
            layer.weight = weight
            self._install(node, layer, sources, (tokens,))

    def _batch_norm(self, node: fx.Node) -> None:
        """Only that of a program, which has lost the layer and with it the training mode."""
        given = [option(node, self.root, key, i) for i, key in enumerate(_STATE_OF_A_NORM, 1)]
        nodes = {
            k: x for k, x in zip(_STATE_OF_A_NORM, given, strict=True) if isinstance(x, fx.Node)
        }
        kind = _NORMS.get(len(node.meta["shape"]))
        if not (kind and "running_mean" in nodes):
            return
        path = str(nodes["running_mean"].target).rpartition(".")[0]
        holder: Any = self.root.get_submodule(path)
        if any(x.target != f"{path}.{key}" for key, x in nodes.items()):
            return
        mean = holder.running_mean
        if type(holder) is Holder:
            settings: Any = {key: node.kwargs[key] for key in ("eps", "momentum")}
            layer = kind(len(mean), **settings, affine=False)
            layer.to(mean.device).train(self.root.training)
            layer._parameters.update(holder._parameters)
            layer._buffers.update(holder._buffers)
            self.root.set_submodule(path, layer)
            self.restored.add(path)
        elif path not in self.restored:
            return
        node.op, node.target, node.args, node.kwargs = "call_module", path, node.args[:1], {}
        node.meta["name"] = path

    def _recurrent(self, node: fx.Node) -> None:
        x, state, *rest = node.args
        given: Any = rest if node.target in _CELLS else rest[0]
        if not isinstance(given, list | tuple):
            return  # A packed sequence.
        weights = [self._parameter(part) for part in given if part is not None]
        if any(weight is None for weight in weights):
            return
        names = [str(part.target) for part in given if part is not None]
        sizes = (self.values[part].shape[1] for part in given[:2])
        if node.target in _CELLS:
            layer = _CELLS[node.target](*sizes, len(weights) > 2, device="meta")
        else:
            bias, depth, dropout, _, both_ways, batch_first = rest[1:]
            settings = depth, bias, batch_first, dropout, both_ways
            layer = _LOOPS[node.target](*sizes, *settings, device="meta")
        keys = [key for key, _ in layer.named_parameters()]
        if len(keys) != len(weights) or not self.is_wanted(names):
            return
        for key, weight in zip(keys, weights, strict=True):
            setattr(layer, key, weight)
        if node.target is torch.lstm:
            _nest_state(node)
        self._install(node, layer, names, (x, tuple(state) if isinstance(state, list) else state))

    def _install(
        self, node: fx.Node, layer: Any, sources: list[str], args: Any, named: bool = True
    ) -> None:
        """Make `node` a call of `layer`, whose weights come from the tensors named `sources`.

        If `named`, an override for the first of those applies to it.
        """
        name = next((x for x in sources if x in self.parameters), sources[0] if sources else "")
        owner, _, key = name.rpartition(".")
        holder = self.root.get_submodule(owner)
        own = dict(layer.named_parameters())
        held = {k: p for k, p in holder.named_parameters() if own.get(k) is p}
        is_whole = len(held) == len(own) == len([*holder.parameters()]) and not any(
            holder.children()
        )
        if is_whole and type(holder) is Holder:
            layer._buffers.update(holder._buffers)
            self.root.set_submodule(owner, layer.train(self.root.training))
            self.restored.add(path := owner)
        elif is_whole and owner in self.restored and repr(holder) == repr(layer):
            path = owner
        else:
            # Overrides may name the user's layer that makes the call, or the weights.
            if owner == node.meta["scope"] and owner and key == "weight":
                layer.known_as = owner
            elif named and name and not owner.startswith("constants"):
                layer.known_as = name
            path = add_module(self.root, "calls", node.meta["name"], layer)
        node.op, node.target, node.args, node.kwargs = "call_module", path, args, {}
        node.meta["name"] = path

    def _without_noise(self, weight: Any) -> tuple[Any, nn.Module | None]:
        """Drop-connect is kept apart, to act on the quantized weights."""
        name = operation(weight, self.root)
        if weight.op == "call_module":
            module = self.root.get_submodule(weight.target)
            if isinstance(module, TrainingNoise | nn.Dropout):
                return weight.all_input_nodes[0], module
        elif name == "dropout" and isinstance(weight.kwargs.get("training"), fx.Node):
            return weight.args[0], nn.Dropout(weight.kwargs["p"])
        elif name == "t" and weight in self.values:
            return weight, self._without_noise(weight.args[0])[1]
        return weight, None

    def _parameter(self, node: Any) -> nn.Parameter | None:
        is_attribute = isinstance(node, fx.Node) and node.op == "get_attr"
        return self.parameters.get(str(node.target)) if is_attribute else None

    def _sources(self, node: Any) -> list[str]:
        """The parameters, buffers and constants that a node's values come from."""
        if node.op == "get_attr":
            return [node.target] if node in self.values else []
        module = self.root.get_submodule(node.target) if node.op == "call_module" else nn.Module()
        names = [name for name, _ in module.named_parameters(node.target)]
        sources = read_nodes(node, operation(node, self.root))
        return list(dict.fromkeys(names + [name for x in sources for name in self._sources(x)]))

    def _tensor(self, node: Any) -> nn.Parameter:
        """The parameter with the values of `node`. Calls that compute the same one share it."""
        if (parameter := self._parameter(node)) is not None:
            return parameter
        value, sources = self.values[node], self._sources(node)
        given = [self.parameters[name] for name in sources if name in self.parameters]
        # Two transposes give a parameter back as it is.
        views = (
            p for p in given if p.data_ptr() == value.data_ptr() and p.stride() == value.stride()
        )
        known = (p for p, names in self.made if names == sources)
        if (same := next((p for p in (*views, *known) if _equal(p, value)), None)) is None:
            copy = value.detach().clone(memory_format=torch.contiguous_format)
            same = nn.Parameter(copy, any(p.requires_grad for p in given))
            self.made.append((same, sources))
        return same


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and (a.is_meta or a.equal(b))


def _nest_state(node: fx.Node) -> None:
    """torch.lstm returns (steps, h, c), and nn.LSTM (steps, (h, c))."""
    users = [user for user in node.users if user.args[1]]
    with node.graph.inserting_after(node):
        state = node.graph.call_function(operator.getitem, (node, 1))
    state.meta = dict(node.meta)
    for user in users:
        user.args = (state, user.args[1] - 1)  # type: ignore[operator]
