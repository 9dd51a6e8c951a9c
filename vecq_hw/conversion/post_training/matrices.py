"""Shows each kind of weight layer as a product of matrices, one for each group of channels."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.conv import _ConvNd

from vecq_hw.quant.method import widened

#: A layer with more inputs for each output is cut into pieces, since work grows as their cube.
_WIDEST = 4608
_AVERAGED = 256


class MatrixForm:
    """Weights as [groups, outputs, columns] and inputs as [groups, rows, columns].

    A row is what one output position reads. A wide layer's pieces take the place of groups.
    """

    def __init__(self, layer: Any, whole: bool = False) -> None:
        self.layer = layer
        self.is_convolution = isinstance(layer, _ConvNd)
        self.transposed = bool(getattr(layer, "transposed", False))
        self.groups: int = getattr(layer, "groups", 1)
        self.outputs: int = layer.out_channels if self.is_convolution else layer.out_features
        self.fan_in: int = layer.weight.numel() // self.outputs
        self.pieces = math.ceil(self.fan_in / _WIDEST) if self.groups == 1 and not whole else 1
        self.columns = math.ceil(self.fan_in / self.pieces)
        self._kernel_axes = list(range(2, layer.weight.dim()))

    @property
    def channel_axis(self) -> int:
        """Of the layer's input and output."""
        return -1 - len(self._kernel_axes)

    def matrix(self, weight: Tensor) -> Tensor:
        if self.transposed:
            weight = weight.flip(self._kernel_axes).unflatten(0, (self.groups, -1)).transpose(1, 2)
        return self._cut(widened(weight).reshape(self.groups, -1, self.fan_in))

    def weight(self, matrix: Tensor) -> Tensor:
        """The inverse of `matrix`."""
        shape = self.layer.weight.shape
        if self.pieces > 1:
            matrix = matrix.transpose(0, 1).flatten(1)[None, :, : self.fan_in]
        if not self.transposed:
            return matrix.reshape(shape)
        grouped = matrix.unflatten(2, (-1, *shape[2:])).transpose(1, 2)
        return grouped.reshape(shape).flip(self._kernel_axes)

    def by_output(self, values: Tensor) -> Tensor:
        """One value for each output channel, from its parts [groups, outputs]."""
        return values.sum(0) if self.pieces > 1 else values.flatten()

    def by_input(self, values: Tensor) -> Tensor:
        """One value for each input channel, shaped to multiply the weights."""
        shape, ones = self.layer.weight.shape, [1] * len(self._kernel_axes)
        if self.transposed:
            return values.reshape(-1, 1, *ones)
        grouped = values.reshape(self.groups, -1, *ones)
        return grouped.repeat_interleave(shape[0] // self.groups, 0)

    def scale_axes(self, per_channel: bool) -> tuple[int, ...]:
        """The axes of the matrix that one scale covers."""
        if not per_channel:
            return 0, 1, 2
        return (0, 2) if self.transposed or self.pieces > 1 else (2,)

    def scale(self, values: Tensor) -> Tensor:
        """Values that are shared along `scale_axes`, shaped to multiply the weights."""
        if values.numel() == 1:
            return values.reshape(())
        return values.reshape(
            *[1] * self.transposed, -1, *[1] * (self.layer.weight.dim() - 1 - self.transposed)
        )

    def rows(self, x: Tensor, limit: int, seed: int) -> Tensor:
        """What the outputs at up to `limit` positions read. The seed picks the positions."""
        windows = self._windows(x) if self.is_convolution else x.reshape(-1, self.fan_in)
        positions = windows.shape[: 1 + len(self._kernel_axes)]
        count = math.prod(positions)
        if count > limit:
            generator = torch.Generator().manual_seed(seed)
            chosen = torch.randint(count, (limit,), generator=generator).sort().values
            windows = windows[torch.unravel_index(chosen.to(x.device), positions)]
        return self._grouped(windows)

    def mean_rows(self, x: Tensor) -> Tensor:
        """For each sample, what a convolution's outputs read on average, over a grid of places."""
        windows, axes = self._windows(x), [axis - 1 for axis in self._kernel_axes]
        side = round(_AVERAGED ** (1 / len(axes)))
        grid = (slice(None), *(slice(None, None, -(-windows.shape[a] // side)) for a in axes))
        return self._grouped(widened(windows[grid]).mean(axes))

    def _grouped(self, windows: Tensor) -> Tensor:
        return self._cut(widened(windows).reshape(-1, self.groups, self.fan_in).transpose(0, 1))

    def _windows(self, x: Tensor) -> Tensor:
        """A view [sample, *position, channel, *kernel]."""
        layer = self.layer
        x = x if x.dim() == layer.weight.dim() else x[None]
        spans = [d * (k - 1) + 1 for d, k in zip(layer.dilation, layer.kernel_size, strict=True)]
        if self.transposed:
            x, strides = self._spread(x, spans), [1] * len(spans)
        else:
            mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
            margins, strides = layer._reversed_padding_repeated_twice, layer.stride
            x = functional.pad(x, margins, mode) if any(margins) else x
        for axis, span, stride, step in zip(
            self._kernel_axes, spans, strides, layer.dilation, strict=True
        ):
            x = x.unfold(axis, span, stride)[..., ::step]
        return x.movedim(1, 1 + len(spans))

    def _spread(self, x: Tensor, spans: list[int]) -> Tensor:
        """The input on which a plain convolution gives the transposed one's result."""
        layer = self.layer
        sizes = [(n - 1) * s + 1 for n, s in zip(x.shape[2:], layer.stride, strict=True)]
        spread = x.new_zeros(*x.shape[:2], *sizes)
        spread[tuple(slice(None, None, s) for s in (1, 1, *layer.stride))] = x
        margins: list[int] = []
        for span, cut, extra in zip(spans, layer.padding, layer.output_padding, strict=True):
            margins[:0] = span - 1 - cut, span - 1 - cut + extra
        return functional.pad(spread, margins)

    def _cut(self, matrix: Tensor) -> Tensor:
        if self.pieces == 1:
            return matrix
        padded = functional.pad(matrix[0], (0, self.pieces * self.columns - self.fan_in))
        return padded.unflatten(1, (self.pieces, -1)).transpose(0, 1)


def has_matrix_form(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Linear | _ConvNd)
