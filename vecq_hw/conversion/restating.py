"""Other spellings of the operations in `kinds`, and functions that are made of several of them.

The tracer runs these in place of a call that reads an activation, whether that is a function, a
method or an operator. One that returns NotImplemented leaves the call as it is.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.conversion import contractions, stand_ins
from vecq_hw.conversion.contractions import Varies


def restated(name: str, varies: Varies, args: Any, kwargs: dict[str, Any]) -> Any:
    """`name` has no underscores at its ends. `varies` tells activations from constants."""
    name = name.removeprefix("special_").removeprefix("linalg_")
    if "input" in kwargs and not args:
        kwargs = dict(kwargs)
        args = (kwargs.pop("input"),)
    with contextlib.suppress(TypeError):  # The call has options that are not known here.
        if name in _ALIASES:
            return getattr(torch, _ALIASES[name])(*args, **kwargs)
        if name in _BY_OPERANDS:
            return _BY_OPERANDS[name](varies, *args, **kwargs)
        if name in _FORMULAS:
            return _FORMULAS[name](*args, **kwargs)
    return NotImplemented


@stand_ins.for_module(
    nn.GLU, nn.LPPool1d, nn.LPPool2d, nn.LocalResponseNorm, nn.Softmin, nn.Softmax2d
)
def _traced_through(module: nn.Module, name: str) -> nn.Module:
    return module


def _divided(varies: Varies, a: Any, other: Any, rounding_mode: str | None = None) -> Any:
    """Rounding a divisor could make it zero, so the quantizer goes after its reciprocal."""
    if not (varies(a) and varies(other)) or rounding_mode:
        return NotImplemented
    return other.reciprocal() * a


def _looked_up(varies: Varies, table: Tensor, tokens: Any) -> Any:
    if varies(table) or not isinstance(tokens, Tensor) or table.dim() != 2:
        return NotImplemented
    return NotImplemented if tokens.dtype == torch.bool else functional.embedding(tokens, table)


def _written(x: Tensor, index: Any, value: Any) -> Any:
    """`x` after `x[index] = value`, for a mask or for plain slices."""
    if isinstance(index, Tensor):
        is_number = not isinstance(value, Tensor) or value.dim() == 0
        fits = index.dtype == torch.bool and index.shape == x.shape and is_number
        return torch.where(index, value, x) if fits else NotImplemented
    cuts = list(index) if isinstance(index, tuple) else [index]
    if not all(c is ... or isinstance(c, int) or getattr(c, "step", 0) in (None, 1) for c in cuts):
        return NotImplemented
    if ... in cuts:
        at = cuts.index(...)
        cuts[at : at + 1] = [slice(None)] * (x.dim() - len(cuts) + 1)
    part = x[tuple(cuts)]
    part = value.expand_as(part) if isinstance(value, Tensor) else torch.full_like(part, value)
    for axis, cut in enumerate(cuts):
        if isinstance(cut, int):
            part, cuts[axis] = part.unsqueeze(axis), slice(cut, cut + 1 or None)
    for axis, cut in reversed(list(enumerate(cuts))):
        before = [x[(*cuts[:axis], slice(cut.start))]] if cut.start else []
        after = [] if cut.stop is None else [x[(*cuts[:axis], slice(cut.stop, None))]]
        parts = [piece for piece in (*before, part, *after) if piece.numel()]
        part = torch.cat(parts, axis) if len(parts) > 1 else part
    return part


def _least(x: Tensor, *args: Any, **kwargs: Any) -> Any:
    if "other" in kwargs or (args and isinstance(args[0], Tensor)):
        return torch.minimum(x, *args, **kwargs)
    if not (args or kwargs):
        return NotImplemented
    values, places = (-x).max(*args, **kwargs)
    return torch.return_types.min((-values, places))


def _variance(
    x: Tensor, dim: Any = None, unbiased: bool = True, keepdim: bool = False, **options: Any
) -> Any:
    if dim is None or isinstance(dim, bool):
        return NotImplemented
    count = math.prod(x.size(axis) for axis in ([dim] if isinstance(dim, int) else dim))
    correction = options.get("correction")
    correction = int(unbiased) if correction is None else correction
    return (x - x.mean(dim, True)).square().mean(dim, keepdim) * (count / (count - correction))


def _deviation(*args: Any, **kwargs: Any) -> Any:
    variance = _variance(*args, **kwargs)
    return variance if variance is NotImplemented else variance.sqrt()


def _norm(x: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False, **options: Any) -> Any:
    order = options.get("ord", p)
    if dim is None or order not in (None, "fro", 1, 2):
        return NotImplemented
    return x.abs().sum(dim, keepdim) if order == 1 else x.square().sum(dim, keepdim).sqrt()


def _cosine(a: Tensor, b: Tensor, dim: int = 1, eps: float = 1e-8) -> Tensor:
    return (functional.normalize(a, 2, dim, eps) * functional.normalize(b, 2, dim, eps)).sum(dim)


def _distance(a: Tensor, b: Tensor, p: float = 2, eps: float = 1e-6, keepdim: bool = False) -> Any:
    return _norm(a - b + eps, p, -1, keepdim)


def _power_pool(
    rank: int, x: Tensor, power: float, kernel: Any, stride: Any = None, ceil_mode: bool = False
) -> Tensor:
    pool = getattr(functional, f"avg_pool{rank}d")
    count = kernel**rank if isinstance(kernel, int) else math.prod(kernel)
    return (pool(x.pow(power), kernel, stride or kernel, 0, ceil_mode) * count).pow(1 / power)


def _local_response_norm(
    x: Tensor, size: int, alpha: float = 1e-4, beta: float = 0.75, k: float = 1.0
) -> Tensor:
    rows = x.square().flatten(2).unsqueeze(1)
    padded = functional.pad(rows, (0, 0, size // 2, (size - 1) // 2))
    means = functional.avg_pool2d(padded, (size, 1), 1).reshape_as(x)
    return x * (means * alpha + k).pow(-beta)


def _gated(x: Tensor, dim: int = -1) -> Tensor:
    values, gates = x.chunk(2, dim)
    return values * gates.sigmoid()


def _turned(x: Tensor, k: int = 1, dims: Any = (0, 1)) -> Tensor:
    for _ in range(k % 4):
        x = x.flip(dims[1]).transpose(*dims)
    return x


def _difference(
    x: Tensor, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None
) -> Any:
    if prepend is not None or append is not None:
        x = torch.cat([part for part in (prepend, x, append) if part is not None], dim)
    ahead = [slice(None)] * (dim % x.dim())
    for _ in range(n):
        x = x[(*ahead, slice(1, None))] - x[(*ahead, slice(-1))]
    return x


def _parts(x: Tensor, *args: Any, **kwargs: Any) -> Any:
    dim = kwargs.get("dim", args[1] if len(args) > 1 else 0)
    shapes = torch.empty(list(map(int, x.shape)), device="meta").tensor_split(*args, **kwargs)
    return x.split([part.shape[dim] for part in shapes], dim)


_ALIASES = {
    **{"absolute": "abs", "negative": "neg", "arctan": "atan", "expit": "sigmoid", "sgn": "sign"},
    **{"multiply": "mul", "subtract": "sub", "divide": "div", "true_divide": "div", "fix": "trunc"},
    **{"greater": "gt", "greater_equal": "ge", "less": "lt", "less_equal": "le", "not_equal": "ne"},
    **{"fmax": "maximum", "fmin": "minimum", "moveaxis": "movedim"},
    **{"ravel": "flatten", "unsafe_chunk": "chunk", "split_with_sizes": "split"},
}
_FORMULAS: dict[str, Callable[..., Any]] = {
    "setitem": _written,
    "positive": lambda x: x,
    "data": lambda x: x.detach(),
    "T": lambda x: x.permute(*reversed(range(x.dim()))),
    "mT": lambda x: x.transpose(-1, -2),
    "constant_pad_nd": lambda x, pad, value=0: functional.pad(x, pad, value=value),
    "fliplr": lambda x: x.flip(1),
    "rot90": _turned,
    "broadcast_to": lambda x, size: x.expand(size),
    "hstack": lambda tensors: torch.cat(tensors, 1),
    "dstack": lambda tensors: (torch.cat if tensors[0].dim() > 2 else torch.stack)(tensors, 2),
    "tensor_split": _parts,
    "diff": _difference,
    "rdiv": lambda x, other: x.reciprocal() * other,
    "rpow": lambda x, base: (x * math.log(base)).exp() if base > 0 else NotImplemented,
    "cosine_similarity": _cosine,
    "pairwise_distance": _distance,
    "lerp": lambda x, end, weight: x * (1 - weight) + end * weight,
    "addcmul": lambda x, tensor1, tensor2, value=1: x + tensor1 * tensor2 * value,
    "addcdiv": lambda x, tensor1, tensor2, value=1: x + tensor1 / tensor2 * value,
    "glu": _gated,
    "softmin": lambda x, dim=None, **_: functional.softmax(-x, dim),
    "min": _least,
    "amin": lambda x, *args, **kwargs: -(-x).amax(*args, **kwargs),
    "var": _variance,
    "std": _deviation,
    **dict.fromkeys(("norm", "vector_norm"), _norm),
    **{f"lp_pool{rank}d": functools.partial(_power_pool, rank) for rank in (1, 2)},
    "local_response_norm": _local_response_norm,
    "bool": lambda x: x if x.dtype == torch.bool else x != 0,
    **contractions.FORMULAS,
}
#: These take `varies` first.
_BY_OPERANDS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("div", "truediv"), _divided),
    "rsub": lambda varies, a, other: other - a if varies(a) and varies(other) else NotImplemented,
    "getitem": _looked_up,
    **contractions.BY_OPERANDS,
}
