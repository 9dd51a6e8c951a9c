"""A vision transformer that trains in minutes on a CPU, made of torch's own layers."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from vecq_hw.models.paper import image_shape

_PATCH, _WIDTH, _HEADS, _DEPTH = 7, 64, 4, 4


def small_vit(shape: Sequence[int] = (1, 28, 28), classes: int = 10) -> nn.Module:
    """Four pre-norm blocks of width 64 and four heads, on 7 x 7 patches and a class token.

    Args:
        shape: One image, as (channels, height, width).
        classes: The number of outputs.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of an image of at least 7 x 7 pixels.

    Example:
        >>> small_vit((1, 28, 28), classes=5)(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 5])
    """
    return _VisionTransformer(*image_shape(shape, smallest=_PATCH), classes)


class _VisionTransformer(nn.Module):
    def __init__(self, channels: int, height: int, width: int, classes: int) -> None:
        super().__init__()
        tokens = 1 + (height // _PATCH) * (width // _PATCH)
        self.patches = nn.Conv2d(channels, _WIDTH, _PATCH, _PATCH)
        self.class_token = nn.Parameter(torch.zeros(1, 1, _WIDTH))
        self.positions = nn.Parameter(0.02 * torch.randn(1, tokens, _WIDTH))
        self.blocks = nn.Sequential(*(_block() for _ in range(_DEPTH)))
        self.norm = nn.LayerNorm(_WIDTH)
        self.fc = nn.Linear(_WIDTH, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.patches(x).flatten(2).transpose(1, 2)
        x = torch.cat([self.class_token.expand(x.size(0), -1, -1), x], 1) + self.positions
        return self.fc(self.norm(self.blocks(x)[:, 0]))


def _block() -> nn.Module:
    return nn.TransformerEncoderLayer(
        _WIDTH, _HEADS, 2 * _WIDTH, 0.0, "gelu", batch_first=True, norm_first=True
    )
