"""torch's attention and transformer layers, restated in float as Linear, @ and softmax."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vecq_hw.conversion.stand_ins import for_function, for_module

_PROJECTIONS = ("q_proj", "k_proj", "v_proj")
_OPTIONS = ("embed_dim", "kdim", "vdim", "num_heads", "head_dim", "batch_first", "add_zero_attn")


def _weights(query: Tensor, key: Tensor, scale: float, masks: Sequence[Tensor]) -> Tensor:
    """Each mask is added to the logits, or is true where one is left out."""
    logits = query @ key.transpose(-2, -1) * scale
    for mask in masks:
        logits = logits + mask if mask.is_floating_point() else logits.masked_fill(mask, -math.inf)
    return logits.softmax(-1)


@for_function(functional.scaled_dot_product_attention)
def _scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    masks = []
    if attn_mask is not None:
        masks.append(attn_mask if attn_mask.is_floating_point() else attn_mask.logical_not())
    if is_causal:
        size = query.size(-2), key.size(-2)
        masks.append(query.new_ones(size).triu(1) > 0)
    if enable_gqa:
        key, value = (_repeated_heads(x, int(query.size(-3))) for x in (key, value))
    scale = 1 / math.sqrt(query.size(-1)) if scale is None else scale
    weights = _weights(query, key, scale, masks)
    return (functional.dropout(weights, dropout_p) if dropout_p else weights) @ value


def _repeated_heads(x: Tensor, heads: int) -> Tensor:
    sizes = [-1] * (x.dim() - 2) + [heads // int(x.size(-3)), -1, -1]
    return x.unsqueeze(-3).expand(sizes).flatten(-4, -3)


@for_module(nn.MultiheadAttention)
class Attention(nn.Module):
    """nn.MultiheadAttention with a Linear for each projection. Its state_dict has torch's keys."""

    q_proj: nn.Linear
    k_proj: nn.Linear
    v_proj: nn.Linear
    embed_dim: int
    head_dim: int
    #: Keeps torch's transformer layers off their fused path.
    _qkv_same_embed_dim, in_proj_bias = False, None

    def __init__(self, source: nn.MultiheadAttention, name: str) -> None:
        super().__init__()
        for option in _OPTIONS:
            setattr(self, option, getattr(source, option))
        self.dropout, self.packed = source.dropout, source._qkv_same_embed_dim
        self.bias_k, self.bias_v = source.bias_k, source.bias_v
        biases = _thirds(source.in_proj_bias)
        for part, weight, bias in zip(
            _PROJECTIONS, _thirds(source.in_proj_weight), biases, strict=True
        ):
            stored = "in_proj_weight" if self.packed else f"{part}_weight"
            weight = getattr(source, stored) if weight is None else weight
            self.add_module(part, _linear(weight, bias, f"{name}.{stored}"))
        last = source.out_proj
        self.out_proj = _linear(last.weight, last.bias, f"{name}.out_proj.weight")
        self.register_state_dict_post_hook(_save_as_torch)
        self.register_load_state_dict_pre_hook(_load_from_torch)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,  # only a hint that `attn_mask` is causal
    ) -> tuple[Tensor, Tensor | None]:
        time_first = query.dim() == 3 and not self.batch_first
        q, k, v = self.q_proj(query), self.k_proj(key), self.v_proj(value)
        if time_first:
            q, k, v = (x.transpose(0, 1) for x in (q, k, v))
        masks = []
        if attn_mask is not None:
            by_sample = attn_mask.dim() == query.dim() == 3
            masks.append(attn_mask.unflatten(0, (-1, self.num_heads)) if by_sample else attn_mask)
        if key_padding_mask is not None:
            masks.append(key_padding_mask.unsqueeze(-2).unsqueeze(-2))
        for extra_key, extra_value in self._extra_tokens(k):
            k, v = _appended(k, extra_key), _appended(v, extra_value)
            masks = [functional.pad(mask, (0, 1)) for mask in masks]
        q, k, v = (x.unflatten(-1, (self.num_heads, -1)).transpose(-3, -2) for x in (q, k, v))
        weights = _weights(q, k, self.head_dim**-0.5, masks)
        if self.dropout:
            weights = functional.dropout(weights, self.dropout, self.training)
        y = (weights @ v).transpose(-3, -2).flatten(-2)
        y = self.out_proj(y.transpose(0, 1) if time_first else y)
        if not need_weights:
            return y, None
        return y, weights.mean(-3) if average_attn_weights else weights

    def _extra_tokens(self, k: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        if self.bias_k is not None and self.bias_v is not None:
            yield self.bias_k[0], self.bias_v[0]
        if self.add_zero_attn:
            yield k.new_zeros(1, self.embed_dim), k.new_zeros(1, self.embed_dim)


def _appended(x: Tensor, token: Tensor) -> Tensor:
    return torch.cat([x, token.expand(*x.shape[:-2], -1, -1)], -2)


def _thirds(packed: Tensor | None) -> list[Any]:
    if packed is None:
        return [None] * 3
    return [nn.Parameter(x.clone(), packed.requires_grad) for x in packed.detach().chunk(3)]


def _linear(weight: Any, bias: Any, known_as: str) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], device="meta")
    layer.weight, layer.bias = weight, bias
    layer.known_as = known_as  # type: ignore[assignment]
    return layer


