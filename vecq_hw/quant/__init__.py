"""VecQ: the method, and its Brevitas quantizers for weights and activations."""

from __future__ import annotations

import importlib
from typing import Any

from vecq_hw.quant.inventory import quantized_layers, set_weight_bits
from vecq_hw.quant.method import drive, modulus_loss, orientation_loss, steer, vecq, vector_loss
from vecq_hw.quant.norms import freeze_norms
from vecq_hw.quant.template import template_lambda
from vecq_hw.quant.weights import VecQWeight

__all__ = [
    "VecQWeight",
    "drive",
    "freeze_norms",
    "modulus_loss",
    "orientation_loss",
    "quantized_layers",
    "set_weight_bits",
    "steer",
    "template_lambda",
    "vecq",
    "vector_loss",
]


def __getattr__(name: str) -> Any:
    # Version 0.1 offered these here too.
    if name in ("calibrate", "quantize"):
        return getattr(importlib.import_module("vecq_hw"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
