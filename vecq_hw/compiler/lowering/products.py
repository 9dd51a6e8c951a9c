"""Matrix products of two activations."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vecq_hw import ir
from vecq_hw.compiler.algebra.expr import line
from vecq_hw.compiler.tensors import layout, linear
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.values import Activation
from vecq_hw.ir import Array


def matrix_product(cx: Context, a: Activation, b: Activation) -> Activation:
    """`a @ b` with numpy's broadcasting. Each matrix of the stack is a group of one MatMul."""
    for name, x in zip(cx.node.input, (a, b), strict=False):
        if cx.batch_axes.get(name, -2) >= max(len(x.shape) - 2, 0):
            raise cx.mixing()
    left = a.index[None] if len(a.shape) == 1 else a.index
    right = b.index[:, None] if len(b.shape) == 1 else b.index
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"matrices of shapes {a.shape} and {b.shape} cannot be multiplied")
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    left, right = (
        np.broadcast_to(x, (*stack, *x.shape[-2:])).reshape(-1, *x.shape[-2:])
        for x in (left, right)
    )
    if _runs_down(left) and _runs_down(right):  # Then the transposed product moves nothing.
        y = _stacked(
            cx, replace(b, index=right.swapaxes(1, 2)), replace(a, index=left.swapaxes(1, 2))
        )
        y = replace(y, index=y.index.swapaxes(1, 2))
    else:
        y = _stacked(cx, replace(a, index=left), replace(b, index=right))
    rows, columns = a.shape[-2:-1], b.shape[-1:] if len(b.shape) > 1 else ()
    return replace(y, index=y.index.reshape(*stack, *rows, *columns))


def _runs_down(index: Array) -> bool:
    """Whether neighbours in a column lie closer together in the tensor than those in a row."""
    down, across = (
        abs(int(pair[1]) - int(pair[0])) if len(pair) > 1 else math.inf
        for pair in (index[0, :2, 0], index[0, 0, :2])
    )
    return down < across


def _stacked(cx: Context, a: Activation, b: Activation) -> Activation:
    """The product of (groups, rows, terms) and (groups, terms, columns)."""
    (groups, rows, terms), columns = a.shape, b.shape[2]
    transposed = _runs_down(b.index)
    a, b = (
        _by_group(cx, a, a.index),
        _by_group(cx, b, b.index.swapaxes(1, 2) if transposed else b.index),
    )
    widths = linear.shared_bits(a, b, 60 - (terms - 1).bit_length())
    a, b = (linear.integer_multiples(cx, x, groups, n) for x, n in zip((a, b), widths, strict=True))
    tensor = cx.emit(ir.MatMul(groups, transposed), a.tensor, b.tensor)

    group = np.repeat(np.arange(groups), columns)
    left, right = (linear.linearize(cx, x)[1].gain.reshape(groups, -1)[group, 0] for x in (a, b))
    left_errors, right_errors = (x.errors.worst_channel().take(0 * group) for x in (a, b))
    errors = (left_errors * right_errors).scaled(terms)
    index = layout.positions((rows, groups, columns)).swapaxes(0, 1)
    meaning = line(left * right, 0 * left)
    y = Activation(tensor, index, meaning, errors, cx.node.name)
    return y.derive(meaning, errors, float_roundings=4 + math.sqrt(terms) / 4)


def _by_group(cx: Context, x: Activation, index: Array) -> Activation:
    """A tensor whose pixels are the rows of the matrices `index`, side by side."""
    wanted = index.swapaxes(0, 1).reshape(1, index.shape[1], -1)
    if wanted.shape[1] == x.tensor.pixels:
        wanted = wanted.reshape(*x.tensor.shape[:2], -1)
    return layout.arrange(cx, x, wanted)
