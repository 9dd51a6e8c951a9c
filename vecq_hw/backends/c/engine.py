"""The host engine: runs a graph on this machine, through host/engine.c."""

from __future__ import annotations

import ctypes
import os
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw._cores import usable_cores
from vecq_hw.backends.c import library
from vecq_hw.backends.c.host import floats
from vecq_hw.backends.c.host.program import HostProgram
from vecq_hw.backends.c.structs import StructMemory, storage
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.sim.edges import decode

_FLOAT_INPUTS, _FLOAT_OUTPUTS = 1, 2
_FLOAT32 = np.dtype(np.float32)
#: A call cannot be interrupted, so `at_once` takes at most this many multiply-adds.
_SHORT_WORK = 50_000_000_000
#: Up to this many values, a Softmax is quicker in C than numpy's calls are.
_SHORT_SOFTMAX = 256


def load(graph: ir.Graph, *, threads: int | None = None, kernels: str | None = None) -> Engine:
    """The graph as a function from input codes to output codes, each (samples, H, W, C).

    Args:
        graph: What `compile_qonnx` returns.
        threads: The most that one call may use. By default, one per core.
        kernels: "plain", "avx2", "vnni" or "amx". By default the environment variable
            VECQ_HW_KERNELS, or else the fastest that the processor has.

    Returns:
        A function that takes a list with one array per input, and returns one per output.

    Raises:
        VecQError: If `threads` is below 1, the kernels do not run here, there is no C compiler,
            or a node is too large for the engine.

    Example:
        >>> engine = load(graph, threads=1)
        >>> (codes,) = engine([np.zeros((5, *graph.inputs[0].shape), int)])
        >>> codes.shape
        (5, 1, 1, 10)
    """
    threads = usable_cores() if threads is None else threads
    if threads < 1:
        raise VecQError(f"Cannot run on {threads} threads. Ask for one or more.")
    kernels = kernels or os.environ.get("VECQ_HW_KERNELS") or library.available()[-1]
    return Engine(graph, threads, kernels)


class Engine:
    """Any number of threads may call one engine at once."""

    def __init__(self, graph: ir.Graph, threads: int, kernels: str) -> None:
        self.threads, self.kernels = threads, kernels
        self._run = library.engine(kernels).vq_run
        self._run.argtypes, self._run.restype = [ctypes.c_char_p], ctypes.c_int64
        self._program = HostProgram(graph, library.tuning(kernels))
        self._request = struct.Struct(f"P3qPq{len(graph.inputs) + len(graph.outputs)}P").pack
        #: Working memory that no call is using, with its address. Fresh pages would cost more
        #: than a small model does.
        self._spare: list[tuple[Array, int]] = []
        # No reference to the graph itself, so that a weak cache of engines can let go of it.
        self._inputs, self._output_edges = graph.inputs, graph.output_edges
        self._codes = [(y.shape, storage(y)) for y in graph.outputs]
        self._floats = [(edge.shape, _FLOAT32) for edge in graph.output_edges]
        single = len(graph.inputs) == len(graph.outputs) == 1
        self._sample_shape = graph.input_edges[0].shape if single else None
        self._code_type = (
            floats.code_type(graph.input_edges[0], graph.inputs[0]) if single else None
        )
        self._gives_codes = all(map(floats.gives_codes, graph.output_edges, graph.outputs))
        self._softmax = library.engine(kernels).vq_certain_softmax
        self._softmax.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int64, ctypes.c_void_p]
        self._memory = StructMemory()
        self._softmaxes = [
            self._memory.pointer(params).value if params else None
            for params in map(floats.softmax, graph.output_edges, graph.outputs)
        ]

    def __call__(self, codes: Sequence[Array]) -> list[Array]:
        inputs = []
        for x, array in zip(self._inputs, codes, strict=True):
            if array.shape != (len(codes[0]), *x.shape):
                raise VecQError(
                    f"Expected codes of shape (samples, *{x.shape}), not {array.shape}."
                )
            if array.size and not x.lo <= array.min() <= array.max() <= x.hi:
                raise VecQError(f"Input codes must lie from {x.lo} to {x.hi}.")
            inputs.append(np.require(array, storage(x), ["C", "A"]))
        return self._launch(inputs, 0) or []

    def from_floats(self, inputs: Sequence[Array]) -> list[Array] | None:
        """The model's outputs for one float32 array (samples first) for each input edge.

        Returns None for whatever needs a closer look: another type or size, no samples, NaN,
        infinity, a token out of range, or over a quarter of an input's non-zero values clipped.
        """
        for x, array in zip(self._inputs, inputs, strict=True):
            fits = array.ndim and array.size == len(inputs[0]) * x.size == len(array) * x.size
            if array.dtype != np.float32 or not fits or not array.size or not array.flags.aligned:
                return None
        return self._through_edges([np.ascontiguousarray(x) for x in inputs])

    def at_once(self, x: Any) -> Array | None:
        """As `from_floats` for a model of one input and one output, with the least overhead.

        It also takes bytes. It returns None unless `x` is a contiguous batch of the input's shape,
        and soon done.
        """
        if type(x) is not np.ndarray or x.shape[1:] != self._sample_shape or not x.ndim:
            return None
        flags, dtype = x.flags, x.dtype
        if not (0 < len(x) * self._program.work <= _SHORT_WORK and flags.c_contiguous):
            return None
        if dtype == _FLOAT32 and flags.aligned:
            outputs = self._through_edges([x])
        elif dtype.char in "bB":
            is_codes = dtype.char == self._code_type
            outputs = (
                self._through_edges([x], 0) if is_codes else self.from_floats([x.astype(_FLOAT32)])
            )
        else:
            return None
        return outputs[0] if outputs else None

    def _through_edges(self, inputs: list[Array], edges: int = _FLOAT_INPUTS) -> list[Array] | None:
        if self._program.decodes:
            return self._launch(inputs, edges | _FLOAT_OUTPUTS)
        if (codes := self._launch(inputs, edges)) is None:
            return None
        if self._gives_codes:
            pairs = zip(self._output_edges, codes, strict=True)
            return [y.reshape(len(y), *edge.shape) for edge, y in pairs]
        return list(map(self._decode, self._output_edges, self._softmaxes, codes))

    def _decode(self, edge: ir.OutputEdge, softmax: int | None, codes: Array) -> Array:
        if softmax and codes.size <= _SHORT_SOFTMAX:
            y = np.empty((len(codes), *edge.shape), _FLOAT32)
            if self._softmax(softmax, codes.tobytes(), len(codes), y.ctypes.data):
                return y.astype(edge.dtype, copy=False)
        return decode(edge, codes)

    def _launch(self, inputs: list[Array], edges: int) -> list[Array] | None:
        """The outputs, or None if the engine found an input unusual."""
        count = len(inputs[0])
        forms = self._floats if edges & _FLOAT_OUTPUTS else self._codes
        outputs = [np.empty((count, *shape), dtype) for shape, dtype in forms]
        if not count:
            return outputs
        head = self._program.address, count, self.threads, edges
        ports = [array.ctypes.data for array in inputs + outputs]
        try:
            memory, address = self._spare.pop()
        except IndexError:
            memory, address = _allocate(0)
        while (status := self._run(self._request(*head, address, len(memory), *ports))) > 0:
            memory, address = _allocate(status)
        self._spare.append((memory, address))
        return None if status else outputs


def _allocate(size: int) -> tuple[Array, int]:
    try:
        memory = np.empty(size, np.uint8)
    except MemoryError:
        raise VecQError("The C engine ran out of memory. Run it on fewer threads.") from None
    return memory, memory.ctypes.data