def _keys(attention: Attention, prefix: str) -> Iterator[tuple[str, list[str]]]:
    """Each of torch's keys, and the keys of its parts here."""
    weights, biases = ([f"{prefix}{p}.{kind}" for p in _PROJECTIONS] for kind in ("weight", "bias"))
    yield f"{prefix}in_proj_bias", biases
    if attention.packed:
        yield f"{prefix}in_proj_weight", weights
    else:
        yield from ((key.removesuffix(".weight") + "_weight", [key]) for key in weights)


def _save_as_torch(attention: Attention, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """torch.jit asks for the parameters themselves, and those stay as they are."""
    for theirs, ours in _keys(attention, prefix):
        if ours[0] in state and not isinstance(state[ours[0]], nn.Parameter):
            state[theirs] = torch.cat([state.pop(key) for key in ours])


def _load_from_torch(attention: Attention, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for theirs, ours in _keys(attention, prefix):
        if theirs in state:
            state.update(zip(ours, state.pop(theirs).tensor_split(len(ours)), strict=True))


class EncoderLayer(nn.TransformerEncoderLayer):
    """Without the fused path, and with masks left as they are given."""

    def forward(
        self,
        src: Tensor,
        src_mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool = False,
    ) -> Tensor:
        x, masks = src, (src_mask, src_key_padding_mask)
        if self.norm_first:
            x = x + self._sa_block(self.norm1(x), *masks, is_causal=is_causal)
            return x + self._ff_block(self.norm2(x))
        x = self.norm1(x + self._sa_block(x, *masks, is_causal=is_causal))
        return self.norm2(x + self._ff_block(x))


class Encoder(nn.TransformerEncoder):
    """Without nested tensors, and without a look at the mask's values."""

    def forward(
        self,
        src: Tensor,
        mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool | None = None,
    ) -> Tensor:
        options = {"src_key_padding_mask": src_key_padding_mask, "is_causal": bool(is_causal)}
        for layer in self.layers:
            src = layer(src, src_mask=mask, **options)
        return src if self.norm is None else self.norm(src)


class Decoder(nn.TransformerDecoder):
    """Without a look at the mask's values."""

    def forward(self, *args: Any, **options: Any) -> Tensor:
        if len(args) < 7:  # the place of tgt_is_causal
            options["tgt_is_causal"] = bool(options.get("tgt_is_causal"))
        return super().forward(*args, **options)


_RESTATED = {kind.__base__: kind for kind in (EncoderLayer, Encoder, Decoder)}


@for_module(nn.TransformerEncoderLayer, nn.TransformerEncoder, nn.TransformerDecoder)
def _restated(module: nn.Module, name: str) -> nn.Module:
    """A user's subclass keeps its own methods."""
    own = type(module)
    ours = next(_RESTATED[kind] for kind in own.__mro__ if kind in _RESTATED)
    module.__class__ = ours if own in _RESTATED else type(own.__name__, (ours, own), {})
    return module


@for_module(nn.TransformerDecoderLayer, nn.Transformer)
def _as_it_is(module: nn.Module, name: str) -> nn.Module:
    return module
