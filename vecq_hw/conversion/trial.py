"""Exports and compiles a model once it is converted, so that no refusal comes after training."""

from __future__ import annotations

import re
import warnings

import torch
from torch import fx, nn
from torch.nn.modules.batchnorm import _BatchNorm

from vecq_hw.compiler import compile_qonnx
from vecq_hw.conversion.checks import require_independent_samples
from vecq_hw.conversion.kinds import Kind, operands, option
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.sites import find_sites, switched_off
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.export.qonnx import checked_trace
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.running import evaluating, run_example

_MOST_SAMPLES = 2
_OTHERWISE = "pass trial=False for a model that trains but does not compile"
#: The compiler's advice on these is for those who build a file or place quantizers by hand.
_ABOUT_FILES = r"quantizer|[Oo]nnx|ONNX|\.md|input.format|Quant|attributes"
_REWRITE = "rewrite this step with the operations that docs/quantization.md lists"
#: The operations that always deploy, unless one of the options below is set.
_PLAIN = frozenset(
    (
        *("linear", "conv", "batchnorm", "relu", "relu6", "leakyrelu", "silu", "gelu", "hardswish"),
        *("maxpool", "avgpool", "adaptiveavgpool", "flatten", "view", "reshape", "add"),
    )
)
_PLAIN_OPTIONS = {"padding_mode": "zeros", "ceil_mode": False, "divisor_override": None}


def needs_trial(root: QuantizedModel) -> bool:
    """False for a classified graph of plain layers that keep the batch axis first."""
    graph = root.program.graph
    nodes = [x for x in graph.nodes if x.meta["kind"] is not Kind.CONSTANT or "shape" in x.meta]
    after_a_layer: set[fx.Node] = set()
    for node in nodes:
        if node.meta["kind"] is Kind.LAYER or after_a_layer.intersection(operands(node)):
            after_a_layer.add(node)
    outputs: list[fx.Node] = []
    fx.node.map_arg(graph.output_node().args, outputs.append)
    return not (
        len({node.meta.get("shape", ())[:1] for node in nodes}) == 1
        and all(_is_plain(node, root) for node in nodes)
        and after_a_layer.issuperset(outputs)
    )


def _is_plain(node: fx.Node, root: nn.Module) -> bool:
    name, shape = node.meta["operation"], node.meta.get("shape", ())
    if not 2 <= len(shape) <= 4 or not node.meta["float"] or node.meta["kind"] is Kind.CONSTANT:
        return False
    if node.meta["kind"] in (Kind.INPUT, Kind.TRANSPARENT):
        return bool(node.users)
    if name == "add":
        return all(x.meta.get("shape") == shape for x in node.all_input_nodes)
    if name == "adaptiveavgpool":
        return len(shape) == 4 and shape[2:] == (1, 1)
    if name in ("conv", "maxpool", "avgpool"):
        if node.op != "call_module":
            return False
        module = root.get_submodule(str(node.target))
        unusual = any(getattr(module, key, usual) != usual for key, usual in _PLAIN_OPTIONS.items())
        dilates = name == "maxpool" and option(node, root, "dilation") != 1
        return not (unusual or dilates) and type(module).__name__.endswith(f"{len(shape) - 2}d")
    if name == "batchnorm":
        return option(node, root, "running_mean", 1) is not None
    return name in _PLAIN


def try_deployment(root: nn.Module, inputs: Batch) -> None:
    """Raise what the export or the compiler would."""
    if any(x.is_meta for x in inputs):
        return
    # BatchNorm without running statistics is deployed with those of each sample.
    if not any(isinstance(m, _BatchNorm) and m.running_mean is None for m in root.modules()):
        with switched_off(root, find_sites(root)):
            require_independent_samples(root, inputs)
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        try:
            compile_qonnx(checked_trace(root, _few_samples(root, inputs), None).proto)
        except UnsupportedError as error:
            fix = _REWRITE if re.search(_ABOUT_FILES, error.fix) else error.fix
            raise UnsupportedError(
                error.node,
                f"the converted model would not deploy, since {error.cause}",
                f"{fix}; or {_OTHERWISE}",
            ) from error
        except VecQError as error:
            raise VecQError(
                f"The converted model would not deploy. {error} Or {_OTHERWISE}."
            ) from error


def _few_samples(root: nn.Module, inputs: Batch) -> Batch:
    if not inputs[0].dim() or len(inputs[0]) <= _MOST_SAMPLES:
        return inputs
    few = tuple(x[:_MOST_SAMPLES] if x.shape[:1] == inputs[0].shape[:1] else x for x in inputs)
    try:
        with evaluating(root):
            run_example(root, few)
    except VecQError:
        return inputs
    return few
