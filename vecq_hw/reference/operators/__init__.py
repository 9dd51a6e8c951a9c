"""The operators, each written once for exact and for float32 values. Importing registers them."""

from vecq_hw.reference.operators import (
    elementwise,
    finn,
    loops,
    movement,
    norms,
    qdq,
    quantizers,
    ranking,
    resizing,
    windows,
)
from vecq_hw.reference.operators.call import OPERATORS, NodeCall

__all__ = [
    "OPERATORS", "NodeCall", "elementwise", "finn", "loops", "movement", "norms", "qdq",
    "quantizers", "ranking", "resizing", "windows",
]  # fmt: skip
