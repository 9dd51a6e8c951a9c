"""Sorts the nodes of a traced model by what they mean for the placement of quantizers."""

from __future__ import annotations

import enum
import math

from torch import fx, nn

from vecq_hw.conversion.replacement import rule_for, torch_class


class Kind(enum.Enum):
    INPUT = "an input of the model"
    CONSTANT = "does not depend on the values of the inputs"
    LAYER = "multiplies by weights"
    STEP = "a quantized layer without weights, which a rule has put in"
    TRANSPARENT = "changes nothing in evaluation mode"
    RESHAPE = "keeps the values and their order"
    MOVE = "selects, repeats or reorders values, so that codes stay codes"
    ARITHMETIC = "combines each value with a constant"
    FUNCTION = "maps each value by itself"
    AVERAGE = "sums codes with fixed factors"
    MERGE = "adds, subtracts or concatenates activations"
    PRODUCT = "multiplies or compares activations, or chooses among them"
    MIXTURE = "puts constants, which lie on no grid, beside codes"
    TRAILING = "may only end the model"
    UNKNOWN = "has no integer form"


#: Kinds that hand codes on as they are, and kinds that a quantizer after them takes in.
CARRIERS = (Kind.TRANSPARENT, Kind.RESHAPE, Kind.MOVE)
ELEMENTWISE = (Kind.TRANSPARENT, Kind.ARITHMETIC, Kind.FUNCTION)
#: The functions that an unsigned quantizer can stand in for, and their upper limits.
RECTIFIERS = {"relu": math.inf, "relu6": 6.0}

# Modules and functions go by one name: lower case, with no underscores and no 1d or 2d.
_NAMES = {
    Kind.TRANSPARENT: (
        "identity dropout dropout3d alphadropout featuredropout featurealphadropout contiguous "
        "clone detach cpu cuda requiresgrad owngradient"
    ),
    Kind.RESHAPE: "view viewas reshape reshapeas flatten unflatten squeeze unsqueeze",
    Kind.MOVE: (
        "maxpool adaptivemaxpool amax max topk argmax argmin permute transpose t swapaxes swapdims "
        "movedim getitem narrow select indexselect chunk split unbind unfold expand expandas "
        "repeat tile repeatinterleave pixelshuffle pixelunshuffle channelshuffle zeropad "
        "constantpad reflectionpad replicationpad circularpad pad flip roll upsamplingnearest "
        "maxpool1dwithindices maxpool2dwithindices"
    ),
    Kind.ARITHMETIC: "add radd sub rsub mul rmul div truediv neg",
    Kind.FUNCTION: (
        "batchnorm syncbatchnorm groupnorm instancenorm relu relu6 hardtanh clamp clip clampmin "
        "clampmax leakyrelu prelu elu selu celu gelu silu mish softplus softsign sigmoid "
        "logsigmoid hardsigmoid hardswish tanh tanhshrink abs exp log sqrt square pow "
        "threshold hardshrink softshrink rrelu reciprocal rsqrt erf erfc ndtr sin cos atan sinh "
        "cosh log1p log2 log10 expm1 exp2 logit sign heaviside floor ceil round trunc frac "
        "floordiv floordivide remainder mod fmod maximum minimum where maskedfill"
    ),
    Kind.AVERAGE: "avgpool adaptiveavgpool mean sum upsamplingbilinear",
    Kind.MERGE: "cat concat concatenate stack",
    Kind.TRAILING: "softmax logsoftmax",
}
#: These give true or false.
CONDITIONS = (
    *("gt", "ge", "lt", "le", "eq", "ne", "and", "or", "xor", "invert"),
    *(f"{kind}{name}" for kind in ("logical", "bitwise") for name in ("and", "or", "xor", "not")),
)
_KINDS = {name: kind for kind, names in _NAMES.items() for name in names.split()}
_KINDS |= dict.fromkeys(CONDITIONS, Kind.FUNCTION)
#: These choose among activations. Among functions of one activation, that is a function too.
CHOICES = ("max", "maximum", "minimum", "where", "maskedfill", *CONDITIONS)
_OF_TWO = dict.fromkeys(("add", "sub"), Kind.MERGE) | dict.fromkeys(("mul", *CHOICES), Kind.PRODUCT)
_RESIZES = dict.fromkeys(("nearest", "nearest-exact"), Kind.MOVE)
_RESIZES |= dict.fromkeys(("linear", "bilinear", "area"), Kind.AVERAGE)
_TRANSPOSES = ("permute", "transpose", "t", "swapaxes", "swapdims", "movedim")
CASTS = ("float", "double", "long", "int", "to", "type", "typeas")
_READS_ONLY_SHAPES = (
    *("size", "device", "zeroslike", "oneslike", "fulllike", "emptylike", "randlike", "randnlike"),
    *("randintlike", "newzeros", "newones", "newfull", "newempty", "newtensor", "new"),
)
_SECOND_IS_A_PATTERN = ("viewas", "reshapeas", "expandas", "typeas", "to", "owngradient")


