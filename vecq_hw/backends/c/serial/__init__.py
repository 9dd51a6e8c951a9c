"""What lets a C project answer `verify --port`: the serial protocol, and a firmware for QEMU."""

from __future__ import annotations

from pathlib import Path

from vecq_hw import ir
from vecq_hw.backends import common
from vecq_hw.backends.c.structs import c_type, storage
from vecq_hw.device.digest import digest_of
from vecq_hw.device.protocol import code_type, line_bytes


def serial_files(graph: ir.Graph, name: str) -> common.Files:
    """The files to add to the project `name`."""
    inputs, outputs = (
        [
            {
                "name": f"{kind}{i}",
                "macro": f"{name}_{kind}{i}".upper(),
                "type": c_type(storage(tensor)),
                "bytes": code_type(tensor).itemsize,
                "tensor": tensor,
            }
            for i, tensor in enumerate(tensors)
        ]
        for kind, tensors in (("input", graph.inputs), ("output", graph.outputs))
    )
    context = {
        "name": name,
        "NAME": name.upper(),
        "inputs": inputs,
        "outputs": outputs,
        "request_bytes": line_bytes(*graph.inputs),
        "digest": digest_of(graph),
    }
    templates = common.templates(Path(__file__).parent)
    return {
        source.replace("model", name): templates.get_template(f"{source}.j2").render(context)
        for source in ("model_serial.h", "model_serial.c", "cortex-m4/model_firmware.c")
    }
