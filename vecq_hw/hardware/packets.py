"""The stream that loads weights and thresholds. Both back ends take the same one.

A packet is one beat of 128 bits. From its lowest bit it has 72 bits of data, a 24-bit address, the
16-bit number of a memory, and the 16-bit number of a stage among those that load. The memories of
an array are the 72-bit slices of its words. Those of a threshold stage are each lane's levels, and
then the slices of its `falls` flags.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecq_hw import ir
from vecq_hw.hardware import memories
from vecq_hw.hardware.families import ULTRA_BITS
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.requantizers import Threshold
from vecq_hw.hardware.streams import Port, folds
from vecq_hw.ir import Array

_PACKET = np.dtype([("data", "u1", 9), ("address", "u1", 3), ("memory", "<u2"), ("stage", "<u2")])


def packet_count(stage: Stage) -> int:
    if isinstance(stage, Mac):
        return stage.depth * folds(stage.weight_bits // stage.depth, ULTRA_BITS)
    assert isinstance(stage, Threshold)
    per_fold = stage.lanes * ((1 << stage.levels) - 1) + folds(stage.lanes, ULTRA_BITS)
    return stage.table_folds * per_fold


def port_for(loading: Sequence[Stage]) -> Port:
    """Its one frame is the bytes of all packets."""
    size = _PACKET.itemsize * sum(map(packet_count, loading))
    return Port("weights", ir.Tensor("weights", (1, 1, size), 0, 255), _PACKET.itemsize)


def packets(loading: Sequence[Stage]) -> bytes:
    parts = []
    for number, stage in enumerate(loading):
        for memory, words in enumerate(_contents(stage)):
            part = np.zeros(len(words), _PACKET)
            part["data"], part["memory"], part["stage"] = words, memory, number
            part["address"] = np.arange(len(words), dtype="<u4")[:, None].view("u1")[:, :3]
            parts.append(part.tobytes())
    return b"".join(parts)


def _contents(stage: Stage) -> list[Array]:
    """For each memory, the nine bytes of each word."""
    if isinstance(stage, Mac):
        return _slices(memories.weight_codes(stage), stage.op.weights.grid.bits)
    assert isinstance(stage, Threshold)
    levels, falls = memories.search_levels(stage)
    tables = (level[lane].ravel() for lane in range(stage.lanes) for level in levels)
    return [*(_slices(t, stage.threshold_bits)[0] for t in tables), *_slices(falls.T, 1)]


def _slices(values: Array, bits: int) -> list[Array]:
    words = memories.bit_rows(values, bits)
    words = np.pad(words, ((0, 0), (0, -words.shape[1] % ULTRA_BITS)))
    packed = np.packbits(words, axis=1, bitorder="little")
    return list(packed.reshape(len(words), -1, ULTRA_BITS // 8).swapaxes(0, 1))
