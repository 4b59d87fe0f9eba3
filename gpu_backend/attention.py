"""Paged attention for any transformers model, in plain torch.

A step's tokens are packed into one row. Each layer stores their keys and values in the pool; then
chunks of like shape form a group, which is padded to one length and attended to in one batched
call. Padding adds at most half, so a step's cost follows the tokens held rather than the batch size
times the longest sequence. A group's size is capped, which bounds the workspace.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, scaled_dot_product_attention

from gpu_backend.sequence import Chunk

__all__ = ["KVCache", "PagedBatch", "attend"]

_MAX_PADDING = 1.5


class KVCache:
    """Keys and values by layer and slot. A layer's memory is made at its first write, to that shape."""

    def __init__(self, tokens: int, block_tokens: int, *, read_in_place: bool = False) -> None:
        self.read_in_place = read_in_place  # when decoding; a CPU's fused attention is slow for one query
        self.tokens = tokens
        self.block_tokens = block_tokens
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}
        self.windows: set[int | None] = set()  # the sliding windows that layers have asked for

    @property
    def bytes_per_token(self) -> int:
        return sum(keys[0, 0].nbytes + values[0].nbytes for keys, values in self.layers.values())

    def write(self, layer: int, slots: Tensor, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the layer's keys, [blocks, block tokens, heads, dim], and values, [slots, heads, dim]."""
        size = self.block_tokens
        if layer not in self.layers:
            blocks = self.tokens // size
            if self.read_in_place:  # the same shape, but with a block's tokens side by side in memory
                keys = key.new_empty(blocks, *key.shape[1:], size).permute(0, 3, 1, 2)
            else:
                keys = key.new_empty(blocks, size, *key.shape[1:])
            self.layers[layer] = keys, value.new_empty(self.tokens, *value.shape[1:])
        keys, values = self.layers[layer]
        keys[slots // size, slots % size] = key
        values.index_copy_(0, slots, value)
        return keys, values


@dataclass(frozen=True, slots=True)
class _Span:
    chunk: Chunk
    first_row: int  # in the packed step
    first_key: int  # the start of the earliest block that any of its queries can see

    @property
    def shape(self) -> tuple[int, int]:
        return self.chunk.end - self.chunk.start, self.chunk.end - self.first_key


@dataclass(frozen=True, slots=True)
class _Group:
    rows: Tensor  # [chunks * queries]
    slots: Tensor  # [chunks * keys]
    visible: Tensor  # [chunks, 1, queries, keys]
    _pool_rows: dict[tuple[int, ...], tuple[Tensor, Tensor]] = field(default_factory=dict)

    def pool_rows(self, heads: int, kv_heads: int, dim: int, block_tokens: int) -> tuple[Tensor, Tensor]:
        """Each head's key rows, [chunks, heads, blocks, dim], and value rows, [chunks, heads, keys]."""
        if (shape := (heads, kv_heads, dim)) not in self._pool_rows:
            slots = self.slots.view(len(self.rows), 1, -1).int()
            head, within = (torch.arange(n, dtype=torch.int32, device=slots.device) for n in (heads, dim))
            kv_head = head[:, None] // (heads // kv_heads)
            blocks = slots[..., ::block_tokens] // block_tokens
            key_rows = ((blocks * kv_heads + kv_head) * dim)[..., None] + within
            self._pool_rows[shape] = key_rows, slots * kv_heads + kv_head
        return self._pool_rows[shape]


class PagedBatch:
    """Where one step's tokens go and what each may see, worked out once for all layers."""

    def __init__(self, chunks: list[Chunk], cache: KVCache, device: torch.device) -> None:
        self.cache = cache
        self._chunks = chunks
        self._device = device
        self._group_keys = 8_192 if device.type == "cpu" else 65_536
        self._groups: dict[int | None, list[_Group]] = {}
        size = cache.block_tokens
        self.write_slots = torch.tensor(
            [c.blocks[at // size] * size + at % size for c in chunks for at in range(c.start, c.end)],
            device=device,
        )

    def groups(self, window: int | None) -> list[_Group]:
        if window not in self._groups:
            self.cache.windows.add(window)
            self._groups[window] = [self._index(spans, window) for spans in self._partition(window)]
        return self._groups[window]

    def _partition(self, window: int | None) -> Iterator[list[_Span]]:
        spans, row = [], 0
        for chunk in self._chunks:
            earliest = max(0, chunk.start + 1 - window) if window else 0
            spans.append(_Span(chunk, row, earliest - earliest % self.cache.block_tokens))
            row += chunk.end - chunk.start
        spans.sort(key=lambda span: span.shape, reverse=True)
        group = spans[:1]
        for span in spans[1:]:
            queries, keys = group[0].shape
            alike = span.shape[0] == queries and span.shape[1] * _MAX_PADDING >= keys
            if not alike or (len(group) + 1) * keys > self._group_keys:
                yield group
                group = []
            group.append(span)
        yield group

    def _index(self, spans: list[_Span], window: int | None) -> _Group:
        queries, keys = spans[0].shape
        size = self.cache.block_tokens
        width = max(len(span.chunk.blocks) for span in spans)
        tables = torch.tensor([s.chunk.blocks + (0,) * (width - len(s.chunk.blocks)) for s in spans])
        bounds = torch.tensor([(s.first_row, s.first_key, s.chunk.start, s.chunk.end) for s in spans])
        first_row, first_key, start, end = bounds.T.unsqueeze(2)
        key_positions = first_key + torch.arange(keys)
        distance = (start + torch.arange(queries))[:, :, None] - key_positions[:, None, :]
        visible = (distance >= 0) & (distance < window) if window else distance >= 0
        # Padding repeats the chunk's own last key: a mask does not hide a NaN left in another slot.
        read = key_positions.minimum(end - 1)
        slots = tables.gather(1, read // size) * size + read % size
        rows = first_row + torch.arange(queries)
        return _Group(
            *(part.to(self._device) for part in (rows.flatten(), slots.flatten(), visible[:, None]))
        )


def attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    scaling: float | None = None,
    *,
    batch: PagedBatch,
    sliding_window: int | None = None,
    softcap: float | None = None,
    **_: Any,
) -> tuple[Tensor, None]:
    """transformers' attention hook: [1, heads, tokens, dim] in, [1, tokens, heads, dim] out."""
    query, key, value = (part[0].transpose(0, 1) for part in (query, key, value))
    keys, values = batch.cache.write(module.layer_idx, batch.write_slots, key, value)
    tokens, heads, dim = query.shape
    scale = dim**-0.5 if scaling is None else scaling
    output = query.new_empty(tokens, heads, value.shape[2])
    for group in batch.groups(sliding_window):
        decoding = group.visible.shape[2] == 1
        mix = _mix_in_place if decoding and batch.cache.read_in_place else _mix_gathered
        output.index_copy_(
            0, group.rows, mix(query.index_select(0, group.rows), keys, values, group, scale, softcap)
        )
    return output[None], None


def _mix_gathered(
    query: Tensor, keys: Tensor, values: Tensor, group: _Group, scale: float, softcap: float | None
) -> Tensor:
    chunks, _, queries, length = group.visible.shape
    _, size, kv_heads, dim = keys.shape
    sharing = query.shape[1] // kv_heads
    # Heads that share keys are laid out as further queries, so keys are never copied per head.
    q = query.view(chunks, queries, kv_heads, sharing, dim).permute(0, 2, 3, 1, 4).flatten(2, 3)
    k = keys[group.slots // size, group.slots % size].contiguous()
    k = k.view(chunks, length, kv_heads, -1).transpose(1, 2)
    v = values.index_select(0, group.slots).view(chunks, length, kv_heads, -1).transpose(1, 2)
    visible = group.visible.repeat(1, 1, sharing, 1)
    if softcap is None:
        mixed = scaled_dot_product_attention(q, k, v, attn_mask=visible, scale=scale)
    else:
        mixed = _weights(q * scale @ k.mT, visible, softcap) @ v
    mixed = mixed.view(chunks, kv_heads, sharing, queries, -1).permute(0, 3, 1, 2, 4)
    return mixed.reshape(*query.shape[:2], -1)


def _mix_in_place(
    query: Tensor, keys: Tensor, values: Tensor, group: _Group, scale: float, softcap: float | None
) -> Tensor:
    """One query a chunk, with no copy of the pool: `embedding_bag` is a weighted sum of chosen rows.

    A block's scores are its key rows (one a dimension) weighted by the query; the output is the
    value rows (one a token) weighted by the softmax of the scores.
    """
    chunks, heads, dim = query.shape
    _, size, kv_heads, _ = keys.shape
    length = group.visible.shape[3]
    key_rows, value_rows = group.pool_rows(heads, kv_heads, dim, size)
    per_block = (query * scale)[:, :, None].expand(key_rows.shape)
    scores = _sum_rows(keys.permute(0, 2, 3, 1), key_rows, per_block).view(chunks, heads, -1)[..., :length]
    return _sum_rows(values, value_rows, _weights(scores, group.visible[:, 0], softcap)).view(
        chunks, heads, -1
    )


def _sum_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    return embedding_bag(
        rows.flatten(0, -2), table.flatten(0, -2), mode="sum", per_sample_weights=weights.flatten(0, -2)
    )


def _weights(scores: Tensor, visible: Tensor, softcap: float | None) -> Tensor:
    if softcap is not None:
        scores = torch.tanh(scores / softcap) * softcap
    return torch.where(visible, scores, -torch.inf).softmax(-1)
