"""Follows the channels of an activation quantizer to the layers that read them.

A channel can have a gain of its own only if all that reads it can undo the gain. That is found by
trial: the steps between run on probes that name each channel.
"""

from __future__ import annotations

import collections
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, fx

from vecq_hw.conversion.kinds import CARRIERS, ELEMENTWISE, Kind, is_concatenation, operands
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.matrices import MatrixForm, has_matrix_form
from vecq_hw.nn import VecQShared
from vecq_hw.nn.recurrent import Recurrent
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.inventory import quantized_layers

_LINEAR_STEPS = (*CARRIERS, Kind.AVERAGE, Kind.MERGE)


@dataclass
class Reader:
    """A weight layer, or one operand of a later quantizer."""

    module: Any
    #: The channel behind each of a layer's inputs, or a tensor of them that fits the operand.
    channels: Tensor
    operand: int | None = None


@dataclass
class Channels:
    """Those of one quantizer. The operands of a concatenation have different ones."""

    module: Any
    axis: int
    count: int
    #: For each operand, its channels' numbers, shaped to fit it.
    numbers: list[Tensor]
    readers: list[Reader] = field(default_factory=list)
    #: Whether the readers' biases can undo an offset as well.
    takes_offset: bool = False

    @property
    def layers(self) -> list[Reader]:
        return [reader for reader in self.readers if reader.operand is None]

    @torch.no_grad()
    def undo(self, gain: Tensor, offset: Tensor | None) -> None:
        """Change the weights that read these channels, for `(x - offset) * gain` in place of x."""
        for reader in self.layers:
            layer, form = reader.module, MatrixForm(reader.module)
            if offset is not None:
                gained = layer.weight.double() * form.by_input(offset[reader.channels])
                layer.bias.add_(gained.flatten(1).sum(1).to(layer.bias))
            layer.weight.div_(form.by_input(gain[reader.channels]).to(layer.weight))

    def gather(self, parts: list[Tensor]) -> Tensor:
        """One value for each channel, from a tensor for each operand."""
        values = parts[0].new_empty(self.count)
        for numbers, part in zip(self.numbers, parts, strict=True):
            values[numbers.flatten()] = part.flatten()
        return values


def find_channels(
    model: QuantizedModel, sample: Batch, only_inputs: bool = False
) -> list[Channels]:
    """Those of each quantizer whose readers can undo a gain, in the model's order."""
    finder = _Finder(model, sample)
    # Nothing could undo a gain on the input of a curve.
    nodes = (x for x in model.program.graph.nodes if _is_quantizer(x) and "curve" not in x.meta)
    found = (finder.channels(node) for node in nodes if node.meta["at_input"] or not only_inputs)
    return [channels for channels in found if channels]


