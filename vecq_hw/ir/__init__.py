"""The integer graph: what the compiler writes, and what every engine reads."""

# ruff: noqa: F401, F403
# mypy: implicit-reexport
from vecq_hw.ir.edges import InputEdge, OutputEdge
from vecq_hw.ir.graph import Builder, Graph, Node, Scan, validate
from vecq_hw.ir.ops import *
from vecq_hw.ir.pointwise import *
from vecq_hw.ir.types import Array, Grid, Tensor, Weights, bits_for, dtype_for
