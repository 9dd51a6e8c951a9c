"""For each operator of the compiler, the ways in which people write it in torch.

Each spelling is a module, or a function of an activation `x` of shape N x 4 x 4 x 4, or of two.
"""

import operator

import torch
import torch.nn.functional as F
from torch import nn

aten = torch.ops.aten
PLACES = (torch, F, torch.special, torch.Tensor, aten)


def everywhere(names, *args, on=lambda x: x, then=lambda y: y, **kwargs):
    """Each of `names` as a function, a method and an aten operator, also in place."""

    def spelling(place, name):
        def call(x, y):
            operands = [y if given is OTHER else given for given in args]
            return then(getattr(place, name)(on(x.clone()), *operands, **kwargs))

        call.__name__ = f"{place.__name__}.{name}"
        return call

    found = [
        spelling(place, spelled)
        for name in names.split()
        for spelled in (name, f"{name}_")
        for place in PLACES
        if hasattr(place, spelled)
    ]
    assert len(found) >= len(names.split())
    return found


#: Stands for the second activation among the arguments of `everywhere`.
OTHER = object()


def positive(x):
    return x.abs() + 0.5


def compared(names, symbol):
    return [
        *everywhere(names, 0.1, then=torch.Tensor.float),
        lambda x: symbol(x, 0.1).to(x.dtype),
        lambda x, y: symbol(x, y).type_as(x),
    ]


def constant(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(1))


def written(index, value):
    def write(x, y):
        x = x.clone()
        x[index(x)] = value(x, y)
        return x

    return write


class Weighted(nn.Module):
    """`function(x, w)` of a parameter, or of a buffer."""

    def __init__(self, function, *shape, buffer=False):
        super().__init__()
        self.function = function
        self.w = (nn.Buffer if buffer else nn.Parameter)(constant(*shape) / 2)

    def forward(self, x):
        return self.function(x, self.w)


def weighted(shape, *functions):
    return [Weighted(f, *shape, buffer=i % 3 == 2) for i, f in enumerate(functions)]


def flat(layer):
    return nn.Sequential(nn.Flatten(2), layer)


GAIN, MASK = constant(4, 1, 1), constant(4, 4) > 0
TOKEN, SLOPES = constant(1, 1, 4, 4), constant(4)
PICKS = torch.tensor([3, 0, 0])
STATISTICS = constant(4), constant(4).abs() + 0.5

