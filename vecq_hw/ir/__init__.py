"""The integer graph: what the compiler writes, and what every engine reads."""

from vecq_hw.ir.edges import InputEdge, OutputEdge
from vecq_hw.ir.graph import Builder, Graph, Node, Scan, validate
from vecq_hw.ir.ops import (
    Add,
    Concat,
    Conv,
    Embedding,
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

__all__ = [
    "Add", "Array", "Builder", "Concat", "Conv", "Embedding", "Graph", "Grid", "InputEdge", "Mul",
    "Node", "Op", "OutputEdge", "Piecewise", "Pointwise", "Pool", "Resample", "Rescale", "Reshape",
    "Scan", "Shuffle", "Table", "Taps", "Tensor", "Threshold", "Weights", "Window", "bits_for",
    "dtype_for", "validate",
]  # fmt: skip
