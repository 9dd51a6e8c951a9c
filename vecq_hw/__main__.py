"""Starts the command line so that Ctrl-C, whenever it comes, ends it without a traceback."""

from __future__ import annotations

import os
import signal
import sys
from types import FrameType
from typing import Any, NoReturn

_INTERRUPTED = 130
_SHOW_CURSOR = b"\x1b[?25h\n"


def main() -> None:
    interrupted = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        # A compiled module that is interrupted while it loads may abort, or print the error.
        if interrupted or _importing(frame):
            _exit_now()
        interrupted = True
        raise KeyboardInterrupt

    def unraisable(event: Any) -> None:
        if interrupted:  # inside a finalizer or a callback, where Python would print and go on
            _exit_now()
        sys.__unraisablehook__(event)

    listening = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        try:
            if listening:
                sys.unraisablehook = unraisable
                signal.signal(signal.SIGINT, interrupt)
            from vecq_hw.cli import main as commands

            commands.main()
        finally:
            if listening:  # Python's own shutdown runs code too
                signal.signal(signal.SIGINT, lambda *_: _exit_now())
    except BaseException as error:
        # Libraries turn an interrupt into errors of their own.
        if interrupted or isinstance(error, KeyboardInterrupt):
            sys.exit(_INTERRUPTED)
        raise


def _importing(frame: FrameType | None) -> bool:
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False


def _exit_now() -> NoReturn:
    if os.isatty(2):  # a progress bar hides the cursor
        os.write(2, _SHOW_CURSOR)
    os._exit(_INTERRUPTED)


if __name__ == "__main__":
    main()
