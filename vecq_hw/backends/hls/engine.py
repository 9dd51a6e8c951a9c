"""C simulation of the generated code with the host's compiler."""

from __future__ import annotations

import importlib.util
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from vecq_hw import ir
from vecq_hw.backends import builds, common
from vecq_hw.backends.hls.project import sources
from vecq_hw.errors import MissingToolError, VecQError
from vecq_hw.hardware import Plan, make_plan, pack_weights
from vecq_hw.ir import Array

#: One translation unit, since most of a small build goes into reading ap_int.h.
_FLAGS = ("-std=c++14", "-O3", "-w", "-include", "model_top.cpp", "bench.cpp")


def load(graph: ir.Graph, *, plan: Plan | None = None) -> Callable[[Sequence[Array]], list[Array]]:
    """Build the design once. The result maps input codes to output codes, for any batch."""
    compiler = common.find_tool("CXX", ("g++", "clang++", "c++"), "Install g++ or clang++")
    command = [
        *compiler,
        "-isystem",
        str(vendor_headers()),
        *_FLAGS,
        "-MD",
        "-MF",
        "bench.d",
        "-o",
        "bench",
    ]
    plan = (plan or make_plan(graph)).check_graph(graph)
    built = builds.cached(
        "hls",
        sources(plan, "model"),
        builds.tool_key(command),
        lambda folder: common.run_tool(command, folder, "Compiling the HLS code"),
    )

    weights = pack_weights(plan) if plan.load_weights else b""

    def run(codes: Sequence[Array]) -> list[Array]:
        if not len(codes[0]):
            return [np.zeros((0, *y.shape), np.int64) for y in graph.outputs]
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            for port, frames in zip(plan.inputs, codes, strict=True):
                (folder / f"{port.name}.bin").write_bytes(port.pack(frames))
            if weights:
                (folder / "weights.bin").write_bytes(weights)
            # hls::stream only prints a warning when it is misused, and carries on.
            text = common.run_tool([built / "bench", "."], folder, "The HLS simulation")
            if "WARNING" in text:
                raise VecQError(f"The HLS simulation misused a stream:\n{text[:500]}")
            return [p.unpack((folder / f"{p.name}.bin").read_bytes()) for p in plan.outputs]

    return run


def vendor_headers() -> Path:
    """The folder of ap_int.h and hls_stream.h: that of Vitis, else that of hls4ml."""
    roots = (os.environ.get(variable) for variable in ("XILINX_HLS", "XILINX_VITIS"))
    folders = [Path(root).absolute() / "include" for root in roots if root]
    if (spec := importlib.util.find_spec("hls4ml")) and spec.origin:
        folders.append(Path(spec.origin).parent / "templates" / "vivado" / "ap_types")
    for folder in folders:
        if (folder / "ap_int.h").is_file():
            return folder
    raise MissingToolError(
        "Cannot find ap_int.h. Run `pip install hls4ml`, or source the settings64.sh of Vitis."
    )
