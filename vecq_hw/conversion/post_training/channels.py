"""Follows the channels of an activation quantizer to the layers that read them.

A channel can have a gain of its own only if all that reads it can undo the gain. That is found by
trial: the steps between run on probes that name each channel.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, fx

from vecq_hw.conversion.kinds import CARRIERS, ELEMENTWISE, Kind, is_concatenation, operands
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.matrices import MatrixForm, has_matrix_form
from vecq_hw.conversion.sites import placed_quantizers
from vecq_hw.nn import VecQLSTM, VecQShared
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
    at_input: bool
    readers: list[Reader] = field(default_factory=list)
    #: Whether the readers' biases can undo an offset as well.
    takes_offset: bool = False

    @torch.no_grad()
    def undo(self, gain: Tensor, offset: Tensor | None) -> None:
        """Change the weights that read these channels, for `(x - offset) * gain` in place of x."""
        for reader in self.readers:
            if reader.operand is None:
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
    nodes = (node for node in model.program.graph.nodes if "rounds" in node.meta)
    found = (finder.channels(node) for node in nodes if node.meta["at_input"] or not only_inputs)
    return [channels for channels in found if channels]


class _Finder:
    def __init__(self, model: QuantizedModel, sample: Batch) -> None:
        self.model, self.quantizers = model, placed_quantizers(model)
        self.run = fx.Interpreter(model, garbage_collect_values=False, graph=model.program.graph)
        self.run.run(*(x.clone() for x in sample))
        self.values = dict(self.run.env)
        self.position = {node: i for i, node in enumerate(model.program.graph.nodes)}
        calls = model.program.graph.find_nodes(op="call_module")
        used = [id(p) for node in calls for p in self._module(node).parameters()]
        attributes = model.program.graph.find_nodes(op="get_attr")
        used += [id(self.values[node]) for node in attributes]
        #: The layers whose weights and bias nothing else uses.
        self.free = {
            layer.module
            for layer in quantized_layers(model).values()
            if has_matrix_form(layer.module)
            and all(used.count(id(p)) == 1 for p in layer.module.parameters())
        }

    def channels(self, node: fx.Node) -> Channels | None:
        region = self._region(node)
        sources = [self.values[x] for x in node.args]  # type: ignore[index]
        if region is None or min(x.dim() for x in sources) < 2:
            return None
        steps, ends = region
        joined = any(map(is_concatenation, steps)) and len(sources) > 1
        at_input = bool(node.meta["at_input"])
        axes = {self._channel_axis(x) for x in operands(node)}
        for axis in (1, -1) if at_input else axes if len(axes) == 1 else ():
            if axis is None or not (
                joined or len({(x.dim(), x.shape[axis]) for x in sources}) == 1
            ):
                continue
            numbers, count = [], 0
            for x in sources:
                shape = [size if a == axis % x.dim() else 1 for a, size in enumerate(x.shape)]
                first = count if joined else 0
                count = first + x.shape[axis]
                numbers.append(torch.arange(first, count, device=x.device).view(shape[1:]))
            channels = Channels(self._module(node), axis, count, numbers, at_input)
            if self._follow(node, channels, steps, ends):
                return channels
        return None

    def _module(self, node: fx.Node) -> Any:
        return self.model.get_submodule(str(node.target))

    def _region(self, start: fx.Node) -> tuple[list[fx.Node], list[fx.Node]] | None:
        """The linear steps after a quantizer, and the layers and quantizers that end them."""
        steps: set[fx.Node] = set()
        ends: set[fx.Node] = set()
        waiting = [start]
        while waiting:
            source = waiting.pop()
            for user in source.users:
                picks = user.target is operator.getitem and source is start
                if user.op == "output":
                    return None
                if user.meta["kind"] is Kind.LAYER or user.target in self.quantizers:
                    ends.add(user)
                elif picks or user.meta["kind"] in _LINEAR_STEPS:
                    waiting += [] if user in steps else [user]
                    steps.add(user)
                elif user.meta["kind"] is not Kind.CONSTANT:
                    return None
        inside = steps | {start}
        merges = (
            step for step in steps if step.meta["kind"] is Kind.MERGE and start not in step.args
        )
        if any(
            x not in inside for step in merges for x in step.all_input_nodes if x.meta.get("float")
        ):
            return None
        return sorted(steps, key=self.position.__getitem__), sorted(
            ends, key=self.position.__getitem__
        )

    def _channel_axis(self, node: fx.Node) -> int | None:
        """The axis along which the hardware can vary a quantizer that reads `node`."""
        if self.values[node].dim() in (2, 4) and node.meta["kind"] not in (
            *ELEMENTWISE,
            Kind.LAYER,
        ):
            return None if node.meta["kind"] in (Kind.RESHAPE, Kind.MOVE) else 1
        if node.meta["kind"] in ELEMENTWISE:
            return self._channel_axis(operands(node)[0])
        if (
            node.meta["kind"] is Kind.LAYER
            and node.op == "call_module"
            and has_matrix_form(self._module(node))
        ):
            rank = self.values[node].dim()
            return 1 if rank + MatrixForm(self._module(node)).channel_axis == 1 else -1
        return None

    def _follow(
        self, start: fx.Node, channels: Channels, steps: list[fx.Node], ends: list[fx.Node]
    ) -> bool:
        """Fill in the readers, and return whether each can undo a gain."""
        probes = [self._probe(start, channels, steps, power) for power in (0, 1, -1)]
        offset_passes = True
        for end in ends:
            module, is_quantizer = self._module(end), end.target in self.quantizers
            for operand, source in enumerate(end.args if is_quantizer else operands(end)[:1]):
                if source not in probes[0]:
                    continue
                ones, rising, falling = (probe[source] for probe in probes)
                # Padding, where all probes are zero, belongs to no channel.
                named = torch.where(ones != 0, rising / ones, 0.0).round()
                if not torch.allclose(rising, ones * named) or not torch.allclose(
                    falling * named, ones
                ):
                    return False
                offset_passes &= bool((ones == 1).all()) and not is_quantizer
                layers = (
                    [cell.input for cell in module.cells[: 1 + module.bidirectional]]
                    if isinstance(module, VecQLSTM)
                    else [module]
                )
                if is_quantizer:
                    axis = self._channel_axis(source)  # type: ignore[arg-type]
                    if module.quantizer.max_value < torch.inf:
                        return False
                elif self.free.issuperset(layers):
                    axis = MatrixForm(layers[0]).channel_axis
                    offset_passes &= all(map(_undoes_offset, layers))
                else:
                    return False
                if axis is None or (numbers := _along(named, axis)) is None:
                    return False
                if is_quantizer:
                    channels.readers.append(Reader(module, numbers[0], operand))
                else:
                    channels.readers += [Reader(layer, numbers.flatten()) for layer in layers]
        adds = any(step.meta["operation"] in ("add", "sub") for step in steps)
        channels.takes_offset = offset_passes and channels.at_input and not adds
        return bool(channels.readers)

    def _probe(
        self, start: fx.Node, channels: Channels, steps: list[fx.Node], power: int
    ) -> dict[Any, Any]:
        """What the steps give if every value is its channel's number, from 1, to this power."""
        shared = isinstance(channels.module, VecQShared)
        given = self.values[start] if shared else [self.values[start]]
        filled = [
            ((n + 1).double() ** power).expand(x.shape).contiguous()
            for n, x in zip(channels.numbers, given, strict=True)
        ]
        self.run.env = env = self.values | {start: tuple(filled) if shared else filled[0]}
        for step in steps:
            env[step] = self.run.run_node(step)
        return {node: env[node] for node in (start, *steps)}


def _along(named: Tensor, axis: int) -> Tensor | None:
    """The channels' numbers from 0, if they change only along `axis`."""
    others = [a for a in range(named.dim()) if a != axis % named.dim()]
    numbers = named.amax(others, keepdim=True) if others else named
    if ((named != numbers) & (named != 0)).any():
        return None
    return (numbers.long() - 1).clamp_min(0)


def _undoes_offset(layer: Any) -> bool:
    pads = getattr(layer, "padding_mode", None) == "zeros" and any(
        layer._reversed_padding_repeated_twice
    )
    return layer.bias is not None and not pads and not getattr(layer, "transposed", False)
