"""Reads the parts that prompts start with: `name:tokens` pairs, or Mooncake's ids of blocks."""

import re
from typing import Any
from urllib.parse import quote

from evaluation.runs import Prefix

Part = tuple[str, int]


class Prefixes:
    """One file's parts. Each is kept once, however many prompts have it."""

    def __init__(self, file_name: str, block_tokens: int) -> None:
        self._scope = quote(file_name, safe="")  # An id means nothing outside its file.
        self._block_tokens = block_tokens
        self._named: dict[str, Part] = {}
        self._blocks: dict[object, Part] = {}

    def named(self, text: str) -> Prefix:
        return tuple([self._named.get(word) or self._new_named(word) for word in text.split()])

    def hashed(self, ids: list[Any] | str, input_tokens: int) -> Prefix:
        if isinstance(ids, str):
            ids = re.findall(r"[^\s,;\[\]'\"]+", ids)
        if len(ids) > 2 * (input_tokens // self._block_tokens + 1):
            raise ValueError(
                f"hash_ids has {len(ids)} ids for {input_tokens} tokens, so its blocks are not of "
                f"{self._block_tokens} tokens; give their size with --block-tokens"
            )
        try:
            parts = tuple([self._blocks.get(each) or self._new_block(each) for each in ids])
        except TypeError:
            raise ValueError("hash_ids must be a list of whole numbers or of words") from None
        whole, rest = divmod(input_tokens, self._block_tokens)
        return (*parts[:whole], (parts[whole][0], rest)) if rest and parts[whole:] else parts[:whole]

    def _new_named(self, word: str) -> Part:
        name, _, tokens = word.rpartition(":")
        if not (name and tokens.isdecimal()):
            raise ValueError("must be parts written as name:tokens, such as system:2000 manual:6000")
        part = self._named[word] = name, int(tokens)
        return part

    def _new_block(self, block: object) -> Part:
        if isinstance(block, str):
            name = quote(block, safe="")
        elif isinstance(block, int) or (isinstance(block, float) and block.is_integer()):
            name = str(int(block))
        else:
            raise TypeError
        part = self._blocks[block] = f"{self._scope}/{name}", self._block_tokens
        return part


def cut(prefix: Prefix, tokens: int) -> Prefix:
    """As much of the prefix as fits in so many tokens."""
    for place, (name, length) in enumerate(prefix):
        if length > tokens:
            return prefix[:place] + ((name, tokens),) * bool(tokens)
        tokens -= length
    return prefix
