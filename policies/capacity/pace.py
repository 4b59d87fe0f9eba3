"""How fast a server generates, and so how far a reply that cannot be seen has come."""

import math

from policies.capacity.stay import Stay

_SMOOTHING = 0.1
_SILENCE_S = 0.5
"""A shorter gap in a stream is only a slow step."""


class Pace:
    def __init__(self) -> None:
        self.token_s = 0.02
        """The recent time per output token of one sequence."""
        self._timed = 0

    def record(self, stay: Stay, now: float, output: int) -> None:
        sequences = stay.demand.sequences
        if (made := output - stay.resumed_from) > sequences:
            began = (stay.demand.streams and stay.first_token_at) or stay.sent_at
            self._timed += 1
            token_s = (now - began) * sequences / made
            self.token_s += (token_s - self.token_s) * max(1 / self._timed, _SMOOTHING)

    def output_of(self, stay: Stay, now: float, context: float) -> int:
        """The request's output so far: as seen, or else from the time spent and the recent speed."""
        demand = stay.demand
        if not demand.streams:
            since = stay.heard_at if stay.output_tokens else stay.sent_at
        elif demand.holds_output and stay.first_token_at is not None and now - stay.heard_at > _SILENCE_S:
            since = stay.heard_at
        else:
            return stay.output_tokens
        each = stay.output_tokens / demand.sequences + (now - since) / max(self.token_s, 1e-6)
        return max(math.ceil(min(each, demand.limit, context) * demand.sequences), stay.output_tokens)
