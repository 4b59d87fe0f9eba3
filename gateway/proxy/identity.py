"""Who is calling."""

import base64
from collections.abc import Mapping

from backends import Problem
from gateway.config import Config
from gateway.config.keys import KeyRing, digest

KEY_HEADERS = ("authorization", "x-api-key")
_NAME_HEADERS = ("x-tenant-id", "x-llm-d-inference-fairness-id", "x-gateway-inference-fairness-id")
MAX_NAME_LENGTH = 128


def presented_keys(headers: Mapping[str, str]) -> list[str]:
    scheme, _, token = headers.get("authorization", "").partition(" ")
    keys = (token if scheme.lower() == "bearer" else "", headers.get("x-api-key", ""))
    return [key.strip() for key in keys if key.strip()]


class Identity:
    def __init__(self, config: Config) -> None:
        self._keys = KeyRing((key, name) for name, each in config.tenants.items() for key in each.api_keys)
        self.uses_keys = bool(self._keys)

    def name(self, headers: Mapping[str, str], peer: str | None) -> str:
        """With keys, the key alone decides. Without, callers are trusted to name themselves."""
        if self.uses_keys:
            for key in presented_keys(headers):
                if owner := self._keys.owner(key):
                    return owner
            raise Problem(
                401, "invalid_api_key", "send a valid key as `Authorization: Bearer` or `x-api-key`"
            )
        for header in _NAME_HEADERS:
            if name := headers.get(header, "").strip():
                return _checked(name, header)
        keys = presented_keys(headers)
        return f"key-{digest(keys[0]).hex()[:12]}" if keys else peer or "local"


def _checked(name: str, header: str) -> str:
    if not name.isascii():
        sent = name.encode(errors="surrogateescape")
        try:
            name = sent.decode()
        except UnicodeDecodeError:
            name = sent.decode("latin-1")  # What Python's own HTTP clients send.
    if len(name) > MAX_NAME_LENGTH or not name.isprintable():
        raise Problem(
            400, "invalid_tenant", f"{header} must be printable, and at most {MAX_NAME_LENGTH} long"
        )
    return name


def basic_password(headers: Mapping[str, str]) -> str:
    """What was typed into a browser's password prompt."""
    scheme, _, token = headers.get("authorization", "").partition(" ")
    try:
        return base64.b64decode(token).decode().partition(":")[2] if scheme.lower() == "basic" else ""
    except ValueError:
        return ""
