"""Paged attention for any transformers model, in plain torch.

A step's tokens are packed into one row. Each layer stores their keys and values in the pool; then
chunks of like shape form a group, whose keys are gathered into one padded tensor for one attention
call. Padding adds at most half, so a step's cost follows the tokens held rather than the batch size
times the longest sequence. A group's size is capped, which bounds the workspace.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from gpu_backend.sequence import Chunk

__all__ = ["KVCache", "PagedBatch", "attend"]

_MAX_PADDING = 1.5


class KVCache:
    """Keys and values by layer and slot. A layer's memory is made at its first write, to that shape."""

    def __init__(self, tokens: int, block_tokens: int) -> None:
        self.tokens = tokens
        self.block_tokens = block_tokens
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}
        self.windows: set[int | None] = set()  # the sliding windows that layers have asked for

    @property
    def bytes_per_token(self) -> int:
        return sum(keys[0].nbytes + values[0].nbytes for keys, values in self.layers.values())

    def write(self, layer: int, slots: Tensor, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        if layer not in self.layers:
            self.layers[layer] = (
                key.new_empty(self.tokens, *key.shape[1:]),
                value.new_empty(self.tokens, *value.shape[1:]),
            )
        keys, values = self.layers[layer]
        keys[slots], values[slots] = key, value
        return keys, values


@dataclass(frozen=True, slots=True)
class _Span:
    chunk: Chunk
    first_row: int  # in the packed step
    first_key: int  # the earliest position that any of its queries can see

    @property
    def shape(self) -> tuple[int, int]:
        return self.chunk.end - self.chunk.start, self.chunk.end - self.first_key


@dataclass(frozen=True, slots=True)
class _Group:
    rows: Tensor  # [chunks * queries]
    slots: Tensor  # [chunks * keys]
    visible: Tensor  # [chunks, 1, queries, keys]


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
            spans.append(_Span(chunk, row, max(0, chunk.start + 1 - window) if window else 0))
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
    kv_heads = key.shape[1]
    sharing = heads // kv_heads
    scale = dim**-0.5 if scaling is None else scaling
    output = query.new_empty(tokens, heads, value.shape[2])
    for group in batch.groups(sliding_window):
        chunks, _one, queries, length = group.visible.shape
        # Heads that share keys are laid out as further queries, so keys are never copied per head.
        q = query.index_select(0, group.rows).view(chunks, queries, kv_heads, sharing, dim)
        q = q.permute(0, 2, 3, 1, 4).flatten(2, 3)
        k = keys.index_select(0, group.slots).view(chunks, length, kv_heads, -1).transpose(1, 2)
        v = values.index_select(0, group.slots).view(chunks, length, kv_heads, -1).transpose(1, 2)
        visible = group.visible.repeat(1, 1, sharing, 1)
        if softcap is None:
            mixed = scaled_dot_product_attention(q, k, v, attn_mask=visible, scale=scale)
        else:
            scores = torch.tanh(q @ k.mT * (scale / softcap)) * softcap
            mixed = scores.masked_fill(~visible, -torch.inf).softmax(-1, dtype=torch.float32).to(v.dtype) @ v
        mixed = mixed.view(chunks, kv_heads, sharing, queries, -1).permute(0, 3, 1, 2, 4)
        output[group.rows] = mixed.reshape(chunks * queries, heads, -1)
    return output[None], None
