"""The operators, each written once for exact and for float32 values. Importing registers them."""

from vecq_hw.reference.operators import (
    elementwise,
    finn,
    layers,
    loops,
    movement,
    norms,
    qdq,
    quantizers,
    ranking,
    resizing,
)
from vecq_hw.reference.operators.call import OPERATORS, Call

__all__ = [
    "OPERATORS", "Call", "elementwise", "finn", "layers", "loops", "movement", "norms", "qdq",
    "quantizers", "ranking", "resizing",
]  # fmt: skip
