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
#: The kernels of other processors that run on any, built for less time than they would save.
_OTHER_KERNELS = [
    ("-std=c99", "-O1", "-DVQ_OWN_FLAGS", "-DVQ_VECTORIZE=0", f"-DVQ_KERNELS=VQ_{name}")
    for name in ("PLAIN", "PORTABLE", "ARM_DSP")
]
_UNITS = ("model", "model_edges", "driver")
#: Below this many multiply-adds, one process is faster than several.
_WORK_TO_SHARE = 1 << 26

Layout = tuple[tuple[int, ...], np.dtype[Any]]


class GeneratedProject:
    """Maps input codes to output codes, with the kernels that `make` takes on this machine.

    With `tuned` it also runs the plain kernels and those for microcontrollers, and gives the
    outputs of any that disagree with this machine's.
    """

    def __init__(self, graph: ir.Graph, *, tuned: bool = False) -> None:
        rendered = project.render(graph).items()
        files = {name: text for name, text in rendered if name.endswith((".c", ".h"))}
        template = common.templates(project.TEMPLATES).get_template("_driver.c.j2")
        files["driver.c"] = template.render(
            inputs=[c_type(storage(x)) for x in graph.inputs],
            outputs=[c_type(storage(y)) for y in graph.outputs],
        )
        self._driver = _build(files, _FLAGS, _UNITS)
        others = _OTHER_KERNELS if tuned else []
        self._others = [_build(files, (*f, "-DNO_EDGES"), ("model", "driver")) for f in others]
        self._macs = graph.macs
        self._inputs, self._outputs = (
            [(t.shape, storage(t)) for t in tensors] for tensors in (graph.inputs, graph.outputs)
        )
        self._given, self._results = (
            [(edge.shape, np.dtype(np.float32)) for edge in edges]
            for edges in (graph.input_edges, graph.output_edges)
        )

    def __call__(self, codes: Sequence[Array]) -> list[Array]:
        own = self._run(self._driver, codes)
        others = (self._run(driver, codes) for driver in self._others)
        return next((ys for ys in others if not all(map(np.array_equal, ys, own))), own)

    def _run(self, driver: Path, codes: Sequence[Array]) -> list[Array]:
        count = len(codes[0])
        workers = min(usable_cores(), count) if count * self._macs > _WORK_TO_SHARE else 1
        parts = zip(*(np.array_split(x, workers) for x in codes), strict=True)
        with ThreadPoolExecutor(workers) as pool:
            done = pool.map(lambda xs: _call(driver, "run", xs, self._inputs, self._outputs), parts)
            return [np.concatenate(ys) for ys in zip(*done, strict=True)]

    def encode(self, inputs: Sequence[Array]) -> list[Array]:
        """The project's helpers from the floats of each input edge to its codes."""
        return _call(self._driver, "encode", inputs, self._given, self._inputs)

    def decode(self, codes: Sequence[Array]) -> list[Array]:
        return _call(self._driver, "decode", codes, self._outputs, self._results)


def _build(files: common.Files, flags: Sequence[str], units: Sequence[str]) -> Path:
    compiler = [*library.compiler(), *flags]

    def build(folder: Path) -> None:
        sources, objects = ([unit + ending for unit in units] for ending in (".c", ".o"))
        common.run_tool([*compiler, "-MD", "-c", *sources], folder, "Compiling the C project")
        common.run_tool([*compiler, *objects, "-o", "driver", "-lm"], folder, "Linking it")

    return builds.cached("c", files, builds.tool_key(compiler), build) / "driver"


def _call(
    driver: Path,
    job: str,
    arrays: Sequence[Array],
    taken: Sequence[Layout],
    given: Sequence[Layout],
) -> list[Array]:
    records = np.empty(len(arrays[0]), _record(taken))
    for i, x in enumerate(arrays):
        records[f"f{i}"] = x.reshape(records[f"f{i}"].shape)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        records.tofile(folder / "in")
        common.run_tool([driver, job], folder, "The generated C code")
        results = np.fromfile(folder / "out", _record(given), len(records))
    return [results[f"f{i}"].reshape(-1, *shape) for i, (shape, _) in enumerate(given)]


def _record(layouts: Sequence[Layout]) -> np.dtype[Any]:
    """One sample's arrays, one after the other."""
    return np.dtype([("", dtype, (math.prod(shape),)) for shape, dtype in layouts])
