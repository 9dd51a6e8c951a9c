"""The integer graph: what the compiler writes, and what every engine reads."""

# ruff: noqa: F401
# mypy: implicit-reexport
from vecq_hw.ir.edges import InputEdge, OutputEdge
from vecq_hw.ir.graph import Builder, Graph, Node, Scan, validate
from vecq_hw.ir.ops import (
    Add,
    Concat,
    Conv,
    Embedding,
    MatMul,
    Mul,
    Op,
    Pool,
    Resample,
    Reshape,
    Shuffle,
    Taps,
    Window,
)
from vecq_hw.ir.pointwise import Piecewise, Pointwise, Rescale, Table, Threshold
from vecq_hw.ir.types import Array, Grid, Tensor, Weights, bits_for, dtype_for
