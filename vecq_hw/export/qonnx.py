"""Writes a model as QONNX through Brevitas's exporter."""

from __future__ import annotations

import contextlib
import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import onnx
import torch
from torch import Tensor, nn

import vecq_hw
from vecq_hw._files import StrPath, check_writable, write_file
from vecq_hw.data.description import METADATA_KEY as DESCRIPTION_KEY
from vecq_hw.data.description import DataDescription
from vecq_hw.errors import VecQError
from vecq_hw.export.labels import attach_labels
from vecq_hw.export.tidy import tidy
from vecq_hw.quant import _brevitas
from vecq_hw.quant.calibration import activation_quantizers
from vecq_hw.quant.inventory import quantized_layers, require_finite
from vecq_hw.quant.running import as_inputs, duplicate, require_module, run_example, unwrapped

_METADATA_KEY = "vecq_hw"
_METADATA_VERSION = 1
_OPSET = 18


def export_qonnx(
    model: nn.Module,
    example_input: Any,
    path: StrPath,
    *,
    dynamo: bool | None = None,
    description: DataDescription | None = None,
) -> None:
    """Write `model`, as it computes in evaluation mode, to `path`. The model is not changed.

    `example_input` is a tensor or a tuple of tensors, and gives the file its shapes. `dynamo`
    chooses between torch's exporters. Unset, the slower dynamo takes over if the other fails.
    `description` says what the input and the output mean, and is stored in the file.
    """
    require_module(model, "export_qonnx")
    if not isinstance(description, DataDescription | None):
        raise VecQError(
            f"description must be a vecq_hw.data.DataDescription, not {type(description).__name__}."
        )
    check_writable(path)
    require_finite(model)
    if any(quantizer.batches == 0 for quantizer in activation_quantizers(model)):
        warnings.warn(
            "Some activation ranges have not been measured on data. "
            "Train the model or call vecq_hw.calibrate before exporting it.",
            stacklevel=2,
        )
    model = unwrapped(model)
    with _quietly():
        proto, modules = tidy(_trace(model, example_input, dynamo))
    proto.producer_name, proto.producer_version = "vecq-hw", vecq_hw.__version__
    entries = {_METADATA_KEY: _metadata(model, modules)}
    if description is not None:
        description.check_model(*map(_sample_shape, (proto.graph.input[0], proto.graph.output[0])))
        entries[DESCRIPTION_KEY] = description.to_json()
    onnx.helper.set_model_props(proto, entries)
    write_file(path, proto.SerializeToString())


def _sample_shape(tensor: onnx.ValueInfoProto) -> list[int]:
    return [size.dim_value for size in tensor.type.tensor_type.shape.dim[1:]]


def _trace(model: nn.Module, example_input: Any, dynamo: bool | None) -> onnx.ModelProto:
    frozen = duplicate(model).cpu().float().eval()
    inputs = as_inputs(frozen, example_input)
    run_example(frozen, inputs)
    for module in frozen.modules():
        if isinstance(module, nn.AdaptiveAvgPool1d | nn.AdaptiveAvgPool2d):
            module.register_forward_hook(_enlarged_by_resize)
    attach_labels(frozen)
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _brevitas.export_qonnx(
                frozen,
                args=inputs if len(inputs) > 1 else inputs[0],
                export_path=str(Path(folder) / "raw.onnx"),
                dynamo=bool(dynamo),
                opset_version=_OPSET,
                verbose=False,
                **({"optimize": False, "external_data": False} if dynamo else {}),
            )
    except (RuntimeError, TypeError, ValueError) as error:
        if dynamo is None:
            with contextlib.suppress(VecQError):
                return _trace(model, example_input, dynamo=True)
        cause = str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
        raise VecQError(
            f"The model cannot be exported: {cause}. Use only operators that ONNX has."
        ) from error


def _enlarged_by_resize(pool: nn.Module, inputs: tuple[Tensor], result: Tensor) -> Tensor:
    """An adaptive pool that enlarges, as VGG's does on small images, only repeats values."""
    before, after = ([int(size) for size in x.shape[2:]] for x in (inputs[0], result))
    if before != after and not any(new % old for old, new in zip(before, after, strict=True)):
        return nn.functional.interpolate(inputs[0], after)
    return result


def _metadata(model: nn.Module, modules: dict[str, str]) -> str:
    """Each VecQ layer's figures, under the name of its quantized weight tensor."""
    layers = quantized_layers(model)
    described = {
        tensor: {"name": layer, **layers[layer].figures()}
        for tensor, (layer, _, part) in ((t, m.rpartition(".")) for t, m in modules.items())
        if part == "weight_quant" and layer in layers
    }
    return json.dumps({"version": _METADATA_VERSION, "layers": described})


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide the exporters' logs and warnings."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    # On a failure the older exporter prints its whole graph, whatever `verbose` says.
    dump = mock.patch.object(torch._C, "_jit_onnx_log", create=True)
    try:
        with warnings.catch_warnings(action="ignore"), dump:
            yield
    finally:
        logging.disable(level)
