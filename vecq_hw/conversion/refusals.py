"""Names what a conversion would otherwise leave in float, or leave for the compiler to refuse."""

from __future__ import annotations

from brevitas.proxy.quant_proxy import QuantProxyFromInjector
from torch import Tensor, fx, nn
from torch.nn.utils import parametrize

from vecq_hw.conversion.kinds import Kind, classify, ends_the_model
from vecq_hw.conversion.replacement import rule_for
from vecq_hw.conversion.rules.recurrent import is_first_state
from vecq_hw.conversion.settings import Policy
from vecq_hw.conversion.tracer import Tracer
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.quant.running import evaluating, run_example

_HINTS = {
    "matmul": "write a product with weights as nn.Linear or F.linear",
    "adaptiveavgpool": "pool to a size that divides the input's",
    "argmax": "end the model at its scores",
    "localresponsenorm": "use BatchNorm",
    "interpolate": "resize with mode 'nearest', 'linear' or 'bilinear'",
}


def require_float_layers(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, QuantProxyFromInjector):
            layer = name.rpartition(".")[0]
            raise UnsupportedError(layer, "it is quantized already", "pass the float model")
        computed = "weight" in vars(module) and isinstance(module.weight, Tensor)
        if rule_for(module) and (computed or parametrize.is_parametrized(module)):
            raise UnsupportedError(
                name,
                "its weights are computed by pruning, weight norm or another parametrization",
                "make that permanent first, with torch.nn.utils.prune.remove or "
                "torch.nn.utils.parametrize.remove_parametrizations",
            )
        if isinstance(module, nn.modules.lazy.LazyModuleMixin):
            raise UnsupportedError(name, "it has no weights yet", "run the model once first")


def lacks_integer_form(node: fx.Node) -> bool:
    kind = node.meta["kind"]
    return kind is Kind.UNKNOWN or (kind is Kind.TRAILING and not ends_the_model(node))


def require_integer_forms(graph: fx.Graph) -> None:
    refused = [node.meta for node in graph.nodes if lacks_integer_form(node)]
    if refused:
        first, *others = refused
        names = list(dict.fromkeys(f"{meta['name']!r} ({meta['operation']})" for meta in others))
        raise UnsupportedError(
            first["name"],
            f"{first['operation']} has no integer form as it is used here"
            + (f", nor have {', '.join(names[:8])}" if names else "")
            + (f" and {len(names) - 8} more" if len(names) > 8 else ""),
            _HINTS.get(first["operation"], "replace it or move it out of the model")
            + ", or quantize only weights with act_bits=None",
        )


def require_no_loose_weights(root: nn.Module, graph: fx.Graph, policy: Policy) -> None:
    if names := _loose(root, graph, policy):
        raise UnsupportedError(
            names[0],
            "these weights are not used as those of a linear, convolution, embedding or RNN layer",
            f"use such a layer, or keep them in float with overrides={{{names[0]!r}: None}}",
        )


def has_loose_weights(root: nn.Module, inputs: tuple[Tensor, ...], policy: Policy) -> bool:
    """Whether replacing the layers alone would leave weights in float."""
    tracer = Tracer(root, ())
    with evaluating(root):
        run_example(root, inputs)
        try:
            tracer.trace(inputs)
        except VecQError:
            held = {p for layer in root.modules() if rule_for(layer) for p in layer.parameters()}
            others = [name for name, p in root.named_parameters() if p not in held]
            return bool(_to_quantize(root, others, policy))
    classify(tracer.graph, root)
    return bool(_loose(root, tracer.graph, policy))


def _loose(root: nn.Module, graph: fx.Graph, policy: Policy) -> list[str]:
    """Weights that the graph uses outside the layers we convert."""
    used = []
    for node in graph.nodes:
        target = str(node.target)
        if node.meta["kind"] is Kind.STEP:
            continue
        if node.op == "call_module" and not rule_for(module := root.get_submodule(target)):
            used += [name for name, _ in module.named_parameters(target)]
        # A constant that is only added, such as a position embedding, is a bias.
        kinds = {user.meta["kind"] for user in node.users}
        if node.op == "get_attr" and kinds - {Kind.ARITHMETIC, Kind.STEP}:
            used += [] if is_first_state(node, root) else [target]
    return _to_quantize(root, used, policy)


def _to_quantize(root: nn.Module, names: list[str], policy: Policy) -> list[str]:
    """Those of `names` that are matrices or kernels, unless an override leaves them in float."""
    matrices = {n for n, p in root.named_parameters() if sum(size > 1 for size in p.shape) > 1}
    return [n for n in names if n in matrices and policy.for_layer(n).weight_bits is not None]
