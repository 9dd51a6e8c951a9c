"""Small QONNX models with inputs. `PITFALLS` run on every engine, `KINDS` on numpy and C."""

from tests.compiler.cases import activations, arithmetic, attention, edges, layers, topology
from tests.compiler.cases.registry import KINDS, PITFALLS

CASES = PITFALLS | KINDS

__all__ = [
    "CASES",
    "KINDS",
    "PITFALLS",
    "activations",
    "arithmetic",
    "attention",
    "edges",
    "layers",
    "topology",
]
