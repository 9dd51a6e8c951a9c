"""What a quantizer rounds, as a function of one earlier value: a sum, or another quantizer's code.

With that function a staircase can be checked at any point, and not only where samples fall.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from vecq_hw.reference.moves import Picked, Selection
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.values import Formula, Real, Shape, spread


@dataclass(frozen=True)
class Curves:
    """Elements that each follow from one element of `root`, through moves and constants alone."""

    #: Which of the elements that were asked for, and their flat positions in `root`.
    rows: Array
    root: Real
    at: Array
    #: For some of `rows`, by their place in it: their values, were the root's as given.
    #: The chosen elements run along the last of three axes.
    function: Callable[[Array, Real], Real]


def curves(value: Real, index: Array) -> Iterator[Curves]:
    """Follow the elements at flat positions back. Those with no single root are left out."""
    if not value.varying or not len(index):
        return
    base = _base(value)
    if base is not value:
        for part in curves(base, spread(index, value.shape, base.shape)):
            yield replace(part, function=_after(part, value, base, index[part.rows]))
    elif isinstance(value, Selection) and not value.is_root:
        for rows, x, at in value.sources(index):
            yield from (replace(part, rows=rows[part.rows]) for part in curves(x, at))
    else:
        rows = np.flatnonzero(_has_two_roots(value, index))
        yield Curves(rows, value, index[rows], lambda _, root: root)


def _base(x: Real) -> Real:
    """The one value of which `x` is an elementwise function; else `x` itself."""
    if not isinstance(x, Formula) or x.is_root:
        return x
    bases = x.remembered("bases", lambda: {_base(y) for y in x.operands if y.varying})
    return next(iter(bases)) if len(bases) == 1 else x


def _has_two_roots(x: Real, index: Array) -> Array:
    """A join of an element with itself, by way of a transpose say, is no new sum."""
    if not isinstance(x, Formula) or x.is_root:
        return np.ones(len(index), bool)
    found = np.full((2, 2, len(index)), -1)
    for side, operand in zip(found, x.operands, strict=True):
        for part in curves(operand, spread(index, x.shape, operand.shape)):
            side[0, part.rows], side[1, part.rows] = id(part.root), part.at
    return np.asarray((found[:, 1] >= 0).all(axis=0) & (found[0] != found[1]).any(axis=0))


def _after(part: Curves, value: Real, base: Real, index: Array) -> Callable[[Array, Real], Real]:
    def function(chosen: Array, root: Real) -> Real:
        return _rebuilt(value, index[chosen], value.shape, {base: part.function(chosen, root)})

    return function


def _rebuilt(x: Real, index: Array, shape: Shape, done: dict[Real, Real]) -> Real:
    if x not in done:
        if x.varying:
            assert isinstance(x, Formula)
            done[x] = Formula(x.name, *(_rebuilt(y, index, shape, done) for y in x.operands))
        else:
            done[x] = Picked(x, spread(index, shape, x.shape)[None, None])
    return done[x]
