"""The matrix product of two activations."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from vecq_hw.conversion.steps import Call, QuantizedStep, step_for
from vecq_hw.nn import VecQIdentity


class MatrixProduct(nn.Module):
    """`a @ b` on codes. Its sums are exact, so it holds no quantizer."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b


class ProductWithConstant(nn.Module):
    """The same where `b` is a constant stack of matrices, as learned queries are.

    Adding zero times a value of `a` makes it an activation.
    """

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.constant = VecQIdentity(max(bits, 8))

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ self.constant(b + 0 * a[..., :1, :1])


@step_for("matmul")
def _matrix_product(call: Call) -> QuantizedStep | None:
    """The tracer has spelled every product so, with any constant second."""
    if len(call.operands) == 2:
        return QuantizedStep(MatrixProduct())
    pair: Any = call.node.args
    if len(pair) != 2 or len(pair[1].meta["shape"]) < 3 or not (bits := call.settings.act_bits):
        return None
    return QuantizedStep(ProductWithConstant(bits), pair)
