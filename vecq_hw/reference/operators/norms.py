"""The normalizations whose statistics come from the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

from vecq_hw.reference.moves import reshaped
from vecq_hw.reference.operators.call import NodeCall, operator
from vecq_hw.reference.operators.windows import reduced
from vecq_hw.reference.values import Real, apply


def _standardized(call: NodeCall, x: Real, axes: Sequence[int], centred: bool = True) -> Real:
    count = math.prod(x.dims[axis] for axis in axes)
    x = x - reduced(x, axes, "sum") / count if centred else x
    variance = reduced(x * x, axes, "sum") / count
    return x / apply("sqrt", variance + call.number("epsilon", 1e-5))


@operator("LayerNormalization", "RMSNormalization")
def _layer_norm(call: NodeCall) -> Real:
    x, bias = call[0], call.optional(2)
    axes = range(call.axis(call.get("axis", -1)) - 1, len(x.dims))
    y = _standardized(call, x, axes, centred=call.node.kind == "LayerNormalization") * call[1]
    return y if bias is None else y + bias


@operator("InstanceNormalization", "GroupNormalization")
def _group_norm(call: NodeCall) -> Real:
    """The gains are for the channels, or in opset 18 for the groups."""
    dims = call[0].dims
    y = _standardized(call, reshaped(call[0], (dims[0], call.get("num_groups", dims[1]), -1)), [2])
    gain, bias = (reshaped(call[i], (-1, 1)) for i in (1, 2))
    return reshaped(reshaped(y, (dims[0], gain.dims[0], -1)) * gain + bias, dims)


@operator("LpNormalization")
def _unit_length(call: NodeCall) -> Real:
    """Zeros stay zeros. No other length that float32 scales can give is as small as the floor."""
    if call.get("p", 2) != 2:
        raise ValueError("its length is not the Euclidean one")
    x = call[0]
    length = apply("sqrt", reduced(x * x, [call.axis(call.get("axis", -1)) - 1], "sum"))
    return x / apply("max", length, 2.0**-126)
