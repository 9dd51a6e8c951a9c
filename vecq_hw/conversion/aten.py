"""Calls of torch.ops.aten as the functions that people write, which the later steps know."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload, OpOverloadPacket
from torch.nn import functional

from vecq_hw.conversion import stand_ins

_NAMESPACES = (torch._C._nn, torch._C._VariableFunctions, Tensor)
#: They say how values are stored or checked, and torch's functions do not all take them.
_IGNORED = ("layout", "memory_format", "pin_memory", "non_blocking", "copy", "implicit")
_NO_END = 2**62


def name_of(op: Any) -> str | None:
    """The name of an aten operator without its overload, or None for any other function."""
    packet = op.overloadpacket if isinstance(op, OpOverload) else op
    is_aten = isinstance(packet, OpOverloadPacket) and packet._qualified_op_name[:6] == "aten::"
    return packet.__name__ if is_aten else None


def call(op: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The result of `op`, computed by torch's functions, or NotImplemented if it has none."""
    name = name_of(op) or ""
    if isinstance(op, OpOverload):
        if not any("Tensor" in str(x.type) for x in (*op._schema.arguments, *op._schema.returns)):
            return NotImplemented  # TorchScript's arithmetic on numbers and lists.
        # As torch.add's third argument, alpha would be taken for an operand.
        names = [argument.name for argument in op._schema.arguments][: len(args)]
        moved = [key for key in names if key in _IGNORED or (key == "alpha" and "elu" not in name)]
        if moved:
            first = names.index(moved[0])
            args, kwargs = (
                args[:first],
                dict(zip(names[first:], args[first:], strict=True)) | kwargs,
            )
    kwargs = {k: x for k, x in kwargs.items() if k not in _IGNORED and x is not None}
    function = _function(name)
    return NotImplemented if function is None else function(*args, **kwargs)


def _function(name: str) -> Callable[..., Any] | None:
    if name in _SPECIAL:
        return _SPECIAL[name]
    family, _, rest = name.partition("_")
    if family in ("special", "linalg"):
        return getattr(getattr(torch, family), rest, None)
    return next((getattr(space, name) for space in _NAMESPACES if hasattr(space, name)), None)


