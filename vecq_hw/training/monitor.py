"""How a long job tells its caller what it is doing."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

Advance = Callable[[int], None]


class Monitor:
    """Shows nothing. The command line overrides both methods."""

    def say(self, line: str) -> None:
        """Take one line of news."""

    def stage(
        self, label: str, total: int | None = None
    ) -> contextlib.AbstractContextManager[Advance]:
        """Span one stage of `total` units, and yield a function that counts the units done."""
        return contextlib.nullcontext(lambda _: None)
