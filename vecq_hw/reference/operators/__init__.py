"""The operators, each written once for exact and for float32 values. Importing registers them."""

from vecq_hw.reference.operators import (
    elementwise,
    layers,
    loops,
    movement,
    qdq,
    quantizers,
    resizing,
)
from vecq_hw.reference.operators.call import OPERATORS, Call

__all__ = [
    "OPERATORS", "Call", "elementwise", "layers", "loops", "movement", "qdq", "quantizers",
    "resizing",
]  # fmt: skip
