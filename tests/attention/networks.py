"""Small networks with norms and attention, each with its inputs."""

import math

import torch
from torch import nn
from torch.nn import functional as F


class Net(nn.Module):
    """`function(self, *inputs)`. Tensors among `parts` become buffers."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_buffer = isinstance(part, torch.Tensor) and not isinstance(part, nn.Parameter)
            (self.register_buffer if is_buffer else self.__setattr__)(name, part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def learned(*shape):
    return nn.Parameter(torch.randn(shape))


def rows():
    return torch.randn(24, 6, 8)


def images():
    return torch.randn(24, 3, 6, 6) * torch.linspace(0.3, 2, 24)[:, None, None, None]


def padding():
    return torch.arange(6) >= torch.randint(1, 7, (24, 1))


def around(norm):
    """Between two convolutions, with weights that are not all 1."""
    for parameter in norm.parameters():
        nn.init.normal_(parameter)
    return nn.Sequential(nn.Conv2d(3, 6, 3), norm, nn.ReLU(), nn.Conv2d(6, 2, 1)), images()


def encoder_layer(**options):
    return nn.TransformerEncoderLayer(8, 2, 16, batch_first=True, **options)


def attention(**options):
    return nn.MultiheadAttention(8, 2, **{"batch_first": True} | options)


def channels_first_norm(m, x):
    mean = x.mean(1, keepdim=True)
    variance = (x - mean).pow(2).mean(1, keepdim=True)
    return m.weight * ((x - mean) / torch.sqrt(variance + 1e-6))


def norm_by_deviation(m, x):
    return m.weight * (x - x.mean(-1, keepdim=True)) / (x.std(-1, keepdim=True) + 1e-6)


def written_rms_norm(m, x):
    return (x.float() * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 0.5)).type_as(x)


NORMS = {
    "GroupNorm": lambda: around(nn.GroupNorm(2, 6)),
    "InstanceNorm": lambda: around(nn.InstanceNorm2d(6, affine=True)),
    "LayerNorm of an image": lambda: around(nn.LayerNorm([6, 4, 4])),
    "RMSNorm": lambda: around(nn.RMSNorm(4, 0.3)),
    "group_norm": lambda: around(Net(lambda m, x: F.group_norm(x, 3, m.w, eps=0.1), w=learned(6))),
    "instance_norm": lambda: around(Net(lambda m, x: F.instance_norm(x, bias=m.b), b=learned(6))),
    "layer_norm": lambda: around(Net(lambda m, x: F.layer_norm(x, x.shape[2:]))),
    "rms_norm": lambda: around(Net(lambda m, x: F.rms_norm(x, (4,), m.w), w=learned(4))),
    "normalize": lambda: around(Net(lambda m, x: F.normalize(x))),
    "written LayerNorm": lambda: around(Net(channels_first_norm, weight=learned(6, 1, 1))),
    "written with std": lambda: around(Net(norm_by_deviation, weight=learned(4))),
    "written RMSNorm": lambda: around(Net(written_rms_norm)),
    "written length": lambda: around(Net(lambda m, x: x / x.norm(dim=1, keepdim=True))),
}


def written_attention(m, x):
    batch, length, width = x.size()
    q, k, v = (t.view(batch, length, 2, 4).transpose(1, 2) for t in m.qkv(x).split(width, 2))
    logits = (q @ k.transpose(-2, -1)).masked_fill(m.seen[:length, :length] == 0, -math.inf)
    weights = F.dropout(F.softmax(logits / math.sqrt(k.size(-1)), -1), 0.1, m.training)
    return x + (weights @ v).transpose(1, 2).reshape(batch, length, width)


def grouped_queries(m, x):
    q, k, v = m.qkv(x).unflatten(2, (8, 3)).transpose(1, 2).split([4, 2, 2], 1)
    return F.scaled_dot_product_attention(q, k, v, is_causal=True, scale=2, enable_gqa=True)


def by_einsum(m, x):
    q, k, v = m.qkv(x).unflatten(2, (6, 4)).chunk(3, 2)
    weights = (torch.einsum("bihd,bjhd->bhij", q, k) + m.bias).softmax(-1)
    return torch.einsum("bhij,bjhd->bihd", weights, v)


def over_pixels(m, x):
    q, k, v = m.qkv(x).flatten(2).chunk(3, 1)
    return torch.bmm(v, m.softmax(torch.bmm(q.transpose(1, 2), k)).transpose(1, 2))


def with_class_token(m, x):
    x = m.patches(x).flatten(2).transpose(1, 2)
    x = torch.cat([m.token.expand(x.size(0), -1, -1), x], 1) + m.positions
    return m.layer(x)[:, 0]


def text_encoder(m, tokens):
    x = m.words(tokens) + m.positions(torch.arange(tokens.size(1), device=tokens.device))
    return m.encoder(x, src_key_padding_mask=tokens == 0)[:, 0]


def additive_padding(m, x, kept):
    q, k, v = m.qkv(x).chunk(3, 2)
    return (q @ k.mT + (1 - kept[:, None]) * -1e9).softmax(2) @ v


class DetectionHead(nn.Module):
    """As YOLOv8's: each side of a box is the expected value of 16 bins."""

    def __init__(self):
        super().__init__()
        self.levels = nn.ModuleList(nn.Conv2d(3, 66, size, size) for size in (2, 3))
        self.bins = nn.Conv2d(16, 1, 1, bias=False).requires_grad_(False)
        self.bins.weight.copy_(torch.arange(16.0).view(1, 16, 1, 1))
        self.register_buffer("anchors", 80 * torch.rand(1, 2, 13))
        self.register_buffer("strides", torch.tensor([[8.0] * 9 + [16.0] * 4]))

    def forward(self, x):
        boxes, scores = torch.cat([level(x).flatten(2) for level in self.levels], 2).split(64, 1)
        count, _, anchors = boxes.shape
        sides = self.bins(boxes.view(count, 4, 16, anchors).transpose(2, 1).softmax(1))
        before, after = sides.view(count, 4, anchors).chunk(2, 1)
        first, last = self.anchors - before, self.anchors + after
        boxes = torch.cat([(first + last) / 2, last - first], 1) * self.strides
        return torch.cat([boxes, scores.sigmoid()], 1)


