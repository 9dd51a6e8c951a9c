"""Writes a model as QONNX, once the file has been shown to compute what the model does."""

from __future__ import annotations

import json
import warnings
from typing import Any

import onnx
from torch import nn

import vecq_hw
from vecq_hw._files import StrPath, check_writable, write_file
from vecq_hw.data.description import METADATA_KEY as DESCRIPTION_KEY
from vecq_hw.data.description import DataDescription
from vecq_hw.errors import VecQError
from vecq_hw.export.check import check
from vecq_hw.export.tidy import Traced
from vecq_hw.export.tracing import quietly, trace
from vecq_hw.quant.calibration import activation_quantizers
from vecq_hw.quant.inventory import quantized_layers, require_finite
from vecq_hw.quant.running import (
    as_inputs,
    duplicate,
    explained,
    require_module,
    run_example,
    unwrapped,
)

_METADATA_KEY = "vecq_hw"
_METADATA_VERSION = 1


def export_qonnx(
    model: nn.Module,
    example_input: Any,
    path: StrPath,
    *,
    dynamo: bool | None = None,
    description: DataDescription | None = None,
) -> None:
    """Write `model`, as it computes in evaluation mode, to a QONNX file.

    First the file is run against the model, layer by layer, on the example and on three other
    inputs. It is written only if they agree to within float32 rounding. Outputs are named after
    the keys of a dictionary or the fields of a named tuple, if the model returns one.

    Args:
        model: A model from `quantize`, or one of VecQ or Brevitas layers. It is not changed.
        example_input: A tensor or a tuple of tensors, with a batch axis. The file gets its shapes.
        path: Where to write. A file that is there is replaced only if vecq-hw wrote it.
        dynamo: Chooses between torch's two exporters. Unset, the slower dynamo takes over if the
            other fails or gets the model wrong.
        description: What the input and the output mean, such as column and class names. It is
            stored in the file, and the commands read data files through it.

    Raises:
        VecQError: If the model does not run on the example, holds NaN or has no form in ONNX; if
            the file would differ from the model, with the first such layer named; if the
            description does not fit; or if `path` cannot be written. `path` is then left as it was.

    Example:
        >>> import tempfile, torch, vecq_hw
        >>> x = torch.rand(16, 4)
        >>> model = vecq_hw.quantize(torch.nn.Linear(4, 2), x[:1], weight_bits=4)
        >>> vecq_hw.calibrate(model, [x])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     vecq_hw.export_qonnx(model, x[:1], f"{folder}/model.onnx")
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
    traced = checked_trace(model, example_input, dynamo)
    proto = traced.proto
    proto.producer_name, proto.producer_version = "vecq-hw", vecq_hw.__version__
    entries = {_METADATA_KEY: _metadata(model, traced.layers)}
    if description is not None:
        description.check_model(*map(_sample_shape, (proto.graph.input[0], proto.graph.output[0])))
        entries[DESCRIPTION_KEY] = description.to_json()
    onnx.helper.set_model_props(proto, entries)
    write_file(path, proto.SerializeToString())


@quietly()
@explained("The model cannot be exported", "Use only operators that ONNX has")
def checked_trace(model: nn.Module, example_input: Any, dynamo: bool | None) -> Traced:
    """The first trace that agrees with the model. If none does, the first one's error is raised."""
    reference = duplicate(model).cpu().float().eval()
    inputs = as_inputs(reference, example_input)
    run_example(reference, inputs)  # both copies then share whatever a first run sets up
    errors = []
    for exporter in (False, True) if dynamo is None else (bool(dynamo),):
        try:
            traced = trace(duplicate(reference), inputs, exporter)
            check(traced, reference, inputs)
        except VecQError as error:
            errors.append(error)
        else:
            return traced
    raise errors[0]


def _sample_shape(tensor: onnx.ValueInfoProto) -> list[int]:
    return [size.dim_value for size in tensor.type.tensor_type.shape.dim[1:]]


def _metadata(model: nn.Module, modules: dict[str, str]) -> str:
    """Each VecQ layer's figures, under the name of its quantized weight tensor."""
    layers = quantized_layers(model)
    described = {
        tensor: {"name": layer, **layers[layer].figures()}
        for tensor, (layer, _, part) in ((t, m.rpartition(".")) for t, m in modules.items())
        if part == "weight_quant" and layer in layers
    }
    return json.dumps({"version": _METADATA_VERSION, "layers": described})
