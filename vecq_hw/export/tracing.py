"""Turns a torch model into a QONNX graph, through Brevitas's exporter."""

from __future__ import annotations

import contextlib
import io
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from vecq_hw.errors import VecQError
from vecq_hw.export.labels import labelled
from vecq_hw.export.output_names import named_outputs
from vecq_hw.export.quantizers import StockQuantizers, refuse_unhandled
from vecq_hw.export.rewrites import Rewrites
from vecq_hw.export.tidy import Traced, tidy
from vecq_hw.export.watching import watching
from vecq_hw.quant import _brevitas
from vecq_hw.quant.running import run_example

_OPSET = 18


def trace(model: nn.Module, inputs: tuple[Tensor, ...], dynamo: bool) -> Traced:
    """The graph of `model`, which is in evaluation mode and is of no further use afterwards."""
    quantizers, rewrites = StockQuantizers(), Rewrites()
    with watching(model, quantizers.record), rewrites:
        output_names = [name for name, _ in named_outputs(run_example(model, inputs))]
    rewrites.recording = False
    names = [f"given.{index}" for index in range(len(inputs))]
    # Copies, as the model may change its input, and a tensor given twice would become one input.
    copies = tuple(x.clone() for x in inputs)
    with contextlib.ExitStack() as stack:
        quantizers.install(model, stack.enter_context(watching(model, labelled)))
        model.register_forward_hook(lambda _, __, result: plain_outputs(result))
        if rewrites.needed:
            stack.enter_context(rewrites)
        # Both take quadratic time: torch's self-test after each pass, and passes that `tidy` has.
        stack.enter_context(mock.patch.object(torch._C, "_jit_pass_lint", id, create=True))
        stack.enter_context(mock.patch.object(_brevitas.QONNXManager, "run_onnx_passes", False))
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "raw.onnx"
        try:
            raw = _brevitas.export_qonnx(
                model,
                args=copies if len(copies) > 1 else copies[0],
                export_path=str(path),
                input_names=names,
                dynamo=dynamo,
                opset_version=_OPSET,
                verbose=False,
                **({"optimize": False, "external_data": False} if dynamo else {}),
            )
        except (RuntimeError, TypeError, ValueError, AssertionError, AttributeError) as error:
            refuse_unhandled(model)
            cause = str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
            raise VecQError(
                f"The model cannot be exported: {cause}. Use only operators that ONNX has."
            ) from error
    return tidy(raw, names, output_names)


def plain_outputs(result: Any) -> tuple[Any, ...]:
    """The values in a model's result, in the order of the file's outputs."""
    return tuple(x for _, x in named_outputs(result))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide the exporters' logs and warnings."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    # On a failure the older exporter prints its whole graph, whatever `verbose` says.
    dump = mock.patch.object(torch._C, "_jit_onnx_log", create=True)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            dump,
            contextlib.redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(level)
