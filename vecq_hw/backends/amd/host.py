"""What goes into host.py: the arithmetic of the edges, and their constants as literals."""

from __future__ import annotations

import inspect
import re
from typing import Any

import numpy as np

from vecq_hw.hardware import Plan
from vecq_hw.hardware.streams import Port
from vecq_hw.ir.edges import Edge, Step
from vecq_hw.sim import float_math


def float_math_source() -> str:
    """The simulator's own code for the edges, so that host.py cannot drift from it."""
    return inspect.getsource(float_math).split('"""', 2)[2].strip()


def host_inputs(plan: Plan) -> list[dict[str, str]]:
    edges = plan.graph.input_edges
    sources = list(dict.fromkeys(edge.name for edge in edges))
    return [
        _fields(
            port,
            edge,
            source=sources.index(edge.name),
            steps=_steps(edge.steps),
            rounding=edge.rounding,
            lo=port.tensor.lo,
            hi=port.tensor.hi,
        )
        for port, edge in zip(plan.inputs, edges, strict=True)
    ]


def host_outputs(plan: Plan) -> list[dict[str, str]]:
    return [
        _fields(
            port,
            edge,
            scale=np.asarray(edge.scale).tolist(),
            bias=np.asarray(edge.bias).tolist(),
            steps=_steps(edge.steps),
            sets=[members.tolist() for members in edge.sets],
            function=edge.function,
            final_steps=_steps(edge.final_steps),
            result_type=edge.dtype,
            axes=tuple(int(axis) + 1 for axis in edge.axes),
        )
        for port, edge in zip(plan.outputs, plan.graph.output_edges, strict=True)
    ]


def _steps(steps: tuple[Step, ...]) -> list[tuple[str, Any]]:
    """Constants become floats or lists of them, and so stay apart from the numbers of slots."""
    return [(name, np.asarray(operand).tolist()) for name, operand in steps]


def _fields(port: Port, edge: Edge, **more: Any) -> dict[str, str]:
    fields = {
        "shape": tuple(map(int, edge.shape)),
        "channels_first": bool(edge.channels_first),
        "image": port.tensor.shape,
        "dtype": port.dtype.str,
        "slots": port.beats * port.lanes,
    }
    literals = {k: re.sub(r"\binf\b", "np.inf", repr(v)) for k, v in (fields | more).items()}
    return {"name": ascii(edge.name)} | literals
