"""The HTTP server around an engine."""

import socket
from collections.abc import Callable

from aiohttp import web

from gpu_backend.engine import MAX_CONCURRENT_REQUESTS, Engine
from gpu_backend.openai_api import OpenAiApi
from gpu_backend.status_api import StatusApi
from gpu_backend.tgi_api import TgiApi
from gpu_backend.wire import translate_errors

__all__ = ["serve"]

_MAX_BODY_BYTES = 2_000_000


async def serve(engine: Engine, bound: socket.socket, on_ready: Callable[[], object]) -> None:
    """Serve until cancelled. The engine runs in this task, so the server cannot outlive it."""
    app = web.Application(middlewares=[translate_errors], client_max_size=_MAX_BODY_BYTES)
    app.add_routes([*TgiApi(engine).routes(), *OpenAiApi(engine).routes(), *StatusApi(engine).routes()])
    # Cancelling the handler is how a disconnect frees memory. aiohttp sets TCP_NODELAY by itself.
    runner = web.AppRunner(app, handler_cancellation=True, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.SockSite(runner, bound, backlog=MAX_CONCURRENT_REQUESTS).start()
        on_ready()
        await engine.run()
    finally:
        await runner.cleanup()
