"""Measures what quantization cost: against the user's float model, and quantizer by quantizer."""

from vecq_hw.conversion.comparison.result import Comparison, QuantizerHarm
from vecq_hw.conversion.comparison.run import compare, warn_if_ruined

__all__ = ["Comparison", "QuantizerHarm", "compare", "warn_if_ruined"]
