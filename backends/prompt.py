"""What a server will read from a request: text, token ids and images, in any of their spellings."""

import re
from typing import Any

from msgspec import Struct, field

from backends.body import Body

_INLINE_IMAGE = re.compile(r"!\[\]\([^)]*+\)")
_MEDIA_TYPES = {"image", "image_url", "input_image", "image_embeds", "audio_url", "input_audio", "video_url"}
_MEDIA_TYPES |= {"input_file", "file", "document"}
_MEDIA_LISTS = {"images", "image_data", "audio_data", "video_data", "multimodal_data"}


class Prompt(Struct):
    texts: list[str] = field(default_factory=list)
    token_ids: int = 0
    media: int = 0
    """Images and the like, whose bytes say nothing of their tokens."""
    count: int = 1
    """How many separate prompts these make up."""
    templated: bool = False
    """Whether the server adds words of its own, as a chat template does."""

    def add_prompts(self, body: Body, path: str) -> None:
        """A field that holds one prompt, or a list of them; each is text, ids, or a mix."""
        raw = body.raw(path)
        if raw is None:
            return
        if memoryview(raw)[0] == ord("[") and _are_ids(data := bytes(raw)):
            self.token_ids += data.count(b",") + 1  # Counted without making a million objects.
            return
        value = body.get(path)
        several = isinstance(value, list) and not any(isinstance(item, int) for item in value)
        prompts = value if several else [value]
        self.count = max(self.count, len(prompts))
        for prompt in prompts:
            pieces = prompt if isinstance(prompt, list) else [prompt]
            self.token_ids += sum(isinstance(piece, int) for piece in pieces)
            self.add(pieces)

    def add(self, value: Any) -> None:
        """Messages, tools, documents or any other structure that is rendered into the prompt."""
        pending = [value]
        while pending:
            item = pending.pop()
            if isinstance(item, str):
                self.texts.append(self._without_images(item) if "![](" in item else item)
            elif isinstance(item, list):
                pending += reversed(item)
            elif isinstance(item, dict):
                pending += reversed(self._parts_of(item))

    def _parts_of(self, item: dict[str, Any]) -> list[Any]:
        kind = item.get("type")
        if isinstance(kind, str) and kind in _MEDIA_TYPES:
            self.media += 1
            return []
        for key in _MEDIA_LISTS.intersection(item):
            media = item.pop(key)
            self.media += len(media) if isinstance(media, list) else bool(media)
        return list(item.values())

    def _without_images(self, text: str) -> str:
        """TGI takes an image as Markdown."""
        end = text.rfind(")") + 1  # An unclosed one would be scanned to the end again and again.
        head, images = _INLINE_IMAGE.subn("", text[:end])
        self.media += images
        return head + text[end:]


def _are_ids(data: bytes) -> bool:
    return data.translate(None, b"0123456789, \t\r\n") == b"[]" and bool(data.strip(b"[] \t\r\n"))
