"""LayerNorm, RMSNorm, GroupNorm, InstanceNorm and F.normalize, as modules and as functions."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import fx

from vecq_hw.conversion.kinds import CARRIERS, Kind, is_concatenation, operands
from vecq_hw.conversion.steps import Call, QuantizedStep, step_for
from vecq_hw.errors import UnsupportedError
from vecq_hw.nn.norms import (
    FinalUnitLength,
    VecQFreezableNorm,
    VecQGroupNorm,
    VecQNorm,
    VecQSampleNorm,
    VecQUnitLength,
)

#: ONNX has no epsilon for a unit length. One up to this size changes no result that matters.
_NEGLIGIBLE_LENGTH = 1e-8


@step_for("layernorm", "rmsnorm")
def _layer_norm(call: Call) -> QuantizedStep | None:
    if (bits := _bits(call)) is None:
        return None
    centred = call.node.meta["operation"] == "layernorm"
    shape = call.option("normalized_shape", 1)
    axes = range(-len(shape) if isinstance(shape, tuple | list) else -1, 0)
    eps = _given(call.option("eps", 3 + centred), 1e-5 if centred else torch.finfo().eps)
    affine = _tensor(call, "weight", 2), _tensor(call, "bias", 3) if centred else None
    return _step(VecQNorm(axes, eps, bits, centred), call, *affine)


@step_for("groupnorm")
def _group_norm(call: Call) -> QuantizedStep | None:
    if (bits := _bits(call)) is None:
        return None
    settings = len(call.node.meta["shape"]) - 2, True, _given(call.option("eps", 4), 1e-5), bits
    if call.module is not None:
        return _step(VecQFreezableNorm(*settings), call, _attribute(call))
    affine = call.option("weight", 2), call.option("bias", 3)
    return _step(VecQGroupNorm(*settings), call, *affine, call.option("num_groups", 1))


@step_for("instancenorm")
def _instance_norm(call: Call) -> QuantizedStep | None:
    if call.option("track_running_stats") or call.option("use_input_stats", 5) is False:
        return None  # It is an affine map.
    if (bits := _bits(call)) is None:
        return None
    eps = _given(call.option("eps", 7), 1e-5)
    if call.module is not None:
        layer = VecQFreezableNorm(call.module._get_no_batch_dim() - 1, False, eps, bits)
        return _step(layer, call, _attribute(call))
    affine = call.option("weight", 3), call.option("bias", 4)
    return _step(VecQGroupNorm(len(call.node.meta["shape"]) - 2, False, eps, bits), call, *affine)


@step_for("batchnorm", "syncbatchnorm")
def _batch_norm(call: Call) -> QuantizedStep | None:
    """Without running statistics, a device that sees one sample has only that one's."""
    if call.option("running_mean", 1) is not None or (bits := _bits(call)) is None:
        return None
    positions = call.node.meta["shape"][2:]
    if math.prod(positions) == 1:
        raise UnsupportedError(
            call.node.meta["name"],
            "it has no running statistics, and one sample gives it a single value for each channel",
            "build it with track_running_stats=True",
        )
    layer = VecQSampleNorm(len(positions), False, _given(call.option("eps", 7), 1e-5), bits)
    return _step(layer, call, _tensor(call, "weight", 3), _tensor(call, "bias", 4))


@step_for("normalize")
def _unit_length(call: Call) -> QuantizedStep | None:
    if _given(call.option("p", 1), 2) != 2 or (bits := _bits(call)) is None:
        return None
    axes, eps = _given(call.option("dim", 2), 1), _given(call.option("eps", 3), 1e-12)
    if isinstance(axes, int) and eps <= _NEGLIGIBLE_LENGTH and _is_an_output(call.node):
        reads_a_layer = call.operands[0].meta["kind"] is Kind.LAYER
        return QuantizedStep(FinalUnitLength(axes, eps), quantized_input=not reads_a_layer)
    return _step(VecQUnitLength([axes] if isinstance(axes, int) else axes, eps, bits), call)


def _is_an_output(node: fx.Node) -> bool:
    return all(user.op == "output" for user in node.users)


def _bits(call: Call) -> int | None:
    """None if the call stays in float, or has a weight that is computed from the data."""
    return call.settings.act_bits if len(call.operands) == 1 else None


def _step(layer: VecQNorm, call: Call, *args: Any) -> QuantizedStep:
    return norm_step(layer, call, call.operands[0], *args)


def norm_step(layer: VecQNorm, call: Call, x: fx.Node, *args: Any) -> QuantizedStep:
    """Also widens a residual sum that only norms and further sums read to the norm's own bits.

    No weights multiply it, and the norm would magnify its rounding in every quiet token.
    """
    total = x
    while total.meta["kind"] in CARRIERS:
        total = operands(total)[0]
    if _is_sum(total) and _leads_only_to(total, call.node):
        total.meta["least_bits"] = layer.input.quantizer.bits
    return QuantizedStep(layer, (x, *args), quantized_input=False)


def _is_sum(node: fx.Node) -> bool:
    return node.meta["kind"] is Kind.MERGE and not is_concatenation(node)


def _leads_only_to(node: fx.Node, norm: fx.Node) -> bool:
    """Or to sums. The steps of a norm that is written out lie on the way."""
    return all(
        user is norm
        or _is_sum(user)
        or (user.meta["kind"] is Kind.CONSTANT and user.op != "output")
        or (user < norm and user.meta["kind"] is not Kind.LAYER and _leads_only_to(user, norm))
        for user in node.users
    )


def _given(value: Any, default: Any) -> Any:
    return default if value is None else value


def _tensor(call: Call, name: str, position: int) -> fx.Node | None:
    """The node that gives a module's parameter, or a function's argument."""
    value = call.option(name, position)
    return value if value is None or call.module is None else _attribute(call, f".{name}")


def _attribute(call: Call, path: str = "") -> fx.Node:
    """A node that reads the called module, or `path` within it."""
    with call.node.graph.inserting_before(call.node):
        node = call.node.graph.create_node("get_attr", f"{call.node.target}{path}")
    node.meta.update(name=node.target, operation="getattr", kind=Kind.CONSTANT)
    return node
