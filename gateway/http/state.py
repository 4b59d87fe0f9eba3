"""The states of a caller's connection, and every transition between them."""

from enum import StrEnum, auto


class State(StrEnum):
    IDLE = auto()
    """Between requests."""
    HANDLING = auto()
    """A request is being handled, and nothing of its reply has been sent."""
    REPLYING = auto()
    """The reply has begun, and another request may follow it."""
    LAST_REPLY = auto()
    """The reply has begun, and the connection ends with it."""
    LINGERING = auto()
    """The caller is still sending. To close now would reset the connection, and lose the reply."""
    CLOSED = auto()


class Event(StrEnum):
    REQUEST = auto()
    REPLY = auto()
    """The head of a reply is sent."""
    NO_MORE = auto()
    """This reply is the last: its head says so, or it was cut short."""
    DONE = auto()
    """The handler has returned."""
    DONE_EARLY = auto()
    """It has returned before the whole request came."""
    CLOSE = auto()


_TRANSITIONS = {
    (State.IDLE, Event.REQUEST): State.HANDLING,
    (State.HANDLING, Event.REPLY): State.REPLYING,
    (State.HANDLING, Event.NO_MORE): State.LAST_REPLY,
    (State.REPLYING, Event.NO_MORE): State.LAST_REPLY,
    (State.REPLYING, Event.DONE): State.IDLE,
    (State.LAST_REPLY, Event.NO_MORE): State.LAST_REPLY,
    (State.LAST_REPLY, Event.DONE): State.CLOSED,
    (State.LAST_REPLY, Event.DONE_EARLY): State.LINGERING,
    # Either side may close at any time, and the handler learns of it later.
    **{(state, Event.CLOSE): State.CLOSED for state in State},
    **{(State.CLOSED, event): State.CLOSED for event in Event},
}


def after(state: State, event: Event) -> State:
    """Raises KeyError for an event that cannot happen in this state, which is a fault of ours."""
    return _TRANSITIONS[state, event]
