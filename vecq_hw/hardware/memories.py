"""The contents of the stages' read-only memories."""

from __future__ import annotations

import numpy as np

from vecq_hw.hardware.stages.lanewise import Embedding
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.requantizers import Threshold
from vecq_hw.hardware.streams import folds
from vecq_hw.ir import Array


def _split(values: Array, axis: int, lanes: int) -> Array:
    """Pad `axis` with zeros, and split it into (folds, lanes)."""
    count = folds(values.shape[axis], lanes)
    padding = [(0, 0)] * values.ndim
    padding[axis] = (0, count * lanes - values.shape[axis])
    shape = (*values.shape[:axis], count, lanes, *values.shape[axis + 1 :])
    return np.pad(values, padding).reshape(shape)


def weight_codes(stage: Mac) -> Array:
    """The unsigned k-bit codes as (depth, PE, SIMD), in the order of the array's steps."""
    groups = 1 if stage.depthwise else stage.op.groups
    codes = stage.op.weights.codes
    codes = np.moveaxis(codes, 3, 1) if stage.whole_window else codes
    codes = codes.reshape(groups, -1, stage.taps, stage.group_inputs)
    codes = _split(_split(codes, 3, stage.simd), 1, stage.pe)
    return codes.transpose(0, 1, 3, 4, 2, 5).reshape(stage.depth, stage.pe, stage.simd)


def embedding_codes(stage: Embedding) -> Array:
    """The unsigned k-bit codes as (tokens x folds, lanes)."""
    return _split(stage.op.weights.codes, 1, stage.lanes).reshape(-1, stage.lanes)


def by_lane(values: Array, lanes: int) -> Array:
    """Per-channel `values` as (lanes, folds, ...). Spare lanes repeat the last channel.

    One row that serves all channels thus becomes one fold, with a copy for each lane.
    """
    channel = np.arange(folds(len(values), lanes) * lanes).reshape(-1, lanes).T
    return np.asarray(values[np.minimum(channel, len(values) - 1)])


def search_levels(stage: Threshold) -> tuple[list[Array], Array]:
    """The tables of a binary search, and whether each channel falls.

    Level l is (lanes, folds, 2^l). From n = 0, each level makes n = 2 n + (x >= level[n]).
    The result is the output's `lo + n`, or `base + count - n` where the channel falls.
    """
    op, x = stage.op, stage.inputs[0].tensor
    falls = op.sign < 0
    steps = np.where(falls[:, None], 1 - op.thresholds[:, ::-1].astype(np.int64), op.thresholds)
    padded = np.full((len(steps), (1 << stage.levels) - 1), x.hi + 1)
    padded[:, : steps.shape[1]] = np.clip(steps, x.lo, x.hi + 1)
    gaps = (1 << level for level in range(stage.levels, 0, -1))
    levels = [by_lane(padded[:, gap // 2 - 1 :: gap], stage.lanes) for gap in gaps]
    return levels, by_lane(falls.astype(np.int64), stage.lanes)


def bit_rows(values: Array, bits: int) -> Array:
    """The lowest `bits` bits of all values of each row, one to a byte, the lowest first."""
    rows = values.reshape(len(values), -1)
    rows = rows if bits <= 8 or rows.dtype == object else rows.astype(np.int64)
    plane = np.empty((*rows.shape, bits), np.uint8)
    for bit in range(bits):
        plane[..., bit] = (rows >> bit) & 1
    return plane.reshape(len(rows), -1)
