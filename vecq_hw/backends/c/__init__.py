"""Integer-only C: projects for microcontrollers, and the engine that runs on the host."""

from vecq_hw.backends.c.engine import load
from vecq_hw.backends.c.memory import Footprint, footprint
from vecq_hw.backends.c.project import render

__all__ = ["Footprint", "footprint", "load", "render"]
