"""The stated format of an input that has no quantizer, as a quantizer."""

from __future__ import annotations

import re
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from vecq_hw.errors import VecQError
from vecq_hw.reference.rationals import Array
from vecq_hw.reference.rounding import Rounding
from vecq_hw.reference.values import (
    QuantizerOutput,
    Real,
    ScaledIntegers,
    Single,
    constant,
    with_rank,
)

_FORMAT = re.compile(
    r"(?:ap_)?(?P<unsigned>u?)(?:int|fixed<)(?P<bits>\d+)"
    r"(?:,(?P<whole>-?\d+)>|(?P<operation>[*/])(?P<factor>.+))?"
)


def stated(name: str, x: Single, text: str, decide: Callable[[Rounding], Array]) -> Real:
    """The input `name` in a format such as "uint8/255" or "fixed<16,6>"."""
    found = _FORMAT.fullmatch("".join(text.lower().split()))
    if not found:
        raise VecQError(f"The reference does not know the input format {text!r}.")
    bits = int(found["bits"])
    if found["whole"]:
        scale = Fraction(2) ** (int(found["whole"]) - bits)
    else:
        factor = Fraction(found["factor"] or 1)
        scale = 1 / factor if found["operation"] == "/" else factor
    lo = 0 if found["unsigned"] else -(2 ** (bits - 1))
    steps = x * float(1 / scale) if scale.numerator == 1 else x / float(scale)
    codes = decide(
        Rounding(name, name, steps, "ROUND", lo, lo + 2**bits - 1, rectifies=not lo)
    ).astype(np.float32)
    if not x.track:
        return Single(codes, track=False) * scale
    most = max(-lo, lo + 2**bits - 1)
    return QuantizerOutput(
        ScaledIntegers(codes, with_rank(constant(scale), codes.ndim), most), True, (name, False)
    )
