"""The stages of a streaming design. Each is one loop that takes a step every cycle."""

# ruff: noqa: F401
# mypy: implicit-reexport
from vecq_hw.hardware.stages.base import Stage
from vecq_hw.hardware.stages.circuit import Circuit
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
from vecq_hw.hardware.stages.matmul import MatMul
from vecq_hw.hardware.stages.plumbing import Concat, Convert, Drain, Fork, Input, Output
from vecq_hw.hardware.stages.windows import LineBuffer, Patches, Pool, Resample, Window
