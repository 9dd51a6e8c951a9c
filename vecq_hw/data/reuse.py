"""Parses a table once, where its inputs and its labels are asked for one after the other."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")

#: The calls so far and their results. It is a list, as arguments need not be hashable.
_results: ContextVar[list[tuple[object, Any]] | None] = ContextVar("results", default=None)


@contextlib.contextmanager
def reusing_tables() -> Iterator[None]:
    """Keep what `reusable` readers give, until the block ends. Files must not change meanwhile."""
    token = _results.set([])
    try:
        yield
    finally:
        _results.reset(token)


def reusable(read: Callable[_P, _T]) -> Callable[_P, _T]:
    """Within `reusing_tables`, a call with the same arguments gives the same object."""

    @functools.wraps(read)
    def reader(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        results, call = _results.get(), (read, args, kwargs)
        if results is None:
            return read(*args, **kwargs)
        for earlier, result in results:
            if earlier == call:
                return result
        results.append((call, result := read(*args, **kwargs)))
        return result

    return reader
