"""The stages of a streaming design. Each is one loop that takes a step every cycle."""

from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.design import Design, Scan
from vecq_hw.hardware.stages.lanewise import (
    Add,
    Embedding,
    Lanewise,
    Mul,
    Piecewise,
    Rescale,
    Table,
    Threshold,
)
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.plumbing import Concat, Convert, Drain, Fork, Input, Output
from vecq_hw.hardware.stages.windows import LineBuffer, Pool, Resample, Window

__all__ = [
    "Add", "Concat", "Convert", "Design", "Drain", "Embedding", "Fork", "Input", "Lanewise",
    "LineBuffer", "Mac", "Mul", "Output", "Piecewise", "Pool", "Resample", "Rescale", "Scan",
    "Stage", "Table", "Threshold", "Window",
]  # fmt: skip
