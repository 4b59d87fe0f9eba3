"""The token counts of one reply, from what was seen and what the server said."""

import math

_CHARACTERS_PER_TOKEN = 4
_IMPOSSIBLE = 2**53


class Tally:
    """Counts never fall, and a report never erases output that was seen."""

    __slots__ = ("_choices", "_guessed", "_prompts", "_reported", "_summed", "cached", "input", "output")

    def __init__(self) -> None:
        self.input = 0
        """0 until the server says."""
        self.cached = 0
        self.output = 0
        self._choices: dict[int, list[int]] = {}
        """For each: the events with output, and the server's own running count."""
        self._prompts: dict[int, tuple[int, int]] = {}
        self._summed = 0
        self._reported = 0
        self._guessed = False

    def saw(self, choice: int, events: int, counted: int | None = None) -> None:
        """Add events with output, each at least a token, and take the choice's running count if given."""
        counts = self._choices.get(choice)
        if counts is None:
            counts = self._choices[choice] = [0, 0]
        seen, said = counts
        before = seen if seen > said else said  # Not `max`, whose call costs more than the rest together.
        counts[0] = seen = seen + events
        if counted and said < counted < _IMPOSSIBLE:
            counts[1] = said = counted
        self._summed += (seen if seen > said else said) - before
        if self._summed > self.output:
            self.output = self._summed

    def saw_prompt(self, prompt: int, tokens: int | None, cached: int | None = None) -> None:
        """Take the size of one of the request's prompts. Hearing it again adds nothing."""
        known = self._prompts.get(prompt, (0, 0))
        if tokens and tokens < _IMPOSSIBLE and (tokens != known[0] or (cached and not known[1])):
            self._prompts[prompt] = tokens, cached = tokens, min(cached or 0, tokens)
            self.input += tokens - known[0]
            self.cached += cached - known[1]

    def report(self, input_tokens: int | None, output: int | None, cached: int | None = None) -> None:
        """Take the server's totals for the whole reply."""
        self.input = max(self.input, input_tokens or 0)
        self.cached = min(max(self.cached, cached or 0), self.input)
        self._reported = max(self._reported, output or 0)
        self.output = max(self.output, self._reported)

    def guess(self, tokens: int) -> None:
        """Add output that the server did not count."""
        self.output += tokens
        self._guessed = self._guessed or tokens > 0

    def guess_from_text(self, characters: int) -> None:
        self.guess(math.ceil(characters / _CHARACTERS_PER_TOKEN))

    @property
    def output_is_exact(self) -> bool:
        """Whether the server's own counts cover all the output."""
        counted = max(self._reported, sum(counts[1] for counts in self._choices.values()))
        return counted >= self.output and not self._guessed

    def count_token(self, choice: int) -> None:
        """For a stream in which every event is exactly one token."""
        counts = self._choices.get(choice)
        self.saw(choice, 1, counts[0] + 1 if counts else 1)
