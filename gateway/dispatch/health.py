"""What the gateway believes of one server, from probes and from real traffic. No I/O and no clock.

    unchecked, down, unauthorized --- a probe passes ------------------------------> up
    any ----------------------------- it cannot be reached, or probes fail --------> down
    any ----------------------------- a probe finds the key refused ---------------> unauthorized
    up ------------------------------ it has no room, and runs none of ours -------> full
    up ------------------------------ requests fail in a row, for several tenants -> broken
    full, broken -------------------- a trial request succeeds --------------------> up

A probe cannot show that a full or broken server is well again, so such a server is given one request at a
time, with longer and longer rests.
"""

import math
from enum import StrEnum

from backends import Problem

_FAILURES_IN_A_ROW = 3
_FIRST_REST_S, _LONGEST_REST_S = 0.25, 8
_ANOTHER_SERVER = ""
"""No tenant has this name."""


class State(StrEnum):
    UNCHECKED = "unchecked"
    UP = "up"
    FULL = "full"
    BROKEN = "broken"
    DOWN = "down"
    UNAUTHORIZED = "unauthorized"


class Health:
    def __init__(self) -> None:
        self.state = State.UNCHECKED
        self.cause: Problem | None = Problem(503, "unchecked", "not checked yet")
        self.left_at = -math.inf
        """When it was last up."""
        self.trial_at = math.inf
        """When it may next be given one request."""
        self.tried: set[str] = set()
        """The tenants whose requests have failed as trials. Another's request is a better trial."""
        self.cuts_replies = False
        """Whether it has failed in mid-reply since its last success, so that a first token proves nothing."""
        self._rest_s = _FIRST_REST_S
        self._failures = 0
        self._witnesses: set[str] = set()
        """The tenants whose requests have failed since the last success, up to two."""
        self._failed_probes = 0

    @property
    def requests_fail(self) -> bool:
        return self._failures > 0

    @property
    def probes_fail(self) -> bool:
        return self._failed_probes > 0

    @property
    def needs_a_trial(self) -> bool:
        return self.state in (State.FULL, State.BROKEN)

    def is_worth_waiting_for(self, now: float, grace_s: float) -> bool:
        """Past the grace it is still offered its trials, or it could never come back."""
        return self.state is State.UP or now < self.left_at + grace_s or now >= self.trial_at

    def probe_passed(self) -> None:
        self._failed_probes = 0
        if not (self.state is State.UP or self.needs_a_trial):
            self._recover()

    def probe_failed(self, cause: Problem, now: float) -> None:
        """One failure proves nothing, unless requests are failing too."""
        self._failed_probes += 1
        if self._failed_probes >= _FAILURES_IN_A_ROW or self._failures or self.state is not State.UP:
            self._leave(State.DOWN, cause, now)

    def unreachable(self, cause: Problem, now: float) -> None:
        self._leave(State.DOWN, cause, now)

    def key_refused(self, cause: Problem, now: float) -> None:
        self._leave(State.UNAUTHORIZED, cause, now)

    def succeeded(self) -> None:
        if self.state is State.UP or self.needs_a_trial:
            self._recover()

    def had_no_room(self, cause: Problem, tenant: str, now: float) -> None:
        """Though it was running nothing else of ours."""
        if self.state is State.UP or self.needs_a_trial:
            self.tried.add(tenant)
            self._rest(State.FULL, cause, now)

    def failed(self, cause: Problem, tenant: str, sent_at: float, now: float) -> None:
        """A request can be at fault itself, so one tenant's failures alone never take a server out."""
        if self.needs_a_trial and sent_at > self.left_at:
            self.tried.add(tenant)
            self._rest(State.BROKEN, cause, now)
        elif self.state is State.UP:
            self._failures += 1
            if len(self._witnesses) < 2:
                self._witnesses.add(tenant)
            if self._failures >= _FAILURES_IN_A_ROW and len(self._witnesses) > 1:
                self._rest(State.BROKEN, cause, now)

    def cut_a_reply(self, *, is_last_server: bool) -> None:
        """Before `failed`. Such a request cannot be tried elsewhere, so only the last server is excused."""
        self.cuts_replies = True
        if not is_last_server:
            self._witnesses.add(_ANOTHER_SERVER)

    def succeeded_elsewhere(self, cause: Problem, now: float) -> None:
        """Another server has served a request that failed here, which clears the request of blame."""
        if self._failures:
            self.failed(cause, _ANOTHER_SERVER, -math.inf, now)

    def _rest(self, state: State, cause: Problem, now: float) -> None:
        self._leave(state, cause, now)
        self.trial_at, self._rest_s = now + self._rest_s, min(2 * self._rest_s, _LONGEST_REST_S)

    def _leave(self, state: State, cause: Problem, now: float) -> None:
        if self.state is State.UP:
            self.left_at = now
        self.state, self.cause, self.trial_at = state, cause.copy(), math.inf

    def _recover(self) -> None:
        self.state, self.cause, self.trial_at, self._rest_s = State.UP, None, math.inf, _FIRST_REST_S
        self._failures, self.cuts_replies = 0, False
        self._witnesses.clear()
        self.tried.clear()
