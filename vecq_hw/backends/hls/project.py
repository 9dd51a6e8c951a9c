"""A self-contained Vitis HLS project."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from vecq_hw import ir
from vecq_hw.backends import common
from vecq_hw.backends.amd import amd_files
from vecq_hw.backends.common import Files
from vecq_hw.backends.hls import cpp
from vecq_hw.backends.hls.kernels import kernels_of
from vecq_hw.backends.meaning import Meaning
from vecq_hw.backends.weight_files import weight_files
from vecq_hw.hardware import Plan, make_plan
from vecq_hw.hardware.parts import PARTS
from vecq_hw.hardware.stages.design import Scan
from vecq_hw.ir import Array

_PACKAGE = Path(__file__).parents[2]
#: Inside the package in a wheel, and beside it in a checkout.
TEMPLATES = (
    _PACKAGE if (_PACKAGE / "hls_templates").is_dir() else _PACKAGE.parent
) / "hls_templates"


def render(
    graph: ir.Graph,
    *,
    name: str = "model",
    vectors: Sequence[Array] | None = None,
    plan: Plan | None = None,
) -> Files:
    """The project's files. `vectors` holds the bench's codes for each input of the graph."""
    common.check_name(name)
    plan = (plan or make_plan(graph)).check_graph(graph)
    files = sources(plan, name) | _copies("tb/bounded/*") | {"plan.json": plan.to_json()}
    files |= Meaning.of(graph, name).files | amd_files(plan, name, "hls")
    files |= _fill(
        {f: f for f in ("Makefile", "hls_config.cfg", "script.tcl", "README.md")},
        plan,
        name,
        device=(plan.part or PARTS[0]).device,
        period=f"{1000 / plan.clock_mhz:.3f}",
        edges=graph.input_edges + graph.output_edges,
    )
    files |= weight_files(plan)
    codes, expected = common.bench_codes(graph, vectors)
    for port, frames in zip(plan.inputs + plan.outputs, [*codes, *expected], strict=True):
        files[f"vectors/{port.name}.hex"] = port.hex_lines(frames)
    return files


def sources(plan: Plan, name: str) -> Files:
    """The C++ of the design and of its bench."""
    kernels, ports = kernels_of(plan.design), plan.ports
    arguments = (f"\n    hls::stream<ap_axiu<{p.width}, 0, 0, 0>>& {p.name}" for p in ports)
    named = {f: f"{name}_{f}" for f in ("top.cpp", "top.hpp", "config.hpp", "weights.hpp")}
    return _copies("vecq/*.hpp", "tb/*.hpp") | _fill(
        named | {"bench.cpp": "bench.cpp"},
        plan,
        name,
        kernels=kernels,
        headers=sorted({kernel.header for kernel in kernels.values()}),
        scans=[stage for stage in kernels if isinstance(stage, Scan)],
        signature=f"void {name}_top({','.join(arguments)})",
        widest_port=max(port.width for port in ports),
    )


def _fill(targets: dict[str, str], plan: Plan, name: str, **values: object) -> Files:
    environment = common.templates(TEMPLATES / "project")
    environment.filters |= {"beat_type": cpp.beat_type, "stream_type": cpp.stream_type}
    values |= {"plan": plan, "name": name, "ports": plan.inputs + plan.outputs}
    values["meaning"] = Meaning.of(plan.graph, name)
    return {to: environment.get_template(f"{t}.j2").render(values) for t, to in targets.items()}


def _copies(*patterns: str) -> Files:
    paths = (path for pattern in patterns for path in sorted(TEMPLATES.glob(pattern)))
    return {path.relative_to(TEMPLATES).as_posix(): path.read_text("utf-8") for path in paths}
