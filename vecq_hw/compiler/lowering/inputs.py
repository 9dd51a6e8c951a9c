"""The model's inputs: their shapes, their layouts, and the format of an unquantized one."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import onnx

from vecq_hw import ir
from vecq_hw.compiler.reading.loader import MAX_ELEMENTS
from vecq_hw.compiler.tensors.context import Context
from vecq_hw.compiler.tensors.layout import View
from vecq_hw.compiler.tensors.values import Activation, Unquantized
from vecq_hw.errors import VecQError
from vecq_hw.ir.edges import EXACT

FORMAT_EXAMPLES = "uint8, uint8/255, int6*0.25 or fixed<16,6>"


@dataclass(frozen=True)
class InputFormat:
    """An input is `scale` times an integer from `lo` to `hi`."""

    lo: int
    hi: int
    scale: Fraction | None
    text: str

    @classmethod
    def parse(cls, text: str) -> InputFormat:
        plain = text.replace(" ", "").lower()
        number = r"[\d.]{1,20}(?:e-?\d\d?)?"
        try:
            if found := re.fullmatch(r"(?:ap_)?(u?)fixed<(\d\d?),(-?\d\d?)>", plain):
                scale: Fraction | None = Fraction(2) ** (int(found[3]) - int(found[2]))
            elif found := re.fullmatch(rf"(u?)int(\d\d?)(?:([*/])({number}))?", plain):
                scale = Fraction(found[4]) ** (1 if found[3] == "*" else -1) if found[3] else None
        except (ValueError, ZeroDivisionError):
            found = None
        if not found or not 1 <= int(found[2]) <= 24 or scale == 0:
            raise VecQError(
                f"{text!r} is no input format. Use up to 24 bits, like {FORMAT_EXAMPLES}."
            )
        lo = 0 if found[1] else -(1 << (int(found[2]) - 1))
        return cls(lo, lo + (1 << int(found[2])) - 1, scale, text)


def element_type(info: onnx.ValueInfoProto) -> np.dtype[np.generic]:
    try:
        return np.dtype(onnx.helper.tensor_dtype_to_np_dtype(info.type.tensor_type.elem_type))
    except KeyError:
        raise VecQError(f"Input {info.name!r} is not a tensor of numbers.") from None


def batch_size(infos: list[onnx.ValueInfoProto]) -> int:
    """The batch size that the file was exported for; 1 if it is left open."""
    sizes = {max(dim.dim_value, 1) for x in infos for dim in x.type.tensor_type.shape.dim[:1]}
    if len(sizes) != 1:
        raise VecQError("The model needs inputs that all have the batch as their first axis.")
    return sizes.pop()


def takes_many(info: onnx.ValueInfoProto) -> bool:
    return any(dim.dim_value != 1 for dim in info.type.tensor_type.shape.dim[:1])


def declare(info: onnx.ValueInfoProto, channels_first: bool, has_format: bool) -> Unquantized:
    shape = tuple(dim.dim_value for dim in info.type.tensor_type.shape.dim)[1:]
    if not shape or min(shape) <= 0:
        raise VecQError(
            f"Input {info.name!r} needs a batch axis, and a fixed size on every other axis. "
            "Export the model with an example input and no other dynamic axis."
        )
    if math.prod(shape) > MAX_ELEMENTS:
        raise VecQError(
            f"Input {info.name!r} is past the limit of {MAX_ELEMENTS:,} values per sample."
        )
    channels_first = channels_first and len(shape) in (2, 3)
    spatial = range(2, len(shape) + 1) if channels_first else range(1, len(shape))
    seen = View((1, *shape), tuple(spatial) if len(spatial) <= 2 else ())
    edge = ir.InputEdge(info.name, shape, channels_first)
    return Unquantized(edge, seen.image, seen.index, element_type(info).kind in "iu", has_format)


def formatted(cx: Context, x: Unquantized, given: InputFormat) -> Activation:
    """The input as the integers that its stated format makes of it."""
    scale = given.scale or Fraction(1)
    steps = (
        x.then("mul", scale.denominator) if scale.numerator == 1 else x.then("div", float(scale))
    )
    rounding = EXACT if given.scale is None else "ROUND"
    codes = cx.input(x, steps.finished_edge(rounding), given.lo, given.hi)
    gain = np.full(codes.tensor.channels, scale, object)
    return codes.affine(gain, 0 * gain)
