"""Distillation: a model learns from another's outputs as well as from the labels."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.errors import VecQError
from vecq_hw.quant.running import duplicate, output_tensors, require_module, run_example, unwrapped

_SHARE = 0.5
_TEMPERATURE = 2.0


class Teacher:
    """A frozen copy of a model, so that the user's keeps its mode and device."""

    def __init__(
        self,
        model: nn.Module,
        device: torch.device,
        loss: Callable[[Tensor, Tensor], Tensor] | None,
    ) -> None:
        """`loss` is the user's own, if the outputs are not plain class scores."""
        require_module(model, "teacher=")
        self._model = duplicate(unwrapped(model)).to(device).eval()
        self._loss = loss

    def outputs(self, x: Tensor) -> Tensor:
        return next(iter(output_tensors(run_example(self._model, (x,))).values())).float()

    def blend(self, loss: Tensor, y: Tensor, taught: Tensor, target: Tensor) -> Tensor:
        """The `loss` on `target`, mixed with the distance of `y` from the teacher's outputs."""
        if taught.shape != y.shape:
            raise VecQError(
                f"The teacher gives outputs of shape {tuple(taught.shape)}, and the model "
                f"{tuple(y.shape)}. Pass the float model that it was made from."
            )
        if self._loss is None or not target.is_floating_point():
            return loss.lerp(_divergence(y, taught), _SHARE)
        return loss.lerp(self._loss(y, taught.reshape(target.shape)), _SHARE)


def _divergence(scores: Tensor, taught: Tensor) -> Tensor:
    """Between softened class probabilities (Hinton et al., 2015). One score is class 1's logit."""
    if scores.shape[1] == 1:
        scores, taught = (torch.cat([torch.zeros_like(x), x], 1) for x in (scores, taught))
    own, wanted = ((x / _TEMPERATURE).log_softmax(1) for x in (scores, taught))
    each = functional.kl_div(own, wanted, reduction="none", log_target=True)
    return each.sum(1).mean() * _TEMPERATURE**2
