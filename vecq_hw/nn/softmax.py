"""A softmax inside a network, as a chain of quantized steps with no division.

Each result is `exp(-distance - log(total))`, where `distance` is that below the largest logit.
Logits have a natural unit, so every grid is fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from vecq_hw.nn.grids import fixed_grid
from vecq_hw.quant.method import widened

#: Logits are clipped to 2^9 in size, and distances to 2^4, where exp rounds to zero.
_LOGIT_BITS, _DISTANCE_BITS = 9, 4
_LIMIT = 1 << _LOGIT_BITS
#: Stands for the -inf of a mask, which no quantizer takes.
_FINITE = -1e30


class Extra(NamedTuple):
    """A further argument of the layer."""

    #: A mask, which is true where a logit is left out. Otherwise a term of the logits.
    hides: bool
    #: Whether it is the same for all inputs of the model.
    constant: bool


class VecQSoftmax(nn.Module):
    """Softmax, or with `log` LogSoftmax, along `axis`. `bits` are those of the activations."""

    def __init__(self, axis: int, bits: int, log: bool = False, extras: Sequence[Extra] = ()):
        super().__init__()
        self.axis, self.log, self.extras = axis, log, tuple(extras)
        fraction = 6 + min(max(bits - 7, 0) // 2, 2)
        self.step = 2.0**-fraction
        self.logits = fixed_grid(1 + _LOGIT_BITS + fraction, self.step, signed=True)
        self.mask = fixed_grid(1, 1) if Extra(hides=True, constant=False) in extras else None
        self.distance = fixed_grid(_DISTANCE_BITS + fraction, self.step)
        self.power = fixed_grid(9 + fraction, self.step / 256)
        self.log_total = fixed_grid(_DISTANCE_BITS + fraction, self.step)

    def forward(self, x: Tensor, *others: Tensor) -> Tensor:
        logits = self._logits(widened(x), others)
        below = logits.amax(self.axis, keepdim=True).detach() - logits
        distance = self.distance(below)
        total = self.power((-distance).exp()).sum(self.axis, keepdim=True)
        log_total = self.log_total(total.clamp(min=1).log())
        y = -(below + log_total) if self.log else (-(distance + log_total)).exp()
        return y.to(x.dtype)

    def _logits(self, x: Tensor, others: Sequence[Tensor]) -> Tensor:
        """Terms are rounded one by one, so that a mask's large values cost no precision."""
        logits, masks = self.logits(x), []
        for other, extra in zip(others, self.extras, strict=True):
            values = other.to(x.dtype)
            if extra.hides:
                masks.append(values if extra.constant or not self.mask else self.mask(values))
            elif extra.constant:
                logits = logits + self._rounded_constant(values)
            else:
                logits = logits + self.logits(values.clamp(min=_FINITE))
        if masks:  # Zero then stands for the lowest logit.
            logits = logits + _LIMIT
        for mask in masks:
            logits = logits * (1 - mask)
        return logits

    def _rounded_constant(self, term: Tensor) -> Tensor:
        """In operators that an export folds."""
        if self.logits.act_quant.disable_quant:
            return term.clamp(min=_FINITE)
        codes = term.clamp(-_LIMIT, _LIMIT - self.step) / self.step
        return (codes + (codes.round() - codes).detach()) * self.step

    def extra_repr(self) -> str:
        return f"axis={self.axis}, log={self.log}"
