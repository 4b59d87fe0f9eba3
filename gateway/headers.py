"""Which headers cross the gateway."""

from collections.abc import Iterable

from gateway.identity import KEY_HEADERS

Headers = list[tuple[str, str]]
"""With the names in lower case."""

_HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection"}
    | {"te", "trailer", "transfer-encoding", "upgrade", "content-length"}
)
_SET_BY_THE_GATEWAY = {"host", "accept-encoding", "content-encoding", "expect"}
# These would jump the server's queue, outlive the connection or reach another route.
_UNFAIR = {"x-vllm-priority", "x-data-parallel-rank", "x-conversation-id"}
_UNFAIR |= {"x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url"}
_NOT_SENT = _HOP_BY_HOP | _SET_BY_THE_GATEWAY | _UNFAIR
_NOT_SENT_WITH_KEYS = _NOT_SENT | set(KEY_HEADERS)
# So that a proxy in front, such as nginx, does not gather tokens into lumps.
_UNBUFFERED = (("x-accel-buffering", "no"), ("cache-control", "no-cache"))


def _for_one_hop(connection: str) -> set[str]:
    """The headers that `Connection` names."""
    return set(connection.lower().replace(" ", "").split(","))


def to_server(headers: Iterable[tuple[str, str]], *, private_keys: bool, api_key: str | None) -> Headers:
    """With `private_keys`, the caller's key is the gateway's own and goes no further."""
    dropped = _NOT_SENT_WITH_KEYS if private_keys or api_key else _NOT_SENT
    kept, connection = [], ""
    for header in headers:
        name = header[0].replace("_", "-")
        if name == "connection":
            connection += "," + header[1]
        elif name not in dropped and not name.startswith("x-override-"):
            kept.append(header)
    if connection:
        named = _for_one_hop(connection)
        kept = [header for header in kept if header[0] not in named]
    return [*kept, ("authorization", f"Bearer {api_key}")] if api_key else kept


def to_caller(headers: Headers, *, streams: bool) -> Headers:
    present = dict(headers)
    dropped = _HOP_BY_HOP | _for_one_hop(present["connection"]) if "connection" in present else _HOP_BY_HOP
    kept = [header for header in headers if header[0] not in dropped]
    return kept + [header for header in _UNBUFFERED if header[0] not in present] if streams else kept
