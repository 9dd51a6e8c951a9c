"""Conversions of particular layers. Each module registers its own, with the decorators of
`stand_ins.py` and `steps.py` or in the table `replacement.LAYERS`.
"""

from vecq_hw.conversion.rules import (  # noqa: F401
    attention,
    norms,
    products,
    recurrent,
    softmax,
    written_norms,
)
