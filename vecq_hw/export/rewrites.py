"""Restates torch functions that the exporters would write with other results."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from brevitas.quant_tensor import QuantTensor
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from vecq_hw.export.formulas import FORMULAS

_POOL_ARGUMENTS = (
    *("input", "kernel_size", "stride", "padding"),
    *("ceil_mode", "count_include_pad", "divisor_override"),
)


class Rewrites(TorchFunctionMode):
    """Studies one plain run while `recording`. Afterwards it restates the calls that need it."""

    def __init__(self) -> None:
        super().__init__()
        self.recording = True
        #: Whether the run had any such call.
        self.needed = False
        self._picks: dict[str, dict[int, Tensor] | None] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = kwargs or {}
        result, restated = func(*args, **options), None
        name = func.__name__.removeprefix("special_")
        x = _values(args[0] if args else options.get("input"))
        if not isinstance(x, Tensor) or not x.is_floating_point() or not x.dim():
            return result
        others = {key: value for key, value in options.items() if key != "input"}
        if func is functional.interpolate and options["mode"].startswith("nearest"):
            restated = self._resized(x, options)
        elif func is functional.interpolate and options["mode"] != "area":
            same = _numbers(x.shape) == _numbers(_values(result).shape)
            restated = x.clone() if same else None
        elif func is functional.interpolate or name.startswith("adaptive_avg_pool"):
            restated = _adaptive(x, _values(result).shape, _averaged)
        elif name in ("adaptive_max_pool1d", "adaptive_max_pool2d") and isinstance(result, Tensor):
            restated = _adaptive(x, result.shape, _largest)
        elif formula := FORMULAS.get(name.removeprefix("_") if name[-1] != "_" else _dunder(name)):
            restated = None if options.get("inplace") else formula(x, *args[1:], **others)
        elif func is functional.avg_pool2d:
            named = dict(zip(_POOL_ARGUMENTS, args, strict=False)) | options
            if named.get("divisor_override"):
                restated = _pooled(_values(named["input"]), _values(result).shape, named)
        self.needed |= restated is not None
        if restated is None or self.recording:
            return result
        return result.set(value=restated) if isinstance(result, QuantTensor) else restated

    def _resized(self, x: Tensor, options: dict[str, Any]) -> Tensor | None:
        """A nearest resize as one Gather per axis, of the very pixels that torch picks.

        torch finds them with a float32 product, ONNX Runtime with a float32 quotient, and the ONNX
        standard in exact arithmetic. All three agree on most whole factors, which stay a Resize.
        """
        key = repr(_numbers([x.shape, *options.values()]))
        if self.recording:
            self._picks[key] = _picks(x.shape[2:], options)
        if (picks := self._picks.get(key)) is None:
            return None
        for axis, places in picks.items():
            x = x.index_select(axis, places)
        return x


def _pooled(x: Tensor, shape: torch.Size, options: dict[str, Any]) -> Tensor:
    """A pool with a divisor of its own, which ONNX lacks, as a multiple of plain averages."""
    kernel, stride, before = (
        np.broadcast_to(_numbers(option), 2)
        for option in (
            options["kernel_size"],
            options.get("stride") or options["kernel_size"],
            options.get("padding", 0),
        )
    )
    covered = (np.array(_numbers(shape[-2:])) - 1) * stride + kernel
    after = np.maximum(covered - before - _numbers(x.shape[-2:]), 0)
    if before.any() or after.any():
        x = functional.pad(x, np.stack([before, after], 1)[::-1].ravel().tolist())
    averages = functional.avg_pool2d(x, kernel.tolist(), stride.tolist())
    return averages * (int(kernel.prod()) / options["divisor_override"])


def _dunder(name: str) -> str:
    """The name of an operator's method without its underscores. Calls in place are left alone."""
    return name[2:-2] if name.startswith("__") else name


def _adaptive(
    x: Tensor, shape: torch.Size, pooled: Callable[[Tensor, int, list[range]], Tensor]
) -> Tensor | None:
    """An adaptive pool axis by axis. None if it shrinks by whole factors, as ONNX's pools do."""
    pairs = list(zip(_numbers(x.shape), _numbers(shape), strict=True))
    if not any(before % after for before, after in pairs):
        return None
    if not any(after % before for before, after in pairs):  # as VGG's does on small images
        return functional.interpolate(x, [after for _, after in pairs[2:]])
    for axis, (before, after) in enumerate(pairs):
        if before != after:
            ends = ((i * before // after, -(-(i + 1) * before // after)) for i in range(after))
            x = pooled(x, axis, [range(*pair) for pair in ends])
    return x


def _averaged(x: Tensor, axis: int, windows: list[range]) -> Tensor:
    return torch.cat([x.narrow(axis, w.start, len(w)).mean(axis, True) for w in windows], axis)


def _largest(x: Tensor, axis: int, windows: list[range]) -> Tensor:
    length = max(map(len, windows))
    places = torch.tensor([[*w, *[w[-1]] * (length - len(w))] for w in windows])
    index: Any = (*[slice(None)] * axis, places)
    return x[index].amax(axis + 1)


def _values(x: Any) -> Tensor:
    return x.value if isinstance(x, QuantTensor) else x


def _numbers(option: Any) -> Any:
    """The tracer turns sizes into tensors."""
    if isinstance(option, list | tuple):
        return [_numbers(item) for item in option]
    return option.tolist() if isinstance(option, Tensor) else option


def _picks(shape: torch.Size, options: dict[str, Any]) -> dict[int, Tensor] | None:
    """The source of each position on each axis that changes; None if a plain Resize will do."""
    picks, plain = {}, options["mode"] == "nearest"
    factors = torch.tensor(options["scale_factor"] or 1, dtype=torch.float64)
    plain = plain and not factors.frac().any()
    for axis, size in enumerate(shape):
        ramp = torch.arange(float(size)).reshape(-1, *[1] * (len(shape) - 1 - axis))
        moved = functional.interpolate(ramp.expand(1, 1, *shape).contiguous(), **options)
        places = moved.movedim(2 + axis, 0).flatten(1)[:, 0].long()
        repeats = torch.arange(size).repeat_interleave(math.ceil(len(places) / size))
        plain = plain and places.equal(repeats)
        if not places.equal(torch.arange(size)):
            picks[2 + axis] = places
    return None if plain else picks
