"""From a PyTorch network to integer-only FPGA and microcontroller code.

Names load on first use, so that the deployment half never imports torch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from vecq_hw.errors import AccuracyWarning, VecQError

if TYPE_CHECKING:
    from vecq_hw.compiler import compile_qonnx
    from vecq_hw.conversion import calibrate, compare, quantize
    from vecq_hw.engines import generate, simulate
    from vecq_hw.export import export_qonnx

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "VecQError",
    "calibrate",
    "compare",
    "compile_qonnx",
    "export_qonnx",
    "generate",
    "quantize",
    "simulate",
]

_HOMES = {
    "calibrate": "conversion",
    "compare": "conversion",
    "compile_qonnx": "compiler",
    "export_qonnx": "export",
    "generate": "engines",
    "quantize": "conversion",
    "simulate": "engines",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vecq_hw' has no attribute {name!r}")
    return getattr(importlib.import_module(f"vecq_hw.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
