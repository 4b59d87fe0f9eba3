"""Sends filler to a stream that waits, so that a proxy in front does not take its silence for a hang.

The first filler promises status 200. From then on, an error can only be an event in the stream.
"""

import math
from collections import OrderedDict

from gateway.http.headers import Headers
from gateway.proxy import forwarding
from gateway.proxy.context import Context

INTERVAL_S = 5
_MOST_ORIGINS = 256


class KeepAlive:
    def __init__(self) -> None:
        self._cors: OrderedDict[str, Headers] = OrderedDict()
        """What servers last allowed each web origin. A browser refuses a head that lacks it."""

    def remember(self, origin: str, headers: Headers) -> None:
        self._cors.pop(origin, None)
        self._cors[origin] = [header for header in headers if header[0].startswith("access-control-allow-")]
        if len(self._cors) > _MOST_ORIGINS:
            self._cors.popitem(last=False)

    def fill(self, context: Context, now: float, after_s: float) -> None:
        """To be called at `context.fill_at`, while the caller waits for output."""
        if not (after_s and context.api.wants_stream(context.body)):
            context.fill_at = math.inf
            return
        context.fill_at = now + min(after_s, INTERVAL_S)
        shape, cors = context.api.errors, self._cors.get(context.request.fields.get("origin", ""), [])
        head = forwarding.to_caller([("content-type", shape.stream_type), *cors], streams=True)
        context.writer.fill(head, shape.filler)
