"""The stages of a streaming design. Each is one loop that takes a step every cycle.

A module here has all that the plan knows of its stages: their sizes, their timing, what they are
built from, and how a node is lowered to them.
"""

# Importing a module registers its functions with `lowering.lower`.
from vecq_hw.hardware.stages import (  # noqa: F401
    lanewise,
    line_buffers,
    mac,
    matmul,
    plumbing,
    pool,
    requantizers,
)
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.design import Design

__all__ = ["Design", "Stage"]
