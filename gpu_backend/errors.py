"""What can go wrong. `wire` turns these into HTTP, and `cli` into an exit status."""

__all__ = [
    "BackendError",
    "GenerationError",
    "InvalidRequestError",
    "MalformedBodyError",
    "OverloadedError",
    "StartupError",
    "TemplateError",
]


class BackendError(Exception):
    """An error whose message is meant for the caller or the operator."""


class StartupError(BackendError):
    """The server cannot start with this model, device or address."""


class InvalidRequestError(BackendError):
    """The request is at fault, and sending it again will not help."""


class MalformedBodyError(InvalidRequestError):
    """The body is not JSON."""


class TemplateError(InvalidRequestError):
    """The model's chat template refused the messages."""


class OverloadedError(BackendError):
    """Too many requests are already running or waiting."""


class GenerationError(BackendError):
    """The model failed on a request that had been accepted."""
