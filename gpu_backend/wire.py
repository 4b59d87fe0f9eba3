"""What both APIs share on the wire: JSON, server-sent events, and errors in each route's own shape."""

import asyncio
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, suppress

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from gpu_backend import errors

__all__ = ["json_response", "send_events", "translate_errors"]

_KEEP_ALIVE_S = 15.0
_STREAM_HEADERS = {
    "content-type": "text/event-stream",
    "cache-control": "no-cache",
    "x-accel-buffering": "no",
}

# TGI's status, error type and message prefix, then OpenAI's status.
_ERRORS: dict[type[errors.BackendError], tuple[int, str, str, int]] = {
    errors.MalformedBodyError: (400, "validation", "Input validation error: ", 400),
    errors.InvalidRequestError: (422, "validation", "Input validation error: ", 400),
    errors.TemplateError: (422, "template_error", "Template error: ", 400),
    errors.OverloadedError: (429, "overloaded", "", 429),
    errors.GenerationError: (424, "generation", "Request failed during generation: ", 500),
}
_OPENAI_TYPES = {404: "NotFoundError", 429: "RateLimitError", 500: "InternalServerError"}


def json_response(body: object, headers: Mapping[str, str] | None = None, status: int = 200) -> web.Response:
    encoded = msgspec.json.encode(body)
    return web.Response(body=encoded, status=status, headers=headers, content_type="application/json")


@web.middleware
async def translate_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except (errors.BackendError, web.HTTPClientError) as error:
        status, body = _describe(request, error)
        return json_response(body, status=status)


async def send_events(
    request: web.Request, events: AsyncGenerator[object], headers: Mapping[str, str] | None = None
) -> web.StreamResponse:
    response = web.StreamResponse(headers={**_STREAM_HEADERS, **(headers or {})})
    spoke = False

    async def keep_alive() -> None:
        nonlocal spoke
        with suppress(ConnectionError):
            while True:
                spoke = False
                await asyncio.sleep(_KEEP_ALIVE_S)
                if not spoke:
                    await response.write(b":\n\n")

    async def send(event: object) -> None:
        nonlocal spoke
        spoke = True
        await response.write(b"data: " + msgspec.json.encode(event) + b"\n\n")

    with suppress(ConnectionError):  # a write can learn of a disconnect before the handler is cancelled
        await response.prepare(request)
        heartbeat = asyncio.create_task(keep_alive())
        try:
            async with aclosing(events):
                async for event in events:
                    await send(event)
        except errors.GenerationError as error:
            await send(_describe(request, error)[1])
        finally:
            heartbeat.cancel()
        if _speaks_openai(request):
            await response.write_eof(b"data: [DONE]\n\n")
    return response


def _speaks_openai(request: web.Request) -> bool:
    return request.path.startswith("/v1/")


def _describe(request: web.Request, error: errors.BackendError | web.HTTPClientError) -> tuple[int, object]:
    if isinstance(error, web.HTTPClientError):
        message = error.text or error.reason
        status, error_type, prefix, openai_status = error.status, "validation", "", error.status
    else:
        message = str(error)
        status, error_type, prefix, openai_status = _ERRORS[type(error)]
    if not _speaks_openai(request):
        return status, {"error": prefix + message, "error_type": error_type}
    kind = _OPENAI_TYPES.get(openai_status, "BadRequestError")
    return openai_status, {"error": {"message": message, "type": kind, "param": None, "code": openai_status}}
