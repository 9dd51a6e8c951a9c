"""Reads an ONNX file, and refuses what cannot be a model that we compile."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError
from onnx import external_data_helper as external

from vecq_hw.errors import VecQError

MAX_FILE_BYTES = 2 << 30
MAX_ELEMENTS = 1 << 28
_PACKED_BITS = {"int2": 2, "int4": 4}


def load(path: Path) -> onnx.ModelProto:
    try:
        if path.is_dir():
            raise VecQError(f"{path} is a folder. Give the .onnx file in it.")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise VecQError(f"{path} is larger than the limit of 2 GiB for a model.")
        content = path.read_bytes()
        if content[4:8] == b"TFL3":
            raise _tflite_refusal(path)
        model = onnx.ModelProto.FromString(content)
    except OSError as error:
        raise VecQError(f"Cannot read {path}: {error.strerror}.") from None
    except (DecodeError, UnicodeDecodeError):
        model = onnx.ModelProto()
    if not (model.ir_version and model.graph.output and model.opset_import):
        raise VecQError(
            f"{path} is not an ONNX model, or is truncated. Export or copy it again; "
            "vecq_hw.export_qonnx writes one from a torch model."
        )
    outside = [t for t in tensors(model.graph) if external.uses_external_data(t)]
    if sum(math.prod(t.dims) for t in outside) * 4 > MAX_FILE_BYTES:
        raise VecQError(f"The external data of {path} is larger than the limit of 2 GiB.")
    for tensor in outside:
        _load_external(tensor, path.absolute().parent)
    return model


def _tflite_refusal(path: Path) -> VecQError:
    target = path.with_suffix(".onnx" if path.suffix != ".onnx" else ".converted.onnx")
    source, result = (shlex.quote(f"./{p}" if str(p)[0] == "-" else str(p)) for p in (path, target))
    return VecQError(
        f"{path} is a TensorFlow Lite model. Convert it to ONNX, and give that file:\n"
        "  pip install tensorflow tf2onnx\n"
        f"  python -m tf2onnx.convert --tflite {source} --output {result} --opset 17"
    )


def require_embedded(model: onnx.ModelProto) -> None:
    """A model in memory has no folder in which to look for external data."""
    for tensor in tensors(model.graph):
        if external.uses_external_data(tensor):
            raise VecQError(f"Tensor {tensor.name!r} has external data. Pass the model's path.")


def tensors(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    yield from graph.initializer
    for attribute in (a for node in graph.node for a in node.attribute):
        if attribute.HasField("t"):
            yield attribute.t
        if attribute.HasField("g"):
            yield from tensors(attribute.g)


def _load_external(tensor: onnx.TensorProto, folder: Path) -> None:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    try:
        file = (folder / location).resolve()
        if not file.is_relative_to(folder.resolve()):
            raise VecQError(
                f"Tensor {tensor.name!r} keeps its external data in {location!r}, outside the "
                "model's folder. Save the model with its data beside it, or in one file."
            )
        dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
        bits = _PACKED_BITS.get(dtype.name.removeprefix("u"), 8 * dtype.itemsize)
        size = -(-math.prod(tensor.dims) * bits // 8)
        offset = int(entries.get("offset", 0))
        if not file.is_file() or not 0 <= size <= file.stat().st_size - offset:
            raise ValueError("the file is missing or too short")
        with file.open("rb") as data:
            data.seek(offset)
            tensor.raw_data = data.read(size)
    except (OSError, ValueError, KeyError) as error:
        raise VecQError(
            f"Cannot read the external data of tensor {tensor.name!r} from {location!r}: "
            f"{error}. Copy that file along with the model."
        ) from None
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]