def _slice(x: Tensor, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Tensor:
    end = None if end is None or end >= _NO_END else end
    if not start and end is None and step == 1:
        return x
    return x[(*[slice(None)] * (dim % x.dim()), slice(start, end, step))]


def _to(x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """The quantized model runs on the device of its input, so only a change of type counts."""
    types = (getattr(value, "dtype", value) for value in (*args, *kwargs.values()))
    dtype = next((value for value in types if isinstance(value, torch.dtype)), x.dtype)
    return x if dtype == x.dtype else x.to(dtype)


def _convolution(x: Tensor, weight: Tensor, bias: Any, *options: Any) -> Tensor:
    stride, padding, dilation, transposed, extra, groups, *_ = options
    if transposed:
        function = getattr(torch, f"conv_transpose{weight.dim() - 2}d")
        return function(x, weight, bias, stride, padding, extra, groups, dilation)
    return _forward_convolution(x, weight, bias, stride, padding, dilation, groups)


def _forward_convolution(x: Tensor, weight: Tensor, *options: Any) -> Tensor:
    return getattr(torch, f"conv{weight.dim() - 2}d")(x, weight, *options)


def _batch_norm(x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, *rest: Any) -> Tensor:
    return functional.batch_norm(x, mean, variance, weight, bias, *rest[:3])


def _instance_norm(x: Tensor, weight: Any, bias: Any, mean: Any, var: Any, *rest: Any) -> Tensor:
    return functional.instance_norm(x, mean, var, weight, bias, *rest[:3])


def _resize(mode: str, x: Tensor, size: Any, *rest: Any) -> Tensor:
    options = {} if mode.startswith("nearest") else {"align_corners": rest[0]}
    factors = rest[len(options) :]
    if size is None or (factors and all(isinstance(factor, float) for factor in factors)):
        factor = factors[0] if size is None else list(factors)
        return functional.interpolate(x, scale_factor=factor, mode=mode, **options)
    return functional.interpolate(x, list(size), mode=mode, **options)


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    if scale == input_scale == 1:
        return functional.elu(x, alpha)
    return functional.celu(x, 1 / input_scale) if scale == 1 else functional.elu(x, alpha) * scale


def _channel_dropout(x: Tensor, p: float, train: bool) -> Tensor:
    return getattr(functional, f"dropout{max(x.dim() - 2, 1)}d")(x, p, train)


@stand_ins.for_function(torch.dropout)
def _dropout(input: Tensor, p: float, train: bool) -> Tensor:
    return functional.dropout(input, p, train)


def _first_of(count: int, function: Callable[..., Tensor]) -> Callable[..., tuple[Any, ...]]:
    """For operators whose further results serve the backward pass."""
    return lambda *args, **kwargs: (function(*args, **kwargs), *[None] * (count - 1))


_SPECIAL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("alias", "lift_fresh", "lift_fresh_copy"), lambda x: x),
    **dict.fromkeys(("view", "_unsafe_view", "view_copy"), lambda x, shape: x.reshape(shape)),
    **dict.fromkeys(("to", "_to_copy"), _to),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
    **dict.fromkeys(("split_with_sizes", "unsafe_split", "split"), torch.split),
    **dict.fromkeys(("size", "sym_size"), lambda x, *dim: x.size(*dim) if dim else [*x.size()]),
    "_convolution_mode": _forward_convolution,
    "slice": _slice,
    "index": lambda x, picks: x[tuple(slice(None) if p is None else p for p in picks)],
    "unsafe_chunk": torch.chunk,
    "elu": _elu,
    "embedding": lambda table, tokens, padding_idx=-1, *_: functional.embedding(
        tokens, table, None if padding_idx < 0 else padding_idx
    ),
    "batch_norm": _batch_norm,
    "native_batch_norm": _first_of(3, _batch_norm),
    "_native_batch_norm_legit": _first_of(3, _batch_norm),
    "_native_batch_norm_legit_functional": _first_of(5, _batch_norm),
    "_native_batch_norm_legit_no_training": _first_of(
        3, lambda *args: _batch_norm(*args[:5], False, *args[5:])
    ),
    "instance_norm": _instance_norm,
    "layer_norm": lambda *args: functional.layer_norm(*args[:5]),
    "native_layer_norm": _first_of(3, functional.layer_norm),
    "group_norm": lambda *args: functional.group_norm(*args[:5]),
    "native_group_norm": _first_of(
        3, lambda x, weight, bias, *rest: functional.group_norm(x, rest[3], weight, bias, rest[4])
    ),
    "rms_norm": functional.rms_norm,
    **dict.fromkeys(("_softmax", "_safe_softmax"), lambda x, dim, *_: x.softmax(dim)),
    "_log_softmax": lambda x, dim, _: x.log_softmax(dim),
    **dict.fromkeys(("dropout", "dropout_"), _dropout),
    "native_dropout": _first_of(2, functional.dropout),
    "alpha_dropout": functional.alpha_dropout,
    **dict.fromkeys(("feature_dropout", "feature_dropout_"), _channel_dropout),
    "pad": functional.pad,
    "constant_pad_nd": lambda x, pad, value=0: functional.pad(x, pad, value=value),
    "im2col": functional.unfold,
    "_adaptive_avg_pool2d": functional.adaptive_avg_pool2d,
    "max_pool1d_with_indices": _first_of(2, torch.max_pool1d),
    "max_pool2d_with_indices": _first_of(2, torch.max_pool2d),
    "adaptive_max_pool1d": _first_of(2, functional.adaptive_max_pool1d),
    "adaptive_max_pool2d": _first_of(2, functional.adaptive_max_pool2d),
    "__interpolate": functional.interpolate,
}
for _rank in (1, 2):
    for _kind, _mode in (("reflection", "reflect"), ("replication", "replicate")):
        _SPECIAL[f"{_kind}_pad{_rank}d"] = functools.partial(functional.pad, mode=_mode)
    for _mode in ("nearest", "linear", "bilinear", "bicubic"):
        _SPECIAL[f"upsample_{_mode}{_rank}d"] = functools.partial(_resize, _mode)
    _SPECIAL[f"_upsample_nearest_exact{_rank}d"] = functools.partial(_resize, "nearest-exact")
