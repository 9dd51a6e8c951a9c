"""The frames on a serial line. docs/boards.md specifies them; the C and the Verilog follow it."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.streams import Port
from vecq_hw.ir import Array

VERSION = 1
DEFAULT_BAUD = 115_200
#: A start bit, eight data bits and a stop bit.
BITS_A_BYTE = 10
FLAG = b"\x7e"
IDENTIFY, RUN = 0x01, 0x02
IDENTIFIED, DONE, REFUSED = 0x81, 0x82, 0x83

_HEAD = struct.Struct("<BBB8sI")
#: What a request and its reply add to the codes: their heads, two checksums and four flags.
_OVERHEAD = 2 + _HEAD.size + 2 * 4 + 4


@dataclass(frozen=True)
class Reply:
    status: int
    tag: int
    version: int
    digest: bytes
    cycles: int
    payload: bytes


def request(command: int, tag: int, payload: bytes = b"") -> bytes:
    """A request as it goes on the line."""
    content = bytes([command, tag]) + payload
    content += zlib.crc32(content).to_bytes(4, "little")
    return FLAG + content.replace(b"\x7d", b"\x7d\x5d").replace(FLAG, b"\x7d\x5e") + FLAG


def parse_reply(between_flags: bytes) -> Reply | None:
    """None if the bytes are damaged, or are no reply."""
    frame = between_flags.replace(b"\x7d\x5e", FLAG).replace(b"\x7d\x5d", b"\x7d")
    content, checksum = frame[:-4], int.from_bytes(frame[-4:], "little")
    if len(content) < _HEAD.size or zlib.crc32(content) != checksum or content[0] < IDENTIFIED:
        return None
    status, tag, version, digest, cycles = _HEAD.unpack_from(content)
    return Reply(status, tag, version, digest, cycles, content[_HEAD.size :])


def code_type(tensor: ir.Tensor) -> np.dtype[np.integer]:
    """A code takes the same slot on the line as on an AXI4-Stream port."""
    return Port(tensor.name, tensor, 1).dtype


def line_bytes(*tensors: ir.Tensor) -> int:
    """The bytes that one sample of these tensors takes, before escapes."""
    return sum(x.size * code_type(x).itemsize for x in tensors)


def line_seconds(graph: ir.Graph, baud: int) -> float:
    """The time that one sample's request and reply spend on the line, before escapes."""
    return (line_bytes(*graph.inputs, *graph.outputs) + _OVERHEAD) * BITS_A_BYTE / baud


def pack(tensors: Sequence[ir.Tensor], sample: Sequence[Array]) -> bytes:
    pairs = zip(tensors, sample, strict=True)
    return b"".join(codes.astype(code_type(x)).tobytes() for x, codes in pairs)


def unpack(tensors: Sequence[ir.Tensor], payload: bytes) -> list[Array]:
    return [
        np.frombuffer(payload, code_type(y), y.size, line_bytes(*tensors[:i])).reshape(y.shape)
        for i, y in enumerate(tensors)
    ]
