"""The admin port."""

import msgspec
from aiohttp import web

from gateway.fleet import Fleet
from gateway.roster import Roster
from gateway.status import status


def admin_app(roster: Roster, fleet: Fleet) -> web.Application:
    async def show_status(request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode(status(roster, fleet)), content_type="application/json")

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        if fleet.ready.is_set():
            return web.Response(text="ready\n")
        return web.Response(status=503, text="no server can take work\n")

    app = web.Application()
    app.add_routes(
        [web.get("/status", show_status), web.get("/healthz", healthz), web.get("/readyz", readyz)]
    )
    return app
