"""Counts an event that is the last one again but for its text, as most are, without parsing it."""

import re
from dataclasses import dataclass

from backends.tally import ChoiceCount

_TEXT = re.compile(rb'"(?:content|text)": ?"([^"\\]+)"')
_RUNNING = re.compile(rb'"total_tokens":(\d{1,15}),"completion_tokens":(\d{1,15})\b')
_QUOTE = ord('"')


@dataclass(slots=True)
class Repeat:
    """The next event is expected to be `before`, some text with no quote in it, and `after`."""

    before: bytes
    after: bytes
    count: ChoiceCount
    exact: bool
    """Whether each event is known to be exactly one token."""

    @staticmethod
    def of(event: bytes, count: ChoiceCount) -> "Repeat | None":
        """For an event with output and no counts of its own, which `count` has taken in."""
        if not (text := _TEXT.search(event)):
            return None
        return Repeat(event[: text.start(1)], event[text.end(1) :], count, count.counted == count.events)

    def take(self, event: bytes) -> bytes:
        """What to forward for it; nothing, and it is not counted, if it is not the one expected."""
        before, after = self.before, self.after
        text = event.removeprefix(before).removesuffix(after)
        if not text or _QUOTE in text or len(event) != len(before) + len(text) + len(after):
            return b""
        self.count.events += 1
        self.count.counted += self.exact
        return event


@dataclass(slots=True)
class RunningRepeat:
    """The same for events that end in a running usage, which must rise by one and is not forwarded."""

    plain: Repeat
    after: bytes
    """With a place for the total tokens and one for the output tokens."""
    forwarded_after: bytes
    input_tokens: int

    @staticmethod
    def of(event: bytes, forwarded: bytes, count: ChoiceCount) -> "RunningRepeat | None":
        plain = Repeat.of(event, count)
        if not plain or not (usage := _RUNNING.search(plain.after)) or int(usage[2]) != count.counted:
            return None
        text_end = len(event) - len(plain.after)
        if forwarded[:text_end] != event[:text_end] or _RUNNING.search(forwarded) or b"%" in plain.after:
            return None
        plain.exact = True
        after = plain.after.replace(usage[0], b'"total_tokens":%d,"completion_tokens":%d', 1)
        return RunningRepeat(plain, after, forwarded[text_end:], int(usage[1]) - count.counted)

    def take(self, event: bytes) -> bytes:
        plain = self.plain
        made = plain.count.counted + 1
        plain.after = self.after % (self.input_tokens + made, made)
        return event[: -len(plain.after)] + self.forwarded_after if plain.take(event) else b""
