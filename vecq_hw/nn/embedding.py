"""An embedding table with VecQ weights."""

from __future__ import annotations

from typing import Any

import brevitas.nn as qnn

from vecq_hw.errors import VecQError
from vecq_hw.quant.weights import VecQWeight


class VecQEmbedding(qnn.QuantEmbedding):
    """torch's Embedding with `weight_bit_width`-bit VecQ weights.

    Its output lies on the weights' grid, so the next layer needs no activation quantizer. That
    grid has no zero: the row of `padding_idx` is not trained, but reads as the least level.

    Args:
        args: Those of torch's Embedding.
        kwargs: Those of torch's Embedding, and keywords for the weights such as `weight_bit_width`.

    Raises:
        VecQError: If `max_norm` is given.

    Example:
        >>> rows = VecQEmbedding(100, 16, weight_bit_width=4)(torch.tensor([[3, 1, 4]]))
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # A scale for each row would make the output's grid depend on the token.
        options = {"weight_quant": VecQWeight, **kwargs, "weight_per_channel": False}
        super().__init__(*args, **options)
        if self.max_norm is not None:
            raise VecQError(
                "An embedding with max_norm rescales rows, which takes them off the weights' "
                "grid. Leave max_norm out."
            )
        # The straight-through gradient and the optimizers that follow it are dense.
        self.sparse = False
