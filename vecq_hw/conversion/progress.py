"""Shows how far a long conversion has come."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress as bars
from rich.console import Console

from vecq_hw.errors import VecQError

Progress = Callable[[int, int], None]

_LABEL = "Calibrating"
_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def reporting(progress: Progress | bool | None) -> Iterator[Progress]:
    """A function to call with the steps done and the steps in all."""
    if callable(progress):
        yield progress
    elif progress not in (None, False, True):
        raise VecQError(f"progress must be False or a function of (done, total), not {progress!r}.")
    elif progress is False:
        yield lambda done, total: None
    elif (console := Console(stderr=True)).is_terminal or console.is_jupyter:
        with bars.Progress(console=console, transient=True) as bar:
            task = bar.add_task(_LABEL)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        yield _Lines()


class _Lines:
    """For a log file: a line now and then, and none if the work is quick."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            print(f"{_LABEL}: {done / total:.0%}", file=sys.stderr, flush=True)
