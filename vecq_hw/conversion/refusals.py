"""Names what a conversion would otherwise leave in float, or leave for the compiler to refuse."""

from __future__ import annotations

from brevitas.proxy.quant_proxy import QuantProxyFromInjector
from torch import Tensor, fx, nn

from vecq_hw.conversion.kinds import Kind, classify, ends_the_model, read_nodes
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.replacement import rule_for
from vecq_hw.conversion.settings import Policy
from vecq_hw.conversion.tracer import RANDOM, Tracer
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.quant.running import evaluating, run_example

_HINTS = {
    **dict.fromkeys(("sort", "argsort"), "use torch.topk"),
    **dict.fromkeys(
        ("interpolate", "upsample"), "resize with mode 'nearest', 'linear' or 'bilinear'"
    ),
    **dict.fromkeys(
        ("long", "int", "to", "type"),
        "round with torch.floor, and give an embedding an integer input of its own",
    ),
    "embeddingbag": "use nn.Embedding and a mean",
    "maxunpool": "use F.interpolate",
    "conv3d": "fold the frames into the channels, and use Conv2d",
}
_USES_WEIGHTS = ("linear", "conv", "convtranspose", "embedding")
_NORMS = ("layernorm", "rmsnorm")


def require_float_layers(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, QuantProxyFromInjector):
            layer = name.rpartition(".")[0]
            raise UnsupportedError(layer, "it is quantized already", "pass the float model")
        if isinstance(module, nn.modules.lazy.LazyModuleMixin):
            raise UnsupportedError(name, "it has no weights yet", "run the model once first")


def lacks_integer_form(node: fx.Node) -> bool:
    kind = node.meta["kind"]
    return kind is Kind.UNKNOWN or (kind is Kind.TRAILING and not ends_the_model(node))


def require_integer_forms(root: QuantizedModel, policy: Policy) -> None:
    graph = root.program.graph
    for node in graph.nodes:
        name = node.meta["operation"]
        stays_on = "dropout" in name and node.kwargs.get("training") is True and node.kwargs["p"]
        if name in RANDOM or stays_on:
            raise UnsupportedError(
                node.meta["name"],
                "it draws random numbers in evaluation mode, which a device cannot repeat",
                "draw them only if self.training, and give F.dropout training=self.training",
            )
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
            + f"; or {weights_only_advice(root, policy)}",
        )


def weights_only_advice(root: QuantizedModel, policy: Policy) -> str:
    """The arguments under which `quantize` takes the model, though it will then not compile."""
    kept = dict.fromkeys(_loose(root, root.program.graph, policy))
    return "quantize only weights, which trains but does not compile, with act_bits=None" + (
        f", overrides={kept}" if kept else ""
    )


def require_no_loose_weights(root: nn.Module, graph: fx.Graph, policy: Policy) -> None:
    if names := _loose(root, graph, policy):
        raise UnsupportedError(
            names[0],
            "these weights are not used as those of a linear, convolutional, embedding or "
            "recurrent layer",
            "use such a layer; or keep them in float, which trains but does not compile, with "
            f"overrides={dict.fromkeys(names)}",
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
            return bool(to_quantize(root, others, policy))
    classify(tracer.graph, root)
    return bool(_loose(root, tracer.graph, policy))


def _loose(root: nn.Module, graph: fx.Graph, policy: Policy) -> list[str]:
    """Weights that the graph uses outside the layers we convert."""
    names: list[str] = []
    weighty: set[fx.Node] = set()
    for node in reversed(graph.nodes):
        kind, operation, target = node.meta["kind"], node.meta["operation"], str(node.target)
        module = root.get_submodule(target) if node.op == "call_module" else None
        if module is not None and rule_for(module):
            continue
        # A constant that is only added or concatenated, such as a position embedding, is a bias.
        is_unknown = kind is Kind.UNKNOWN and operation not in _NORMS
        if is_unknown or operation in _USES_WEIGHTS or (kind is Kind.CONSTANT and node in weighty):
            weighty.update(read_nodes(node, operation))
            own = [] if module is None else [name for name, _ in module.named_parameters(target)]
            names[:0] = [target] if node.op == "get_attr" else own
    return to_quantize(root, names, policy)


def to_quantize(root: nn.Module, names: list[str], policy: Policy) -> list[str]:
    """Those of `names` that are matrices or kernels, unless an override leaves them in float."""
    matrices = {n for n, p in root.named_parameters() if sum(size > 1 for size in p.shape) > 1}
    return [n for n in names if n in matrices and policy.for_layer(n).weight_bits is not None]
