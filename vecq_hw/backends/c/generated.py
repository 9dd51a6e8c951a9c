"""Builds the project that `generate` writes, and runs it in a process of its own."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw._cores import usable_cores
from vecq_hw.backends import builds, common
from vecq_hw.backends.c import library, project
from vecq_hw.backends.c.structs import c_type, storage
from vecq_hw.ir import Array

#: As in the project's Makefile.
_FLAGS = ("-std=c99", "-O2")
_UNITS = ("model", "model_edges", "driver")
#: Below this many multiply-adds, one process is faster than several.
_WORK_TO_SHARE = 1 << 26

Layout = tuple[tuple[int, ...], np.dtype[Any]]


class GeneratedProject:
    """Maps input codes to output codes. `tuned` takes the kernels that a Cortex-M4 would."""

    def __init__(self, graph: ir.Graph, *, tuned: bool = False) -> None:
        compiler = [*library.compiler(), *_FLAGS, f"-DVQ_DSP={int(tuned)}"]
        files = {n: text for n, text in project.render(graph).items() if n.endswith((".c", ".h"))}
        template = common.templates(library.FOLDER / "host").get_template("driver.c.j2")
        files["driver.c"] = template.render(
            inputs=[c_type(storage(x)) for x in graph.inputs],
            outputs=[c_type(storage(y)) for y in graph.outputs],
        )

        def build(folder: Path) -> None:
            sources, objects = ([unit + ending for unit in _UNITS] for ending in (".c", ".o"))
            common.run_tool([*compiler, "-MD", "-c", *sources], folder, "Compiling the C project")
            common.run_tool([*compiler, *objects, "-o", "driver", "-lm"], folder, "Linking it")

        self._driver = builds.cached("c", files, builds.tool_key(compiler), build) / "driver"
        self._macs = graph.macs
        self._inputs, self._outputs = (
            [(t.shape, storage(t)) for t in tensors] for tensors in (graph.inputs, graph.outputs)
        )
        self._given, self._results = (
            [(edge.shape, np.dtype(np.float32)) for edge in edges]
            for edges in (graph.input_edges, graph.output_edges)
        )

    def __call__(self, codes: Sequence[Array]) -> list[Array]:
        count = len(codes[0])
        workers = min(usable_cores(), count) if count * self._macs > _WORK_TO_SHARE else 1
        parts = zip(*(np.array_split(x, workers) for x in codes), strict=True)
        with ThreadPoolExecutor(workers) as pool:
            done = pool.map(lambda xs: self._call("run", xs, self._inputs, self._outputs), parts)
            return [np.concatenate(ys) for ys in zip(*done, strict=True)]

    def encode(self, inputs: Sequence[Array]) -> list[Array]:
        """The project's helpers from the floats of each input edge to its codes."""
        return self._call("encode", inputs, self._given, self._inputs)

    def decode(self, codes: Sequence[Array]) -> list[Array]:
        return self._call("decode", codes, self._outputs, self._results)

    def _call(
        self, job: str, arrays: Sequence[Array], taken: Sequence[Layout], given: Sequence[Layout]
    ) -> list[Array]:
        records = np.empty(len(arrays[0]), _record(taken))
        for i, x in enumerate(arrays):
            records[f"f{i}"] = x.reshape(records[f"f{i}"].shape)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            records.tofile(folder / "in")
            common.run_tool([self._driver, job], folder, "The generated C code")
            results = np.fromfile(folder / "out", _record(given), len(records))
        return [results[f"f{i}"].reshape(-1, *shape) for i, (shape, _) in enumerate(given)]


def _record(layouts: Sequence[Layout]) -> np.dtype[Any]:
    """One sample's arrays, one after the other."""
    return np.dtype([("", dtype, (math.prod(shape),)) for shape, dtype in layouts])
