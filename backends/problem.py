"""The gateway's own errors, and the shapes in which each family of clients expects them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec


class Problem(Exception):  # noqa: N818 - an answer to the caller, more often than a fault
    """Why a request gets no reply from a server. `reason` is a stable word for programs and metrics."""

    def __init__(self, status: int, reason: str, message: str, *, retry_after_s: float | None = None) -> None:
        message = message.encode(errors="replace").decode()  # It may quote bytes that are not UTF-8.
        super().__init__(message)
        self.status, self.reason, self.message, self.retry_after_s = status, reason, message, retry_after_s

    def copy(self) -> "Problem":
        """Raise this in place of one that is kept, whose traceback would keep every frame alive."""
        return Problem(self.status, self.reason, self.message, retry_after_s=self.retry_after_s)


def bad_request(message: str) -> Problem:
    return Problem(400, "invalid_request", message)


@dataclass(frozen=True, slots=True, eq=False)
class ErrorShape:
    build: Callable[[Problem], dict[str, Any]]
    event: bytes = b"data: %b\n\n"
    bad_request_status: int = 400
    stream_type: str = "text/event-stream"
    filler: bytes = b":\n\n"
    """What its clients skip in a stream."""

    def status(self, problem: Problem) -> int:
        return self.bad_request_status if problem.status == 400 else problem.status

    def body(self, problem: Problem) -> bytes:
        return msgspec.json.encode(self.build(problem))

    def in_stream(self, problem: Problem) -> bytes:
        return self.event % self.body(problem)


def _tgi_type(problem: Problem) -> str:
    """TGI's clients raise a typed error for these four names, and for no other."""
    if problem.status in (429, 503):
        return "overloaded"
    if problem.status < 500:
        return "validation"
    return "incomplete_generation" if problem.reason == "stream_cut" else "generation"


def _openai_type(problem: Problem) -> str:
    named = {401: "authentication_error", 404: "not_found_error", 429: "rate_limit_error"}
    return named.get(problem.status, "invalid_request_error" if problem.status < 500 else "api_error")


def _tgi(problem: Problem) -> dict[str, Any]:
    return {"error": problem.message, "error_type": _tgi_type(problem), "reason": problem.reason}


def _openai(problem: Problem) -> dict[str, Any]:
    error = {"message": problem.message, "type": _openai_type(problem), "param": None, "code": problem.reason}
    # Hugging Face's clients use the OpenAI routes too, and look for `error_type` beside `error`.
    return {"error": error, "error_type": _tgi_type(problem)}


def _responses(problem: Problem) -> dict[str, Any]:
    return {"type": "error", "code": problem.reason, "message": problem.message, **_openai(problem)}


def _anthropic(problem: Problem) -> dict[str, Any]:
    kind = {413: "request_too_large", 503: "overloaded_error"}.get(problem.status) or _openai_type(problem)
    return {"type": "error", "error": {"type": kind, "message": problem.message, "code": problem.reason}}


TGI_ERRORS = ErrorShape(_tgi, bad_request_status=422)
OPENAI_ERRORS = ErrorShape(_openai)
RESPONSES_ERRORS = ErrorShape(_responses, b"event: error\ndata: %b\n\n")
ANTHROPIC_ERRORS = ErrorShape(_anthropic, b"event: error\ndata: %b\n\n")
OLLAMA_ERRORS = ErrorShape(
    lambda problem: {"error": problem.message, "reason": problem.reason},
    b"%b\n",
    stream_type="application/x-ndjson",
    filler=b" ",  # Its Python client fails on an empty line.
)