def operation(node: fx.Node, root: nn.Module) -> str:
    """The one name of what `node` computes."""
    if node.op == "call_module":
        module = root.get_submodule(str(node.target))
        name = (torch_class(module) or nn.Identity).__name__
    elif node.target is getattr:
        name = str(node.args[1])
    else:
        name = getattr(node.target, "__name__", str(node.target))
    name = name.partition(".")[0].removeprefix("special_")
    return name.lower().replace("_", "").removesuffix("1d").removesuffix("2d")


def option(node: fx.Node, root: nn.Module, name: str, position: int | None = None) -> object:
    """An attribute of the node's module, or an argument of its function."""
    if node.op == "call_module":
        return getattr(root.get_submodule(str(node.target)), name, None)
    if position is not None and position < len(node.args):
        return node.args[position]
    return node.kwargs.get(name)


def _nodes_in(node: fx.Node) -> list[fx.Node]:
    found: list[fx.Node] = []
    fx.node.map_arg((node.args, node.kwargs), found.append)
    return found


def read_nodes(node: fx.Node, name: str) -> list[fx.Node]:
    """The arguments whose values the operation `name` reads, in order and with repeats."""
    found = [] if name in _READS_ONLY_SHAPES else _nodes_in(node)
    return found[:1] if name in _SECOND_IS_A_PATTERN else found


def operands(node: fx.Node) -> list[fx.Node]:
    """The arguments that carry activations or tokens, in order and with repeats."""
    data = [x for x in _nodes_in(node) if x.meta["kind"] is not Kind.CONSTANT]
    return data[:1] if node.meta.get("operation") in _SECOND_IS_A_PATTERN else data


def is_concatenation(node: fx.Node) -> bool:
    return node.meta["kind"] is Kind.MERGE and node.meta["operation"] not in ("add", "sub")


def ends_the_model(node: fx.Node) -> bool:
    """Whether its values are only rearranged and concatenated on their way to the outputs."""
    return all(
        user.meta["kind"] is Kind.CONSTANT
        or ((rearranges(user) or is_concatenation(user)) and ends_the_model(user))
        for user in node.users
    )


def rearranges(node: fx.Node) -> bool:
    kind = node.meta["kind"]
    return kind in (Kind.TRANSPARENT, Kind.RESHAPE) or (
        kind is Kind.MOVE and node.meta["operation"] in _TRANSPOSES
    )


def classify(graph: fx.Graph, root: nn.Module, version: int = 2) -> None:
    """Give every node `meta["operation"]` and `meta["kind"]`, for a version of the placement."""
    for node in graph.nodes:
        node.meta["operation"] = operation(node, root)
        kind = _kind(node, root)
        node.meta["kind"] = _corrected(node, kind) if version > 1 else kind


def _kind(node: fx.Node, root: nn.Module) -> Kind:
    name, count = node.meta["operation"], len(operands(node))
    if node.op == "placeholder":
        return Kind.INPUT
    if node.op == "output" or name in _READS_ONLY_SHAPES or not count:
        return Kind.CONSTANT
    if node.op == "call_module" and rule_for(root.get_submodule(str(node.target))):
        return Kind.LAYER
    if name in ("upsample", "interpolate"):
        return _RESIZES.get(str(option(node, root, "mode")), Kind.UNKNOWN)
    if name in CASTS and node.meta["float"]:
        return Kind.TRANSPARENT if operands(node)[0].meta["float"] else Kind.ARITHMETIC
    if name in CASTS:
        return Kind.UNKNOWN if operands(node)[0].meta["float"] else Kind.TRANSPARENT
    kind = _KINDS.get(name, Kind.UNKNOWN)
    if count > 1 and kind is not Kind.MERGE:
        return _OF_TWO.get(name, Kind.UNKNOWN)
    if name in ("pad", "constantpad") and option(node, root, "value"):
        return Kind.MIXTURE
    return kind


def _corrected(node: fx.Node, kind: Kind) -> Kind:
    """Version 1 overlooked what constants do to these calls."""
    name = node.meta["operation"]
    read = read_nodes(node, name)
    constants = [x for x in read if x.meta["kind"] is Kind.CONSTANT]
    if kind is not Kind.INPUT and constants == read:
        return Kind.CONSTANT
    if any(x.meta.get("float") for x in constants):
        if kind is Kind.MERGE and name not in ("add", "sub"):
            return Kind.MIXTURE
        if kind is Kind.MOVE and name == "max":
            return Kind.FUNCTION
    return kind
