"""The arithmetic of the float edges.

It needs numpy alone and runs on Python 3.8, as every HLS project's host.py holds a copy of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

# Adding zero turns -0 into 0, where numpy and C might pick different zeros.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "max": lambda a, b: np.maximum(a, b) + 0,
    "min": lambda a, b: np.minimum(a, b) + 0,
    "pow": lambda a, b: np.power(a.astype(np.float64), b.astype(np.float64)),
    "mask": lambda a, b: np.where(b != 0, a, 0),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Tanh": np.tanh,
    "Erf": np.frompyfunc(math.erf, 1, 1),
    "Erfc": np.frompyfunc(math.erfc, 1, 1),
    "Exp": np.exp,
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-abs(x))),
    "Log": np.log,
    "Sqrt": np.sqrt,
    "Reciprocal": np.reciprocal,
    "Atan": np.arctan,
    "Sin": np.sin,
    "Cos": np.cos,
    "Sign": np.sign,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Round": np.rint,
}
_ROUNDINGS: dict[str, Callable[..., Any]] = {
    "ROUND": np.rint,
    "CEIL": np.ceil,
    "FLOOR": np.floor,
    "DOWN": np.trunc,
    "UP": lambda x: np.copysign(np.ceil(abs(x)), x),
    "HALF_UP": lambda x: np.sign(x) * np.floor(abs(x) + 0.5),
    "HALF_DOWN": lambda x: np.sign(x) * np.ceil(abs(x) - 0.5),
    "SIGN": lambda x: (x >= 0).astype(x.dtype),
}


def round_codes(x: Any, mode: str) -> Any:
    """Round floats as QONNX does, in their own precision."""
    return _ROUNDINGS[mode](x)


def _count(thresholds: Any, x: Any) -> Any:
    """How many of the ascending thresholds, along their last axis, each value reaches."""
    size = thresholds.shape[-1]
    starts = np.arange(0, thresholds.size, size).reshape(thresholds.shape[:-1])
    count = np.zeros(x.shape, np.int64)
    for bit in reversed(range(size.bit_length())):
        more = np.minimum(count + (1 << bit), size)
        count = np.where(x >= thresholds.take(starts + more - 1), more, count)
    return np.where(np.isnan(x), x, count.astype(x.dtype))


def _after_each_step(steps: Sequence[tuple[str, Any]], x: Any) -> Iterator[Any]:
    saved = {}
    for operation, operand in steps:
        if operation == "save":
            saved[operand] = x
        elif operation == "count":
            x = _count(np.asarray(operand, x.dtype), x)
        elif operand is None:
            x = np.asarray(_FUNCTIONS[operation](x.astype(np.float64)), x.dtype)
        else:
            other = saved[operand] if isinstance(operand, int) else np.asarray(operand, x.dtype)
            if operation == "load":
                x = np.broadcast_to(other, x.shape)
            else:
                x = np.asarray(_ARITHMETIC[operation](x, other), x.dtype)
        yield x


def run_steps(steps: Sequence[tuple[str, Any]], x: Any) -> Any:
    """Apply an edge's steps, rounding each result to the type of `x`."""
    result = x
    with np.errstate(all="ignore"):
        for value in _after_each_step(steps, x):
            result = value
    return result


def explain_nan(name: str, steps: Sequence[tuple[str, Any]], x: Any, result: Any) -> str:
    """Why `run_steps` gave a NaN in `result` for the input `x` of this name."""
    where = tuple(np.argwhere(np.isnan(result))[0])
    with np.errstate(all="ignore"):
        values = zip(steps, _after_each_step(steps, x))  # noqa: B905 - strict needs Python 3.10
        operation = next(step[0] for step, value in values if np.isnan(value[where]))
    return (
        f"Input {name!r} holds {x[where]:g}, for which the {operation.capitalize()} ahead of its "
        "quantizer is undefined. Correct or clip such values, or scale the input as in training."
    )


def apply_function(function: str | None, y: Any, axes: tuple[int, ...], sets: Sequence[Any]) -> Any:
    """An output's last function. One of many values runs over `axes`, or each row of `sets`."""
    if len(sets):
        flat = y.reshape(len(y), math.prod(y.shape[1:])).copy()
        for members in sets:
            flat[:, members] = apply_function(function, flat[:, members], (2,), ())
        return flat.reshape(y.shape)
    if function in ("Softmax", "LogSoftmax"):
        y = y - y.max(axis=axes, keepdims=True)
        y = y - np.log(np.exp(y).sum(axis=axes, keepdims=True))
        return np.exp(y) if function == "Softmax" else y
    if function == "LpNormalization":
        length = np.sqrt((y * y).sum(axis=axes, keepdims=True))
        return y / np.where(length > 0, length, 1)
    if function == "Relu":
        return np.maximum(y, 0)
    return run_steps([(function, None)] if function else [], y)
