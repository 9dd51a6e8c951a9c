"""Converts a float model, fits it to data, and measures what that cost."""

from vecq_hw.conversion.calibration import calibrate
from vecq_hw.conversion.comparison import Comparison, QuantizerHarm, compare, warn_if_ruined
from vecq_hw.conversion.convert import quantize

__all__ = ["Comparison", "QuantizerHarm", "calibrate", "compare", "quantize", "warn_if_ruined"]
