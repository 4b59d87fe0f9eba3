"""Which headers cross the gateway."""

from collections.abc import Iterable

from gateway.identity import KEY_HEADERS

Headers = list[tuple[str, str]]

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


def _end_to_end(headers: Headers) -> Headers:
    """Less the headers that `Connection` names, which are for one hop too."""
    listed = ",".join(value for name, value in headers if name.lower() == "connection")
    named = {name.strip() for name in listed.lower().split(",")}
    return [header for header in headers if header[0].lower() not in named] if listed else headers


def to_server(headers: Iterable[tuple[str, str]], *, private_keys: bool, api_key: str | None) -> Headers:
    """With `private_keys`, the caller's key is the gateway's own and goes no further."""
    dropped = _NOT_SENT_WITH_KEYS if private_keys or api_key else _NOT_SENT
    kept = [
        (name, value)
        for name, value in _end_to_end(list(headers))
        if (lower := name.lower().replace("_", "-")) not in dropped and not lower.startswith("x-override-")
    ]
    return [*kept, ("Authorization", f"Bearer {api_key}")] if api_key else kept


def to_caller(headers: Headers, *, streams: bool) -> Headers:
    kept = [header for header in _end_to_end(headers) if header[0] not in _HOP_BY_HOP]
    if streams:  # So that a proxy in front, such as nginx, does not gather tokens into lumps.
        present = {name for name, _ in kept}
        kept += [
            each
            for each in (("x-accel-buffering", "no"), ("cache-control", "no-cache"))
            if each[0] not in present
        ]
    return kept
