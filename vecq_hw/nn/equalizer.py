"""Gives the channels under one activation quantizer scales of their own."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn

_PARTS = ("offset", "gain", "incoming")


class Equalizer(nn.Module):
    """`(x - offset) * gain / incoming` for each operand of a quantizer, as far as they are set.

    What reads the quantizer undoes the gain: a layer in its weights, and a later quantizer through
    its `incoming`. The compiler folds all of it into the quantizers.
    """

    @property
    def is_set(self) -> bool:
        return bool(self._buffers)

    def part(self, name: str, operand: int) -> Tensor | None:
        return self._buffers.get(f"{name}_{operand}")

    def rescale(self, operand: int, gain: Tensor, offset: Tensor | None) -> None:
        """Apply `(x - offset) * gain` after what is set already."""
        old_offset, old_gain = self.part("offset", operand), self.part("gain", operand)
        if old_gain is not None:
            gain, offset = gain * old_gain, None if offset is None else offset / old_gain
        if offset is not None:
            self.register_buffer(
                f"offset_{operand}", offset if old_offset is None else offset + old_offset
            )
        self.register_buffer(f"gain_{operand}", gain)

    def undo(self, operand: int, incoming: Tensor) -> None:
        """Divide out a further gain that an earlier quantizer has put on the operand."""
        old = self.part("incoming", operand)
        self.register_buffer(f"incoming_{operand}", incoming if old is None else incoming * old)

    def clear(self) -> None:
        self._buffers.clear()

    def forward(self, x: Tensor, operand: int = 0) -> Tensor:
        offset, gain, incoming = (self.part(name, operand) for name in _PARTS)
        if incoming is not None:
            gain = (1.0 if gain is None else gain) / incoming
        if gain is None:
            return x
        return (x if offset is None else x - offset).mul(gain).to(x.dtype)

    def prepare_for(self, state: Mapping[str, Tensor], prefix: str, device: torch.device) -> None:
        """Hold just the buffers that `state` has for the quantizer at `prefix`, if it is there."""
        if any(key.startswith(prefix) for key in state):
            self.clear()
        own = f"{prefix}equalizer."
        for key in state:
            if key.startswith(tuple(f"{own}{name}_" for name in _PARTS)):
                self.register_buffer(key.removeprefix(own), state[key].to(device, copy=True))
