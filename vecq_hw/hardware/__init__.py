"""The hardware plan that the HLS and Verilog back ends share. See docs/hardware-plan.md."""

from vecq_hw.hardware.parts import Part
from vecq_hw.hardware.plan import Plan
from vecq_hw.hardware.plan_file import read_plan
from vecq_hw.hardware.planner import make_plan
from vecq_hw.hardware.retrained import pack_weights

__all__ = ["Part", "Plan", "make_plan", "pack_weights", "read_plan"]