def qkv(function, **parts):
    return Net(function, qkv=nn.Linear(8, 24), **parts)


ATTENTION = {
    "written": lambda: (qkv(written_attention, seen=torch.ones(9, 9).tril()), rows()),
    "grouped queries": lambda: (qkv(grouped_queries), rows()),
    "einsum": lambda: (qkv(by_einsum, bias=learned(2, 6, 6)), rows()),
    "additive padding": lambda: (qkv(additive_padding), rows(), (~padding()).float()),
    "over pixels": lambda: (
        Net(over_pixels, qkv=nn.Conv2d(3, 12, 3), softmax=nn.Softmax(-1)),
        images(),
    ),
    "padding as an input": lambda: (
        Net(lambda m, x, mask: m.a(x, x, x, mask)[0], a=attention()),
        rows(),
        padding(),
    ),
    "time first, with weights": lambda: (
        Net(lambda m, x: m.a(*[x.transpose(0, 1)] * 3)[1], a=attention(batch_first=False)),
        rows(),
    ),
    "learned queries": lambda: (
        Net(
            lambda m, x: m.a(m.queries.expand(x.size(0), -1, -1), x, x)[0],
            a=attention(),
            queries=learned(1, 2, 8),
        ),
        rows(),
    ),
    "causal, post-norm": lambda: (
        Net(
            lambda m, x: m.layer(x, m.mask, is_causal=True),
            layer=encoder_layer(),
            mask=nn.Transformer.generate_square_subsequent_mask(6),
        ),
        rows(),
    ),
    "class token, pre-norm": lambda: (
        Net(
            with_class_token,
            patches=nn.Conv2d(3, 8, 3, 3),
            token=learned(1, 1, 8),
            positions=learned(1, 5, 8),
            layer=encoder_layer(norm_first=True, activation="gelu"),
        ),
        images(),
    ),
    "text encoder": lambda: (
        Net(
            text_encoder,
            words=nn.Embedding(30, 8),
            positions=nn.Embedding(9, 8),
            encoder=nn.TransformerEncoder(encoder_layer(), 1, enable_nested_tensor=False),
        ),
        torch.randint(1, 30, (24, 6)) * ~padding(),
    ),
    "detection head": lambda: (DetectionHead(), images()),
}


def built(name):
    """The model in evaluation mode, and its inputs."""
    torch.manual_seed(0)
    model, *inputs = (NORMS | ATTENTION)[name]()
    return model.eval(), tuple(inputs)
