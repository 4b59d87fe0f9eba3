"""Makes up prompts that have a request's length, and really share what it says that they share."""

from dataclasses import dataclass, field
from hashlib import shake_128
from itertools import cycle, islice

from evaluation.runs import Request

# Common words, each a single token in the usual vocabularies.
_WORDS = (
    "time year people way day man thing woman life child world school state family student group country "
    "problem hand part place case week company system program question work government number night point"
)
_WORD_OF_BYTE = [f" {word}" for word in islice(cycle(_WORDS.split()), 256)]

Messages = list[tuple[str, str]]
"""A prompt as (role, text). For a route that takes plain text, it is the texts with nothing between."""


def words(name: str, tokens: int) -> str:
    """The same for the same name, and a shorter text is the start of a longer one."""
    picks = shake_128(name.encode(errors="backslashreplace")).digest(max(tokens, 0))
    return "".join([_WORD_OF_BYTE[pick] for pick in picks])


@dataclass
class Prompts:
    """The prompts of one sender, in their order."""

    seed: int | str
    sender: int
    _made: int = 0
    _last: Request | None = None
    _history: Messages = field(default_factory=list)
    _history_tokens: int = 0

    def make(self, request: Request) -> Messages:
        if not (self._last and request.continues(self._last)):
            self._start(request)
        self._made += 1
        own = words(
            f"{self.seed} own {self.sender} {self._made}", request.input_tokens - self._history_tokens
        )
        messages = [*self._history, ("user", own)]
        # Only a conversation is remembered, since a trace may have a sender for each of its requests.
        self._last, self._history = (request, messages.copy()) if request.conversation else (None, [])
        self._history_tokens = request.input_tokens
        return messages

    def replied(self, text: str, tokens: int) -> None:
        """Without this, as after a failure, the next turn makes up the reply's length with new words."""
        self._history.append(("assistant", text))
        self._history_tokens += tokens

    def _start(self, request: Request) -> None:
        parts, left = [], request.input_tokens
        for name, tokens in request.prefix:
            parts.append(words(f"{self.seed} part {name}", min(tokens, left)))
            left -= min(tokens, left)
        self._history = [("system", "".join(parts))] if parts else []
        self._history_tokens = request.input_tokens - left
