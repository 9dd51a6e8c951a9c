"""Converts a float model: trace it, place activation quantizers, replace its weight layers."""

from vecq_hw.conversion.convert import quantize

__all__ = ["quantize"]
