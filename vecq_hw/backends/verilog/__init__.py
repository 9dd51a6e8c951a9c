"""The Verilog back end. See docs/verilog.md."""

from vecq_hw.backends.verilog.project import render
from vecq_hw.backends.verilog.simulation import load
from vecq_hw.backends.verilog.synthesis import synthesize

__all__ = ["load", "render", "synthesize"]
