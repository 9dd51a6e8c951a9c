"""Rounds one weight layer, and stores the result in it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn.modules.batchnorm import _BatchNorm

from vecq_hw.conversion.post_training.matrices import MatrixForm, has_matrix_form
from vecq_hw.conversion.post_training.moments import Moments
from vecq_hw.conversion.post_training.rounding import LEEWAY, nearest_step, round_matrix
from vecq_hw.conversion.replacement import is_pruned
from vecq_hw.errors import VecQError
from vecq_hw.nn.recurrent.direction import Direction
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.inventory import QuantizedLayer, quantized_layers
from vecq_hw.quant.method import Levels, drive, root_mean_square, widened
from vecq_hw.quant.running import output_tensors, run_example


@dataclass
class Solution:
    """A layer's rounded weights, in the shape of its own."""

    levels: Levels
    direction: Tensor
    scale: Tensor
    #: Where each float weight lies beside its level, in steps. Training goes on from there.
    remainder: Tensor
    #: What to add to each output channel.
    shift: Tensor | None = None


@dataclass(frozen=True, eq=False)
class LayerToRound:
    """A layer to round, and the BatchNorm that alone reads it, if there is one."""

    layer: QuantizedLayer
    norm: Any = None
    #: Whether another layer holds the same bias, or this one is called twice.
    shared: bool = False

    @property
    def can_shift(self) -> bool:
        return not self.shared and (self._bias is not None or self.norm is not None)

    @property
    def _bias(self) -> Tensor | None:
        return getattr(self.layer.module, "bias", None)

    def solve(self, moments: Moments | None, bits: int | None = None) -> Solution:
        """Without `moments`, each weight takes its nearest level."""
        options = self._levels(bits or self.layer.bits)
        if moments is None or not moments.count:
            return min((self._nearest(levels) for levels in options), key=self._distance)
        if not moments.is_finite:
            raise VecQError(
                f"On this data, the input of {self.layer.name!r} holds NaN or infinity. "
                "Remove the samples on which the float model overflows or is undefined."
            )
        form, weight = moments.form, self.layer.weight.detach()
        problem = moments.problem(centred=self.can_shift)
        axes = form.scale_axes(self.layer.quantizer.channel_dim is not None)
        kept = form.matrix(weight) != 0 if is_pruned(weight) else None
        tried = [round_matrix(problem, x, axes, kept if x.zero else None) for x in options]
        best = min(tried, key=lambda rounded: rounded.loss)
        return Solution(
            best.levels,
            form.weight(best.direction),
            form.scale(best.scale),
            form.weight(best.remainder),
            moments.mean_error(best.value) if self.can_shift else None,
        )

    def _levels(self, bits: int) -> list[Levels]:
        wanted = self.layer.quantizer.zero_level
        if wanted is None and self.layer.quantizer.kept is not None:
            wanted = True
        if wanted is None and bits > 1 and is_pruned(self.layer.weight.detach()):
            return [Levels(bits, True), Levels(bits)]
        return [Levels(bits, bool(wanted) and bits > 1)]

    def _nearest(self, levels: Levels) -> Solution:
        weight, axis = widened(self.layer.weight.detach()), self.layer.quantizer.channel_dim
        shared = tuple(other for other in range(weight.dim()) if other != axis)
        step = nearest_step(weight, 1.0, levels, shared)
        step = step if step.numel() > 1 else step.reshape(())
        direction = levels.nearest(weight / step)
        return Solution(levels, direction, step, weight / step - direction)

    def _distance(self, solution: Solution) -> float:
        return (solution.remainder * solution.scale).square().sum().item()

    @torch.no_grad()
    def store(self, solution: Solution, keep_weights: bool = False) -> None:
        """Afterwards the layer's own quantizer gives `solution`, and follows it in training."""
        layer, scale = self.layer, solution.scale
        if not keep_weights:
            remainder = solution.remainder.clamp(-LEEWAY, LEEWAY)
            layer.weight.copy_((solution.direction + remainder) * scale)
        weight = widened(layer.weight.detach())
        axis = next((axis for axis, size in enumerate(scale.shape) if size > 1), None)
        driven = drive(weight, solution.direction, axis)
        choices = {
            "calibrated_bits": torch.tensor(layer.bits, device=weight.device),
            "calibrated_lambda": scale / root_mean_square(weight, axis),
            "calibrated_gain": torch.where(driven > 0, scale / driven, 1.0),
        }
        if solution.levels.zero:
            choices["chosen_zero_level"] = weight.new_ones(())
        layer.quantizer.choose(choices)
        if solution.shift is not None and self._bias is not None:
            self._bias.add_(solution.shift.to(self._bias))
        elif solution.shift is not None:
            self.norm.running_mean.sub_(solution.shift.to(self.norm.running_mean))


def find_targets(model: nn.Module, graph: fx.Graph | None) -> dict[str, LayerToRound]:
    """Every VecQ layer of `model`. Without its `graph`, no BatchNorm is known to follow one."""
    calls: dict[nn.Module, list[fx.Node]] = {}
    for node in graph.find_nodes(op="call_module") if graph else ():
        calls.setdefault(model.get_submodule(str(node.target)), []).append(node)

    def norm_after(layer: Any) -> nn.Module | None:
        nodes = calls.get(layer, [])
        users = [user for node in nodes for user in node.users]
        if len(users) != 1 or users[0].op != "call_module" or not has_matrix_form(layer):
            return None
        norm = model.get_submodule(str(users[0].target))
        on_channels = len(nodes[0].meta["shape"]) + MatrixForm(layer).channel_axis == 1
        fixed = isinstance(norm, _BatchNorm) and norm.running_mean is not None
        return norm if fixed and on_channels and len(calls[norm]) == 1 else None

    return {
        name: LayerToRound(x, norm_after(x.module)) for name, x in quantized_layers(model).items()
    }


def pools(model: nn.Module, batch: Batch) -> bool:
    """Whether no output has positions, as with a classifier."""
    return all(y.dim() <= 2 for y in output_tensors(run_example(model, batch)).values())


def float_moments(
    twin: nn.Module, groups: Sequence[Sequence[str]], batches: Sequence[Batch]
) -> Mapping[str, Moments]:
    """The moments of what the named layers read in the float model `twin`, over all their calls.

    The layers of one group hold the same weights, and share one result.
    """
    found: dict[str, Moments] = {}
    pooled = bool(groups) and pools(twin, batches[0])
    with contextlib.ExitStack() as stack:
        for names in groups:
            moments = Moments(MatrixForm(twin.get_submodule(names[0])), len(batches), pooled)
            for name in names:
                found[name] = moments
                owner, _, part = name.rpartition(".")
                if part == "recurrent" and isinstance(twin.get_submodule(owner), Direction):
                    hook = functools.partial(_add_states, moments)
                    stack.enter_context(twin.get_submodule(owner).register_forward_hook(hook))
                else:
                    hook = functools.partial(_add_input, moments)
                    stack.enter_context(twin.get_submodule(name).register_forward_pre_hook(hook))
        for batch in batches if found else ():
            run_example(twin, batch)
    return found


def _add_input(moments: Moments, layer: nn.Module, args: tuple[Tensor, ...]) -> None:
    moments.add(args[0])


def _add_states(
    moments: Moments, direction: nn.Module, args: Any, result: tuple[Tensor, ...]
) -> None:
    moments.add(result[-1])
