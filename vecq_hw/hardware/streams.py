"""Streams between stages, and the AXI4-Stream ports of a design."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware.storage import Place
from vecq_hw.ir import Array

#: The widest word that Vitis HLS puts on a stream.
MAX_WORD_BITS = 4096
MIN_DEPTH = 2


def folds(count: int, lanes: int) -> int:
    """The beats that `count` values take at `lanes` a beat."""
    return -(-count // lanes)


@dataclass(frozen=True)
class Layout:
    """How values in (height, width, channels) order fill beats.

    The values come in runs whose lengths cycle through `runs`, and each run starts a new beat.
    The spare lanes of a run's last beat hold anything. Only a Concat writes two lengths.
    """

    lanes: int
    runs: tuple[int, ...]

    @classmethod
    def of(cls, lanes: int, *runs: int) -> Layout:
        """The shortest description, so that layouts which fill beats alike are equal."""
        if len(runs) == 2 and runs[0] % lanes == 0:
            runs = (sum(runs),)
        return cls(lanes, runs if any(run % lanes for run in runs) else (lanes,))

    @property
    def full(self) -> bool:
        return self.runs == (self.lanes,)

    @property
    def counts(self) -> list[int]:
        """The values in each beat of one cycle of runs."""
        return [min(self.lanes, run - i) for run in self.runs for i in range(0, run, self.lanes)]

    def beats(self, size: int) -> int:
        return size // sum(self.runs) * sum(folds(run, self.lanes) for run in self.runs)


@dataclass(eq=False)
class Stream:
    """A FIFO with one writer and one reader. Lane 0 is in the lowest `tensor.bits` bits.

    `tensor` is the writer's. After a Reshape, the reader sees its values in another shape.
    """

    tensor: ir.Tensor
    layout: Layout
    name: str = ""
    depth: int = MIN_DEPTH
    #: Whether it is plain wires in Verilog. Vitis has no such stream, and gets one of MIN_DEPTH.
    direct: bool = False
    #: Under "fifo", where its memory lies if it has one.
    places: dict[str, Place] = field(default_factory=dict)

    @property
    def lanes(self) -> int:
        return self.layout.lanes

    @property
    def width(self) -> int:
        return self.lanes * self.tensor.bits

    @property
    def beats(self) -> int:
        """Beats a frame."""
        return self.layout.beats(self.tensor.size)


@dataclass(frozen=True)
class Port:
    """An AXI4-Stream port that carries one tensor a frame.

    The values follow each other in (height, width, channels) order, each extended to a slot of
    8, 16, 32 or 64 bits, the first in the lowest bits of TDATA. Zeros fill the last beat, which
    alone has TLAST.
    """

    name: str
    tensor: ir.Tensor
    lanes: int

    @property
    def slot_bits(self) -> int:
        return max(8, 1 << (self.tensor.bits - 1).bit_length())

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"<{'i' if self.tensor.signed else 'u'}{self.slot_bits // 8}")

    @property
    def width(self) -> int:
        return self.lanes * self.slot_bits

    @property
    def beats(self) -> int:
        return folds(self.tensor.size, self.lanes)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.lanes, self.tensor.size)

    def pack(self, codes: Array) -> bytes:
        """Frames of codes as the bytes of their beats, lowest byte first."""
        slots = np.zeros((len(codes), self.beats * self.lanes), self.dtype)
        slots[:, : self.tensor.size] = codes.reshape(len(codes), self.tensor.size)
        return slots.tobytes()

    def unpack(self, data: bytes) -> Array:
        slots = np.frombuffer(data, self.dtype).reshape(-1, self.beats * self.lanes)
        return slots[:, : self.tensor.size].astype(np.int64).reshape(-1, *self.tensor.shape)

    def hex_lines(self, codes: Array) -> str:
        """Frames of codes as one hexadecimal TDATA a line."""
        beats = np.frombuffer(self.pack(codes), np.uint8).reshape(-1, self.width // 8)
        return beats[:, ::-1].tobytes().hex("\n", self.width // 8) + "\n"
