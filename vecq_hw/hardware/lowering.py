"""From one node and its folding to stages.

An op registers its `lower` beside its stage in stages/, and its `folding_options` if it has more
to choose than its lanes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch
from typing import TYPE_CHECKING

from vecq_hw import ir
from vecq_hw.errors import UnsupportedError
from vecq_hw.hardware.streams import MAX_WORD_BITS, Layout, Stream

if TYPE_CHECKING:
    from vecq_hw.hardware.stages import Stage

#: Vitis HLS takes hours over a loop that is unrolled much further than this.
MAX_UNROLL = 1024
#: The most lanes that a stream's word can have.
MAX_LANES = MAX_WORD_BITS
#: The most comparisons in a search among thresholds.
MAX_SEARCH_LEVELS = 16
#: The words of plan.json for `Folding.thresholds` and `Folding.whole_window`, False first.
FORMS = ("multiply", "thresholds")
WINDOWS = ("taps", "whole")


@dataclass(frozen=True)
class Folding:
    """Output channels per beat, an array's inputs per beat, and the form of a requantizer."""

    pe: int = 1
    simd: int = 1
    thresholds: bool = False
    #: A Conv's `simd` counts over all taps and channels, and not over the channels of one tap.
    whole_window: bool = False
    #: A Conv's products in one DSP, or 0 for adders alone. None leaves it to the weights' width.
    per_dsp: int | None = None
    #: If not 0, the node is a Circuit with this many adders between registers.
    unrolled: int = 0


@dataclass(frozen=True)
class FoldingOptions:
    """The PE and SIMD beyond which a node gets no faster, and its settings in plan.json."""

    most_pe: int
    most_simd: int = 1
    settings: tuple[str, ...] = ("lanes",)


@singledispatch
def lower(op: ir.Op, node: ir.Node, name: str, folding: Folding) -> list[Stage]:
    """A chain of stages, whose first has the input streams that it would like to be given."""
    cause = f"the FPGA back ends have no stage for {type(op).__name__}"
    raise UnsupportedError(node.name, cause, "use the c back end")


@singledispatch
def folding_options(op: ir.Op, node: ir.Node) -> FoldingOptions:
    """By default, a node can have a lane for each channel of its output."""
    return FoldingOptions(node.output.channels)


def is_depthwise(op: ir.Conv) -> bool:
    return op.groups == op.out_channels > 1 and op.weights.values.shape[3] == 1


def has_two_forms(node: ir.Node) -> bool:
    """Whether a search among thresholds can take the place of the node's multiplier."""
    op = node.op
    return isinstance(op, ir.Rescale | ir.Piecewise) and op.direction(node.inputs[0]) is not None


def pixel_stream(x: ir.Tensor, lanes: int) -> Stream:
    return Stream(x, Layout.of(lanes, x.channels))


def pixel_wires(
    node: ir.Node, name: str, lanes: int
) -> tuple[str, str, tuple[Stream, ...], tuple[Stream, ...]]:
    """The first four fields of a stage whose streams all carry `lanes` channels per beat."""
    inputs = tuple(pixel_stream(x, lanes) for x in node.inputs)
    return name, node.name, inputs, (pixel_stream(node.output, lanes),)
