"""Concat. Each part keeps its own scale and function, on channels of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra.expr import Clamp, Combine, Expr, line
from vecq_hw.compiler.lowering.arithmetic import Term, number
from vecq_hw.compiler.lowering.early import input_part_quantized, integer_operand
from vecq_hw.compiler.tensors import layout
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.error_bounds import ErrorBounds
from vecq_hw.compiler.tensors.values import (
    Activation,
    Constant,
    Normalized,
    QuantizedConstant,
    Unquantized,
    Value,
)


def concat(cx: Context) -> Value:
    operands, axis = [cx.operand(i) for i in range(len(cx.node.input))], cx.attribute("axis")
    if all(isinstance(value, Constant) for value in operands):
        return _concat_constants([cx.constant(i) for i in range(len(operands))], axis)
    (axis,) = cx.across(operands[0].shape, [axis])
    if any(isinstance(value, Constant) for value in operands):
        return _with_constants(cx, operands, axis)
    parts, start = [], 0
    for i, value in enumerate(operands):
        span, start = slice(start, start + value.shape[axis]), start + value.shape[axis]
        if isinstance(value, Unquantized):
            value = input_part_quantized(cx, i, axis, span)
        parts.append(cx.integer(value.logits if isinstance(value, Normalized) else value))
    result = _concat_activations(cx, parts, axis)
    if any(isinstance(value, Normalized) for value in operands):
        return _with_softmaxes(cx, operands, result, axis)
    return result


def _with_constants(cx: Context, operands: list[Value], axis: int) -> Value:
    """As for a class token. Repeated values make room, and a gain of zero clears them."""
    parts = [integer_operand(cx, i) for i, x in enumerate(operands) if not isinstance(x, Constant)]
    x = parts[0] if len(parts) == 1 else _concat_activations(cx, parts, axis)
    kept = np.concatenate([np.full(v.shape[axis], not isinstance(v, Constant)) for v in operands])
    x = layout.settle(cx, replace(x, index=x.index.take(np.maximum(kept.cumsum() - 1, 0), axis)))
    given = np.concatenate([v.exact for v in operands if isinstance(v, Constant)], axis)
    offsets = np.zeros([*given.shape[:axis], len(kept), *given.shape[axis + 1 :]], object)
    offsets[(slice(None),) * axis + (~kept,)] = given
    gains = kept.astype(int).reshape(-1, *[1] * (len(x.shape) - axis - 1))
    return Term(cx, x).affine(number(gains), number(offsets)).value


def _with_softmaxes(
    cx: Context, operands: list[Value], logits: Activation, axis: int
) -> Normalized:
    softmaxes = [value for value in operands if isinstance(value, Normalized)]
    first, *others = dict.fromkeys(value.function for value in softmaxes)
    if others:
        raise cx.refusal(f"it joins a {first} and a {others[0]}", "make them two outputs")
    groups, count = [], 0
    for value in operands:
        group = value.group if isinstance(value, Normalized) else np.full(value.shape, -1)
        groups.append(np.where(group < 0, -1, group + count))
        count += int(group.max()) + 1
    return replace(
        softmaxes[0], logits=logits, group=np.concatenate(groups, axis), concatenated=True
    )


def _concat_activations(cx: Context, parts: list[Activation], axis: int) -> Activation:
    if cx.node.output[0] not in cx.bound_for_outputs and _are_runs_of_pixels(parts, axis):
        return _one_after_another(cx, parts, axis)
    spatial = layout.other_axes(parts[0], axis)
    vectors = all(x.index.size == x.shape[axis] for x in parts)
    # Functions that differ by channel would have to be rounded to share one, but need not be yet.
    keep_apart = cx.node.output[0] in cx.bound_for_outputs and any(
        x.line is None and layout.mixes_functions(x, spatial) for x in parts if len(spatial) <= 2
    )
    if len(spatial) > 2 or vectors or keep_apart:
        parts = [layout.flatten(cx, x) for x in parts]
    else:
        parts = [layout.view(cx, x, spatial)[0] for x in parts]
    tensor = parts[0].tensor
    for x in parts[1:]:
        tensor = cx.emit(ir.Concat(), tensor, x.tensor)
    counts = [x.tensor.channels for x in parts]
    indices = [
        x.index // count * tensor.channels + x.index % count + start
        for x, count, start in zip(parts, counts, np.cumsum([0, *counts]).tolist(), strict=False)
    ]
    errors = ErrorBounds.concatenate([x.errors for x in parts])
    layer = next((x.layer for x in parts if x.layer), None)
    return Activation(tensor, np.concatenate(indices, axis), _side_by_side(parts), errors, layer)


def _are_runs_of_pixels(parts: list[Activation], axis: int) -> bool:
    """Whether `axis` counts the pixels of parts that share one grid, as tokens and anchors do."""
    forms = [x.line for x in parts]
    if not all(forms) or max(x.tensor.pixels for x in parts) == 1:
        return False
    grids = {(g, o) for form in forms if form for g, o in zip(form.gain, form.offset, strict=True)}
    pixel = np.moveaxis(parts[0].index, axis, 0)[0]
    return len(grids) == 1 and all(
        x.tensor.shape == (*x.tensor.shape[:2], pixel.size)
        and layout.is_whole(x)
        and (np.moveaxis(x.index, axis, 0) % pixel.size == pixel).all()
        for x in parts
    )


def _one_after_another(cx: Context, parts: list[Activation], axis: int) -> Activation:
    """Each part becomes one long pixel, so that nothing is transposed."""
    tensor, *others = (cx.emit(ir.Reshape((1, 1, x.tensor.size)), x.tensor) for x in parts)
    indices, errors = [parts[0].index], parts[0].errors
    for x, other in zip(parts[1:], others, strict=True):
        indices.append(x.index + tensor.size)
        tensor, errors = cx.emit(ir.Concat(), tensor, other), errors.larger(x.errors)
    channels = parts[0].tensor.channels
    tensor = cx.emit(ir.Reshape((1, tensor.size // channels, channels)), tensor)
    return replace(parts[0], tensor=tensor, index=np.concatenate(indices, axis), errors=errors)


def _concat_constants(parts: list[Constant], axis: int) -> Constant:
    grids = [part for part in parts if isinstance(part, QuantizedConstant)]
    if len(grids) == len(parts):
        scale = np.concatenate([g.scales[g.which] for g in grids], axis)
        return QuantizedConstant.on_grid(
            np.concatenate([g.codes for g in grids], axis), scale, grids[0].origin
        )
    exactly = grids or any(part.computed is not None for part in parts)
    computed = np.concatenate([part.exact for part in parts], axis) if exactly else None
    return Constant(np.concatenate([part.value for part in parts], axis), computed)


def _side_by_side(parts: list[Activation]) -> Expr:
    """One expression that gives each part's function on that part's channels."""
    forms = [form for x in parts if (form := x.expr.clamped_line())]
    if len(forms) == len(parts):
        gain, offset, lo, hi = map(np.concatenate, zip(*forms, strict=True))
        return (
            line(gain, offset) if all(x.line for x in parts) else Clamp(line(gain, offset), lo, hi)
        )
    owner = np.repeat(range(len(parts)), [x.tensor.channels for x in parts])
    total: Expr | None = None
    for i, x in enumerate(parts):
        mask = (owner == i).astype(int).astype(object)
        # Each function sees only the range that it was shown to be defined on.
        own = Clamp(line(0 * mask + 1, 0 * mask), 0 * mask + x.tensor.lo, 0 * mask + x.tensor.hi)
        term = x.expr.take(np.maximum(np.cumsum(owner == i) - 1, 0)).of(own).affine(mask, 0 * mask)
        total = term if total is None else Combine("add", total, term)
    assert total is not None
    return total