SPELLINGS = {
    "Conv": [
        nn.Conv2d(4, 2, 3, padding="same", padding_mode="reflect"),
        flat(nn.Conv1d(4, 2, 3, padding=1, padding_mode="circular")),
        *weighted(
            (4, 1, 3, 3),
            lambda x, w: F.conv2d(x, w, groups=4),
            lambda x, w: F.conv2d(x, weight=w - w.mean(), padding=1, groups=x.shape[1]),
            lambda x, w: torch.conv2d(x, w[:1].repeat(x.size(1), 1, 1, 1).to(x), None, 2, 1, 1, 4),
            lambda x, w: aten.convolution(x, w, None, [1, 1], [0, 0], [1, 1], False, [0, 0], 4),
            lambda x, w: aten.conv1d(x.flatten(2), w.flatten(2), groups=4),
        ),
    ],
    "ConvTranspose": [
        nn.ConvTranspose2d(4, 2, 2, 2),
        *weighted(
            (4, 1, 2),
            lambda x, w: F.conv_transpose1d(x.flatten(2), w),
            lambda x, w: aten.conv_transpose2d(x, w[..., None], stride=[2, 1]),
        ),
    ],
    "Gemm": [
        nn.Sequential(nn.Flatten(), nn.Linear(64, 3)),
        *weighted(
            (64, 3),
            lambda x, w: torch.addmm(w[0], x.flatten(1), w),
            lambda x, w: x.flatten(1).mm(w),
            lambda x, w: aten.linear(x.flatten(1), w.T),
            lambda x, w: torch.mv(x.flatten(1), w[:, 0])[:, None],
        ),
    ],
    "MatMul": [
        *weighted(
            (4, 4),
            lambda x, w: x @ w,
            lambda x, w: w @ x,
            lambda x, w: torch.matmul(x, w),
            lambda x, w: x.matmul(w[0]),
            lambda x, w: aten.matmul(x, w.t()),
            lambda x, w: torch.einsum("nchw,dc->ndhw", x, w),
            lambda x, w: torch.einsum("hw,...hw", w, x),
            lambda x, w: torch.tensordot(x, w, ([1], [0])),
            lambda x, w: torch.bmm(x[:, 0], w.expand(x.size(0), -1, -1)),
        ),
        lambda x, y: x @ y.mT,
        lambda x, y: aten.bmm(x[:, 0], y[:, 1]),
        lambda x, y: torch.baddbmm(x[:, 1], x[:, 0], y[:, 0], alpha=0.5),
        lambda x, y: torch.einsum("nchw,ndhw->ncd", x, y),
        lambda x, y: torch.einsum("nchw,nhw->nc", x, y[:, 0]),
    ],
    "MaxPool": [
        nn.MaxPool2d(3, 2, 1),
        nn.AdaptiveMaxPool2d(2),
        flat(nn.MaxPool1d(3, ceil_mode=True)),
        *everywhere("max_pool2d", [2, 2]),
        lambda x: aten.max_pool2d_with_indices(x, [2, 2])[0],
        lambda x: F.max_pool2d(F.pad(x, (0, 1, 0, 1), value=-torch.inf), 3, 2),
    ],
    "AveragePool": [
        nn.AvgPool2d(3, 2, 1, count_include_pad=False),
        nn.AdaptiveAvgPool2d((3, 2)),
        nn.LPPool2d(2, 2),
        nn.LocalResponseNorm(3, alpha=0.5),
        *everywhere("avg_pool2d", [2, 2]),
        lambda x: F.adaptive_avg_pool1d(x.flatten(2), 5),
        lambda x: F.adaptive_avg_pool2d(x, 8),
        lambda x: F.interpolate(x, 3, mode="area"),
    ],
    "GlobalMaxPool": [nn.AdaptiveMaxPool2d(1), lambda x: F.adaptive_max_pool1d(x.flatten(2), 1)],
    "GlobalAveragePool": [nn.AdaptiveAvgPool2d(1), *everywhere("adaptive_avg_pool2d", [1, 1])],
    "ReduceMax": [
        *everywhere("amax amin", [2, 3]),
        *everywhere("max min", 1, then=lambda y: y[0]),
        lambda x: x.min(dim=-1, keepdim=True).values,
    ],
    "ReduceMean": [*everywhere("mean var std", [2, 3]), lambda x: x.std(1, unbiased=False)],
    "ReduceSum": [
        *everywhere("sum", [1]),
        lambda x: x.norm(dim=1),
        lambda x, y: F.cosine_similarity(x, y),
        lambda x, y: F.pairwise_distance(x, y),
        lambda x: torch.linalg.vector_norm(x, 1, dim=(2, 3)),
    ],
    "Add": [
        *everywhere("add", OTHER),
        lambda x: 1 + x + GAIN,
        lambda x, y: torch.add(x, y, alpha=2),
        lambda x, y: aten.add.Scalar(x, 1, 2),
        lambda x, y: operator.iadd(x.clone(), y),
        lambda x, y: torch.lerp(x, y, 0.25),
        lambda x, y: x.addcmul(x, y, value=0.5),
    ],
    "Sum": [lambda x, y: sum([x, y, x]), lambda x, y: torch.stack([x, y]).sum(0)],
    "Mean": [lambda x, y: torch.stack([x, y], 1).mean(1), lambda x, y: torch.stack([x, y]).mean(0)],
    "Sub": [*everywhere("sub subtract rsub", OTHER), lambda x: 1 - x, lambda x: x.diff(dim=2)],
    "Mul": [
        *everywhere("mul multiply", OTHER),
        nn.GLU(1),
        lambda x: 2 * x * GAIN.type_as(x).expand_as(x),
        lambda x: x * (x > 0),
    ],
    "Div": [
        *everywhere("div divide true_divide", 3),
        lambda x, y: x / positive(y),
        lambda x, y: x.clone().div_(positive(y)),
    ],
    "Neg": [*everywhere("neg negative"), lambda x: +(-x)],
    "Pow": [
        *everywhere("pow", 3),
        *everywhere("square"),
        lambda x: x**2,
        lambda x: 2**x,
        lambda x: positive(x) ** 0.3,
        lambda x: x.relu() ** 0.7,
    ],
    "Max": [*everywhere("max maximum fmax", OTHER), lambda x: torch.max(x, 0.1 * x).max(GAIN)],
    "Min": [*everywhere("min minimum fmin", OTHER), lambda x: torch.min(x, torch.ones_like(x))],
    "BatchNormalization": [
        nn.BatchNorm2d(4),
        nn.InstanceNorm2d(4, track_running_stats=True),
        lambda x: F.batch_norm(x, *STATISTICS),
        lambda x: aten._native_batch_norm_legit_no_training(x, None, None, *STATISTICS, 0.1, 1e-5)[
            0
        ],
    ],
    "Relu": [nn.ReLU(), *everywhere("relu")],
    "Clip": [
        *(nn.ReLU6(), nn.Hardtanh(), nn.Softshrink(0.2)),
        *everywhere("relu6 hardtanh softshrink"),
        *everywhere("clamp clip", -0.2, 0.5),
        *everywhere("clamp_min clamp_max", 0.1),
        lambda x: x.clamp(min=GAIN),
    ],
    "LeakyRelu": [nn.LeakyReLU(0.2), nn.RReLU(), *everywhere("leaky_relu"), F.rrelu],
    "PRelu": [nn.PReLU(4), *everywhere("prelu", SLOPES)],
    "ThresholdedRelu": [
        *(nn.Threshold(0.1, 0), nn.Hardshrink(0.2)),
        *everywhere("threshold", 0.1, -1),
        *everywhere("hardshrink", 0.2),
    ],
    "Elu": [nn.ELU(0.5), *everywhere("elu")],
    "Celu": [nn.CELU(0.5), *everywhere("celu")],
    "Selu": [nn.SELU(), *everywhere("selu")],
    "Sigmoid": [
        *(nn.Sigmoid(), nn.LogSigmoid(), F.logsigmoid, aten.log_sigmoid, torch.special.expit),
        *everywhere("sigmoid"),
    ],
    "HardSigmoid": [nn.Hardsigmoid(), *everywhere("hardsigmoid")],
    "Tanh": [nn.Tanh(), nn.Tanhshrink(), *everywhere("tanh tanhshrink")],
    "HardSwish": [nn.Hardswish(), *everywhere("hardswish"), lambda x: x * F.relu6(x + 3) / 6],
    "Swish": [nn.SiLU(), *everywhere("silu"), lambda x: x * torch.sigmoid(x)],
    "Mish": [nn.Mish(), *everywhere("mish")],
    "Gelu": [nn.GELU(), *everywhere("gelu", approximate="tanh")],
    "Softplus": [nn.Softplus(), nn.Softplus(2, threshold=1), *everywhere("softplus")],
    "Softsign": [nn.Softsign(), F.softsign, lambda x: x / (1 + x.abs())],
    "Erf": [*everywhere("erf"), torch.special.ndtr],
    "Erfc": everywhere("erfc"),
    "Exp": everywhere("exp expm1 exp2 sinh cosh"),
    "Log": [*everywhere("log log1p log2 log10", on=positive), *everywhere("logit", 0.1)],
    "Sqrt": everywhere("sqrt rsqrt", on=positive),
    "Reciprocal": [*everywhere("reciprocal", on=positive), lambda x: 2 / positive(x)],
    "Abs": [*everywhere("abs absolute"), lambda x: abs(x)],
    "Sign": [*everywhere("sign sgn"), lambda x: x.heaviside(torch.tensor(0.5))],
    "Floor": [
        *everywhere("floor trunc fix frac", on=lambda x: 4 * x),
        *everywhere("floor_divide remainder fmod", 0.25),
        lambda x: x // 0.25,
        lambda x: x % 0.25,
        lambda x: torch.div(x, 0.25, rounding_mode="trunc"),
    ],
    "Ceil": everywhere("ceil", on=lambda x: 4 * x),
    "Round": [*everywhere("round", on=lambda x: 4 * x), lambda x: x.round(decimals=1)],
    "Sin": everywhere("sin"),
    "Cos": everywhere("cos"),
    "Atan": everywhere("atan arctan"),
    "Greater": compared("gt greater", operator.gt),
    "Less": compared("lt less", operator.lt),
    "GreaterOrEqual": compared("ge greater_equal", operator.ge),
    "LessOrEqual": compared("le less_equal", operator.le),
    "Equal": [
        *everywhere("eq ne not_equal", 1, on=torch.sign, then=torch.Tensor.float),
        lambda x: (x.sign() == 1).float(),
        lambda x: x.relu().bool().float(),
    ],
    "Not": [lambda x: (~(x > 0)).float(), lambda x: torch.logical_not(x > 0).float()],
    "And": [lambda x: ((x > 0) & (x < 0.5)) * 1.0, lambda x, y: (x > 0).logical_and(y > 0).float()],
    "Or": [lambda x: ((x < 0) | (x > 0.5)).float(), lambda x, y: ((x > 0) | (y > 0)).float()],
    "Xor": [lambda x, y: ((x > 0) ^ (y > 0)).float(), lambda x: (x > 0).logical_xor(x > 1) * 1.0],
    "Where": [
        lambda x: torch.where(x > 0, x, 0.1 * x),
        lambda x: torch.where(x > 0, 1.0, -1.0),
        lambda x, y: x.where(x > y, y),
        lambda x, y: aten.where(y > 0, x, -0.5),
        lambda x, y: torch.where(MASK, x, y),
        *everywhere("masked_fill", MASK, -1.0),
        written(lambda x: x < 0, lambda x, y: 0),
    ],
    "ArgMax": [
        *everywhere("argmax", 1, then=torch.Tensor.float),
        lambda x: x.max(1).indices.float(),
    ],
    "ArgMin": everywhere("argmin", 1, then=torch.Tensor.float),
    "TopK": everywhere("topk", 2, then=lambda y: y[0]),
    "LayerNormalization": [
        nn.LayerNorm([4, 4]),
        *everywhere("layer_norm", [4]),
        lambda x: aten.native_layer_norm(x, [4], SLOPES, None, 1e-5)[0],
    ],
    "RMSNormalization": [nn.RMSNorm(4), *everywhere("rms_norm", [4])],
    "LpNormalization": [lambda x: F.normalize(x), lambda x: x / (x.norm(2, 1, True) + 0.1)],
    "InstanceNormalization": [nn.InstanceNorm2d(4), lambda x: F.instance_norm(x)],
    "GroupNormalization": [nn.GroupNorm(2, 4), *everywhere("group_norm", 2)],
    "Softmax": [nn.Softmax(1), nn.Softmax2d(), nn.Softmin(1), *everywhere("softmax", 1)],
    "LogSoftmax": [nn.LogSoftmax(1), *everywhere("log_softmax", 1)],
    "Identity": [nn.Identity(), *everywhere("clone detach contiguous"), lambda x: x.data.cpu()],
    "Dropout": [
        *(nn.Dropout(), nn.Dropout2d(), nn.AlphaDropout(), nn.FeatureAlphaDropout()),
        *everywhere("dropout", 0.5, False),
    ],
    "Cast": [lambda x: x.float().to(torch.float32), lambda x: x.type(torch.FloatTensor)],
    "CastLike": [lambda x, y: x.type_as(y).to(y)],
    "Shape": [lambda x: x / x.shape[1] ** 0.5, lambda x: x / aten.sym_size(x, 1)],
    "Size": [lambda x: x / x[0].numel()],
    "Reshape": [
        nn.Unflatten(1, (2, 2)),
        *everywhere("reshape view", [-1, 8, 8]),
        lambda x, y: x.flatten(1).view_as(y).reshape_as(y),
    ],
    "Flatten": [nn.Flatten(), *everywhere("flatten", 1)],
    "Squeeze": everywhere("squeeze", 1, on=lambda x: x[:, :1]),
    "Unsqueeze": [*everywhere("unsqueeze", 2), lambda x: x[:, None, ..., None]],
    "Transpose": [
        nn.ChannelShuffle(2),
        *everywhere("transpose swapaxes swapdims movedim moveaxis", 1, 3),
        *everywhere("permute", [0, 2, 3, 1]),
        lambda x: x.mT,
        lambda x: x.rot90(1, (2, 3)),
    ],
    "Expand": everywhere("expand broadcast_to", [-1, 3, 4, 4], on=lambda x: x[:, :1]),
    "Tile": [*everywhere("repeat tile", [1, 2, 1, 1]), *everywhere("repeat_interleave", 2, 1)],
    "Slice": [
        *everywhere("narrow", 2, 1, 2),
        *everywhere("flip", [2]),
        *everywhere("roll", [1], [3]),
        lambda x: x[..., 1::2, :-1],
        lambda x: aten.slice(x, 1, 1, 3),
        lambda x: x.unfold(3, 2, 2),
    ],
    "Split": [
        *everywhere("split chunk tensor_split", 3, 1, then=lambda y: y[1]),
        *everywhere("unbind", 1, then=lambda y: y[1]),
    ],
    "Gather": [
        nn.Unfold(2, padding=1),
        *everywhere("select", 1, -1),
        *everywhere("index_select", 2, PICKS),
        lambda x: x[:, [2, 0]],
        lambda x: x[:, :, PICKS],
    ],
    "GatherND": [nn.AdaptiveMaxPool2d(3), lambda x: x[:, :, PICKS, PICKS]],
    "Concat": [
        *(
            lambda x, y, f=f: f([x, y], 1)
            for f in (torch.cat, torch.concat, torch.concatenate, torch.stack, aten.cat)
        ),
        lambda x, y: torch.hstack([x, y]),
        lambda x, y: torch.dstack([x, y]),
        lambda x: torch.cat([x, TOKEN.expand(x.size(0), -1, -1, -1)], 1),
        written(lambda x: (..., slice(1, 3), 0), lambda x, y: y[..., :2, 1]),
        written(lambda x: (slice(None), 0), lambda x, y: 0.5),
    ],
    "DepthToSpace": [nn.PixelShuffle(2), *everywhere("pixel_shuffle", 2)],
    "SpaceToDepth": [nn.PixelUnshuffle(2), *everywhere("pixel_unshuffle", 2)],
    "Pad": [
        *(nn.ZeroPad2d(1), nn.ConstantPad2d(1, -0.3), nn.ReflectionPad2d(1)),
        *(nn.ReplicationPad2d(1), nn.CircularPad2d(1)),
        *everywhere("pad constant_pad_nd", [1, 0, 0, -1]),
        lambda x: F.pad(x, (0, 0, 0, 0, 1, 1), value=2.0),
        lambda x: aten.reflection_pad2d(x, [1, 1, 0, 0]),
    ],
    "Resize": [
        nn.Upsample(scale_factor=2, mode="bilinear"),
        lambda x: F.interpolate(x, (5, 3), mode="nearest-exact"),
        lambda x: F.interpolate(x, x.shape[2:], mode="bilinear"),
        lambda x: F.interpolate(x, scale_factor=1, mode="bilinear", align_corners=True),
        lambda x: F.interpolate(x.flatten(2), 5, mode="linear"),
        lambda x: aten.upsample_bilinear2d(x, [6, 6], True),
    ],
    "Upsample": [
        *(nn.UpsamplingNearest2d(scale_factor=2), nn.UpsamplingBilinear2d(6)),
        lambda x: aten.upsample_nearest2d.vec(x, None, [2.0, 2.0]),
    ],
}
