"""A short fingerprint of what an integer graph computes, by which a device names its model."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator

import numpy as np

from vecq_hw import ir

DIGEST_BYTES = 8


def digest_of(graph: ir.Graph) -> bytes:
    """It covers ops, constants, wiring and ranges, but no names, float edges or plan."""
    hashed = hashlib.sha256()
    for part in _parts(graph):
        hashed.update(len(part).to_bytes(8, "little") + part)
    return hashed.digest()[:DIGEST_BYTES]


def _parts(value: object) -> Iterator[bytes]:
    if isinstance(value, ir.Graph):
        tensors = [*value.inputs, *(node.output for node in value.nodes)]
        number = {tensor: i for i, tensor in enumerate(tensors)}
        yield from _parts([(x.shape, x.lo, x.hi) for x in value.inputs])
        yield from _parts([(node.op, [number[x] for x in node.inputs]) for node in value.nodes])
        yield from _parts([number[y] for y in value.outputs])
    elif dataclasses.is_dataclass(value):
        yield type(value).__name__.encode()
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, list | tuple):
        yield b"list of %d" % len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray | np.integer | np.bool_ | int):
        yield repr(np.shape(value)).encode()
        try:
            yield np.asarray(value, "<i8").tobytes()
        except OverflowError:
            yield repr([int(item) for item in np.ravel(value)]).encode()
    else:
        yield str(value).encode()