class _Finder:
    def __init__(self, model: QuantizedModel, sample: Batch) -> None:
        graph = model.program.graph
        self.model = model
        self.run = fx.Interpreter(model, garbage_collect_values=False, graph=graph)
        self.run.run(*(x.clone() for x in sample))
        self.values = dict(self.run.env)
        calls, attributes = (graph.find_nodes(op=op) for op in ("call_module", "get_attr"))
        uses = collections.Counter(id(p) for x in calls for p in self._module(x).parameters())
        uses.update(id(self.values[node]) for node in attributes)
        #: The layers whose weights and bias nothing else uses.
        self.free = {
            layer.module
            for layer in quantized_layers(model).values()
            if has_matrix_form(layer.module)
            and all(uses[id(p)] == 1 for p in layer.module.parameters())
        }

    def channels(self, node: fx.Node) -> Channels | None:
        region = _region(node)
        sources = [self.values[x] for x in node.all_input_nodes]
        if region is None or min(x.dim() for x in sources) < 2:
            return None
        steps, ends = region
        joined = len(sources) > 1 and any(is_concatenation(x) for x in steps if not _picks(x))
        axes = {self._channel_axis(x) for x in node.all_input_nodes}
        for axis in (1, -1) if node.meta["at_input"] else axes if len(axes) == 1 else ():
            if axis and (joined or len({(x.dim(), x.shape[axis]) for x in sources}) == 1):
                channels = _numbered(self._module(node), sources, axis, joined)
                if self._follow(node, channels, steps, ends):
                    return channels
        return None

    def _module(self, node: fx.Node) -> Any:
        return self.model.get_submodule(str(node.target))

    def _channel_axis(self, node: fx.Node) -> int | None:
        """The axis along which the hardware can vary a quantizer that reads `node`, if known."""
        kind, rank = _kind(node), self.values[node].dim()
        if kind in ELEMENTWISE:
            return self._channel_axis(operands(node)[0])
        if kind is Kind.LAYER and has_matrix_form(layer := self._module(node)):
            return 1 if rank + MatrixForm(layer).channel_axis == 1 else -1
        if kind in (Kind.MERGE, Kind.AVERAGE, Kind.PRODUCT) or _picks(node):
            return 1 if rank in (2, 4) else None
        return None

    def _follow(
        self, start: fx.Node, channels: Channels, steps: list[fx.Node], ends: list[fx.Node]
    ) -> bool:
        """Fill in the readers, and return whether each can undo a gain."""
        probes = [self._probe(start, channels, steps, power) for power in (0, 1, -1)]
        adds = any(x.meta["operation"] in ("add", "sub") and _kind(x) is Kind.MERGE for x in steps)
        channels.takes_offset = start.meta["at_input"] and not adds
        for end in ends:
            for operand, source in enumerate(end.all_input_nodes):
                if source not in probes[0]:
                    continue
                ones, rising, falling = (probe[source] for probe in probes)
                # Padding, where all probes are zero, belongs to no channel.
                named = torch.where(ones != 0, rising / ones, 0.0).round()
                unmixed = rising.allclose(ones * named) and ones.allclose(falling * named)
                readers = self._readers(end, operand, named) if unmixed else None
                if not readers:
                    return False
                channels.readers += readers
                channels.takes_offset &= bool((ones == 1).all()) and all(
                    map(_undoes_offset, readers)
                )
        return bool(channels.readers)

    def _readers(self, end: fx.Node, operand: int, named: Tensor) -> list[Reader] | None:
        """What undoes the gains at `end`, whose operand holds the channels `named`."""
        module = self._module(end)
        if _is_quantizer(end):
            axis = self._channel_axis(end.all_input_nodes[operand])
            # A ReLU6 would clip the values before it could undo their gain.
            unlimited = module.quantizer.max_value == torch.inf
            numbers = _along(named, axis) if axis and unlimited else None
            return None if numbers is None else [Reader(module, numbers[0], operand)]
        layers = [module]
        if isinstance(module, Recurrent):
            layers = [cell.input for cell in module.cells[: 1 + module.bidirectional]]
        if operand or not self.free.issuperset(layers):
            return None
        numbers = _along(named, MatrixForm(layers[0]).channel_axis)
        return None if numbers is None else [Reader(layer, numbers.flatten()) for layer in layers]

    def _probe(
        self, start: fx.Node, channels: Channels, steps: list[fx.Node], power: int
    ) -> dict[fx.Node, Any]:
        """What the steps give if every value is its channel's number, from 1, to this power."""
        filled = [
            ((numbers + 1).double() ** power).expand(self.values[source].shape).contiguous()
            for numbers, source in zip(channels.numbers, start.all_input_nodes, strict=True)
        ]
        result = tuple(filled) if isinstance(channels.module, VecQShared) else filled[0]
        self.run.env = env = self.values | {start: result}
        for step in steps:
            env[step] = self.run.run_node(step)
        return {node: env[node] for node in (start, *steps)}


def _is_quantizer(node: fx.Node) -> bool:
    return "rounds" in node.meta


def _picks(node: fx.Node) -> bool:
    """Whether `node` takes one of a shared quantizer's results. Its `meta` is the operand's."""
    return bool(node.meta.get("quantized")) and not _is_quantizer(node)


def _kind(node: fx.Node) -> Kind:
    return Kind.MOVE if _picks(node) else node.meta["kind"]


def _region(start: fx.Node) -> tuple[list[fx.Node], list[fx.Node]] | None:
    """The linear steps after a quantizer, and the layers and quantizers that end them."""
    inside, ends, waiting = {start}, set(), [start]
    while waiting:
        for user in waiting.pop().users:
            if _kind(user) is Kind.LAYER or _is_quantizer(user):
                ends.add(user)
            elif _kind(user) in _LINEAR_STEPS:
                waiting += [] if user in inside else [user]
                inside.add(user)
            elif _kind(user) is not Kind.CONSTANT or user.op == "output":
                return None
    merges = (step for step in inside if _kind(step) is Kind.MERGE)
    if any(x.meta.get("float") and x not in inside for m in merges for x in m.all_input_nodes):
        return None
    return sorted(inside - {start}), sorted(ends)


def _numbered(module: Any, sources: list[Tensor], axis: int, joined: bool) -> Channels:
    numbers, count = [], 0
    for x in sources:
        shape = [size if a == axis % x.dim() else 1 for a, size in enumerate(x.shape)]
        first = count if joined else 0
        count = first + x.shape[axis]
        numbers.append(torch.arange(first, count, device=x.device).view(shape[1:]))
    return Channels(module, axis, count, numbers)


def _along(named: Tensor, axis: int) -> Tensor | None:
    """The channels' numbers from 0, if they change only along `axis`."""
    others = [a for a in range(named.dim()) if a != axis % named.dim()]
    numbers = named.amax(others, keepdim=True) if others else named
    if ((named != numbers) & (named != 0)).any():
        return None
    return (numbers.long() - 1).clamp_min(0)


def _undoes_offset(reader: Reader) -> bool:
    layer = reader.module
    if reader.operand is not None or layer.bias is None or getattr(layer, "transposed", False):
        return False
    pads = any(getattr(layer, "_reversed_padding_repeated_twice", ()))
    return not (pads and layer.padding_mode == "zeros")
