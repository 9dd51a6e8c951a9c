"""Every spelling of a matrix product as F.linear, or as torch.matmul of two activations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

#: Whether a value is computed from the values of the model's inputs.
Varies = Callable[[Any], bool]


def _matmul(varies: Varies, a: Tensor, other: Tensor) -> Any:
    if varies(a) and varies(other):
        return NotImplemented
    if varies(other):
        if a.dim() == 1:
            return other.mT @ a
        return (other.mT @ a.transpose(-1, -2)).mT
    if other.dim() == 1:
        return functional.linear(a, other[None]).squeeze(-1)
    if other.dim() == 2:
        return functional.linear(a, other.t())
    # One matrix may have been expanded to serve each sample.
    leading = zip(other.shape[:-2], other.stride(), strict=False)
    if other.dim() <= a.dim() and all(size == 1 or not step for size, step in leading):
        return functional.linear(a, other[(0,) * (other.dim() - 2)].t())
    return NotImplemented


def _addmm(
    varies: Varies, x: Tensor, mat1: Tensor, mat2: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    if alpha == beta == 1 and x.shape == mat2.shape[1:] and not (varies(x) or varies(mat2)):
        return functional.linear(mat1, mat2.t(), x)
    product = mat1 @ mat2 if alpha == 1 else mat1 @ mat2 * alpha
    return product if beta == 0 else product + (x if beta == 1 else x * beta)


def _einsum(varies: Varies, equation: str, *operands: Any) -> Any:
    tensors = list(operands[0] if isinstance(operands[0], list | tuple) else operands)
    terms, result = _terms(equation, tensors)
    if len(tensors) > 2 or any(len(set(term)) < len(term) for term in terms):
        return NotImplemented
    pairs = sorted(zip(tensors, terms, strict=True), key=lambda pair: not varies(pair[0]))
    # An axis that only one operand has, and the result lacks, is summed first.
    needed = {axis for axis in "".join(terms) if "".join([*terms, result]).count(axis) > 1}
    (a, left), *others = (_summed(x, term, needed) for x, term in pairs)
    if not others:
        return _arranged(a, left, result)
    b, right = others[0]
    batch = [axis for axis in left if axis in right and axis in result]
    inner = [axis for axis in left if axis in right and axis not in result]
    rows = [axis for axis in left if axis not in right]
    columns = [axis for axis in right if axis not in left]
    if not inner:
        return _arranged(a, left, result) * _arranged(b, right, result)
    sizes = dict(zip(right, b.shape, strict=True)) | dict(zip(left, a.shape, strict=True))

    def grouped(x: Tensor, term: str, groups: list[Any]) -> Tensor:
        x = _arranged(x, term, "".join(map("".join, groups)))
        shape = [math.prod(sizes[axis] for axis in group) for group in groups]
        return x if all(len(group) == 1 for group in groups) else x.reshape(shape)

    a = grouped(a, left, [*batch, rows, inner] if batch else [*rows, inner])
    y = a @ grouped(b, right, [*batch, inner, columns])
    axes = "".join(batch + rows + columns)
    if len(columns) != 1 or (batch and len(rows) != 1):
        y = y.reshape([sizes[axis] for axis in axes])
    return _arranged(y, axes, result)


def _terms(equation: str, tensors: list[Tensor]) -> tuple[list[str], str]:
    """The axes of each operand and of the result, with digits for those of an ellipsis."""
    given, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:
        result = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    terms = given.split(",")
    hidden = [
        x.dim() - len(term.replace("...", "")) for x, term in zip(tensors, terms, strict=True)
    ]
    digits = "0123456789"[: max(hidden)]
    terms = [
        t.replace("...", digits[len(digits) - n :]) for t, n in zip(terms, hidden, strict=True)
    ]
    return terms, result.replace("...", digits)


def _summed(x: Tensor, term: str, kept: set[str]) -> tuple[Tensor, str]:
    axes = [index for index, axis in enumerate(term) if axis not in kept]
    return x.sum(axes) if axes else x, "".join(axis for axis in term if axis in kept)


def _arranged(x: Tensor, term: str, wanted: str) -> Tensor:
    """`x` with the axes `wanted`. Those that it lacks get the size 1."""
    order = [term.index(axis) for axis in wanted if axis in term]
    x = x if order == sorted(order) else x.permute(order)
    for index, axis in enumerate(wanted):
        x = x if axis in term else x.unsqueeze(index)
    return x


def _tensordot(a: Tensor, b: Tensor, dims: Any = 2, dims_other: Any = None, **_: Any) -> Tensor:
    if isinstance(dims, int):
        dims = range(-dims, 0), range(dims)
    left, right = list("abcdefgh"[: a.dim()]), list("ijklmnop"[: b.dim()])
    for i, j in zip(*(dims if dims_other is None else (dims, dims_other)), strict=True):
        right[j] = left[i]
    return torch.einsum(f"{''.join(left)},{''.join(right)}", a, b)


FORMULAS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm"), lambda a, mat2: torch.matmul(a, mat2)),
    "mv": lambda a, vec: torch.matmul(a, vec),
    "rmatmul": lambda b, a: torch.matmul(a, b),
    "tensordot": _tensordot,
}
BY_OPERANDS: dict[str, Callable[..., Any]] = {
    "matmul": _matmul,
    "addmm": _addmm,
    "baddbmm": _addmm,
    "einsum": _einsum,
}
