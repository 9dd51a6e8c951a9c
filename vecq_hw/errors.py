"""The errors that users are meant to read. The command line prints them without a traceback."""

from __future__ import annotations


class VecQError(Exception):
    """Bad input, an unsupported model or a missing tool. The text gives the cause and the fix."""


class UnsupportedError(VecQError):
    """A node or layer that cannot be converted, compiled or generated."""

    def __init__(self, node: str, cause: str, fix: str) -> None:
        super().__init__(node, cause, fix)
        self.node, self.cause, self.fix = node, cause, fix

    def __str__(self) -> str:
        return f"Node {self.node!r}: {self.cause}. Fix: {self.fix}."


class MissingToolError(VecQError):
    """An external program or header that the request needs is not installed."""


class SaturationWarning(UserWarning):
    """Most of an input is clipped by the model's first quantizer, so its scale is likely wrong."""


class AccuracyWarning(UserWarning):
    """A quantized model is far from its float model. The text gives the worst layer and the fix."""


class FootprintWarning(UserWarning):
    """A compiled model's thresholds and tables take far more memory than its weights."""
