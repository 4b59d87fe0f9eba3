"""Counts an event that is the last one again but for its text, as most are, without parsing it."""

import re

from msgspec import Struct

from backends.tally import ChoiceCount

_TEXT = re.compile(rb'"(?:content|text)": ?"([^"\\]+)"')


class Repeat(Struct, gc=False):
    before: bytes
    after: bytes
    count: ChoiceCount
    exact: bool
    """Whether each event is known to be exactly one token."""

    @classmethod
    def of(cls, event: bytes, count: ChoiceCount) -> "Repeat | None":
        """For an event with output and no counts of its own, which `count` has taken in."""
        if not (text := _TEXT.search(event)):
            return None
        return cls(event[: text.start(1)], event[text.end(1) :], count, count.counted == count.events)

    def counts(self, data: bytes) -> bool:
        """The first quote past `before` must be the one that starts `after`, with some text between."""
        before, after = self.before, self.after
        quote = data.find(b'"', len(before))
        if quote > len(before) and data.startswith(before) and data[quote:] == after:
            self.count.events += 1
            self.count.counted += self.exact
            return True
        return False
