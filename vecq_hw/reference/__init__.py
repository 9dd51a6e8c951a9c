"""What a QONNX file means, worked out from its bytes with no help from the compiler.

Values are computed in float64 with error bounds. Wherever a bound touches a rounding boundary,
the elements in doubt are computed again in fractions. docs/verification.md tells how `verify`
uses this, and how to add an operator.
"""

from vecq_hw.reference.interpreter import Reference
from vecq_hw.reference.primitives import FLOAT32, FLOAT64, Precision
from vecq_hw.reference.rounding import Rounding

__all__ = ["FLOAT32", "FLOAT64", "Precision", "Reference", "Rounding"]
