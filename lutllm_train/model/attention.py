"""Causal attention in which every sequence may also see one pinned token, kept outside the cache."""

from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import Cache
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding


@dataclass(frozen=True)
class Positions:
    """Where a batch's tokens stand, for all layers."""

    batch: int
    ids: Tensor  # [batch or 1, length]; the pinned token has 0
    cos: Tensor  # [batch or 1, 1, length, head_dim]
    sin: Tensor  # its first half negated
    pinned_cos: Tensor  # position 0: all ones, unless the RoPE variant scales attention
    key_mask: Tensor | None = None  # bool [batch, cached + length], false for padding
    cache: Cache | None = None
    origins: Tensor | None = None  # [batch, length], given with `key_mask`: see `Sequences`
    weights: list[Tensor] | None = None  # if given, each layer appends its attention weights
    pinned: dict[int, tuple[Tensor, Tensor]] | None = None  # if given, each layer keeps that key and value

    @classmethod
    def of(cls, rotary: LlamaRotaryEmbedding, position_ids: Tensor, batch: int, pinned: bool) -> "Positions":
        """`position_ids` count from a sequence's first token after the pinned one."""
        ids = position_ids + pinned
        cos, sin = rotary(ids.new_empty(0, dtype=torch.float32), ids)
        sin[..., : sin.shape[-1] // 2] *= -1
        pinned_cos = cos.new_full((), rotary.attention_scaling)
        return cls(batch, ids, cos[:, None], sin[:, None], pinned_cos)

    @property
    def length(self) -> int:
        return self.ids.shape[1]

    def rotate(self, x: Tensor) -> Tensor:
        return x * self.cos.to(x) + x.roll(x.shape[-1] // 2, dims=-1) * self.sin.to(x)

    def visible(self, keys: int, pinned: bool, window: int | None) -> Tensor:
        """Which keys each query sees: bool [batch or 1, 1, length, pinned + keys]."""
        slot = torch.arange(keys, device=self.cos.device)
        query, reach = slot[None, -self.length :, None], window or keys + 1
        origin = -1 if self.origins is None else self.origins[..., None].to(slot.device)
        visible = (origin < slot) & (slot <= query) & (query - slot < reach)
        if self.key_mask is not None:
            visible = visible & self.key_mask[:, None].to(slot.device)
        visible |= slot == query  # padding sees itself, so that no row is empty
        if pinned:
            visible = torch.cat([(query - origin < reach).expand(len(visible), -1, -1), visible], dim=2)
        return visible[:, None]


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pinned: tuple[Tensor, Tensor] | None,
    positions: Positions,
    window: int | None,
    eager: bool = False,
) -> Tensor:
    """All are [batch, heads, tokens, head_dim], after RoPE. `pinned` is one token's key and value."""
    keys = key.shape[2]
    if pinned is not None:
        key, value = (
            torch.cat([first.expand(positions.batch, -1, -1, -1), rest], dim=2)
            for first, rest in zip(pinned, (key, value), strict=True)
        )
    if eager or positions.weights is not None:
        repeats = query.shape[1] // key.shape[1]
        scores = query @ key.repeat_interleave(repeats, dim=1).mT * query.shape[3] ** -0.5
        visible = positions.visible(keys, pinned is not None, window).to(query.device)
        weights = scores.where(visible, -torch.inf).softmax(dim=-1, dtype=torch.float32).to(query.dtype)
        if positions.weights is not None:
            positions.weights.append(weights)
        if eager:  # otherwise asking for the weights changes no bit of the output
            return weights @ value.repeat_interleave(repeats, dim=1)
    plain = positions.key_mask is None and (window is None or key.shape[2] <= window)
    if plain and positions.length == 1:
        # As rows of one head, the queries that share a key take a third of the time in bf16 on a CPU.
        rows = query.reshape(*key.shape[:2], -1, query.shape[3])
        return F.scaled_dot_product_attention(rows, key, value).reshape(query.shape)
    grouped = query.is_cpu
    if not grouped:  # in FP32 or with a mask, a GPU's fused kernel wants a key for each query head
        key, value = (part.repeat_interleave(query.shape[1] // part.shape[1], dim=1) for part in (key, value))
    attention = partial(F.scaled_dot_product_attention, enable_gqa=grouped)
    if plain and positions.length == keys:
        # The fused causal kernels need as many queries as keys, so the pinned token gets a dummy query.
        extra = key.shape[2] - keys
        return attention(F.pad(query, (0, 0, extra, 0)), key, value, is_causal=True)[:, :, extra:]
    mask = positions.visible(keys, pinned is not None, window).to(query.device)
    return attention(query, key, value, attn_mask=mask)
