"""Looking at some of a tensor's values in place of all."""

import math


def coprime_stride(size: int, least: int) -> int:
    """The first stride from `least` on that meets every channel and position of `size` values."""
    stride = max(1, least)
    while math.gcd(stride, size) > 1:
        stride += 1
    return stride
