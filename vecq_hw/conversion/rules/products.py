"""The matrix product of two activations."""

from __future__ import annotations

from torch import Tensor, nn

from vecq_hw.conversion.steps import Call, Step, step_for


class MatrixProduct(nn.Module):
    """`a @ b` on codes. Its sums are exact, so it holds no quantizer."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b


@step_for("matmul", "bmm", "mm")
def _matrix_product(call: Call) -> Step | None:
    return Step(MatrixProduct()) if len(call.operands) == 2 else None
