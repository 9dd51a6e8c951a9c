"""The hardware plan that the HLS and Verilog back ends share. See docs/hardware-plan.md."""

from vecq_hw.hardware.packing import pack_weights
from vecq_hw.hardware.parts import Part
from vecq_hw.hardware.plan import Plan
from vecq_hw.hardware.plan_file import read_plan
from vecq_hw.hardware.planner import make_plan

__all__ = ["Part", "Plan", "make_plan", "pack_weights", "read_plan"]
