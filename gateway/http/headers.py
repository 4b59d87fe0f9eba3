"""Header lists, and which headers end at a proxy."""

Headers = list[tuple[str, str]]
"""With the names in lower case."""

JSON = ("content-type", "application/json")
HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection"}
    | {"te", "trailer", "transfer-encoding", "upgrade", "content-length"}
)
